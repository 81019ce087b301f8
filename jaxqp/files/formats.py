"""Reading and writing a problem in whichever format its file has."""

import gzip
import os
import warnings

from jaxqp.data.problem import Problem
from jaxqp.files import storage
from jaxqp.files.arrays import checked_problem
from jaxqp.files.compression import unpack
from jaxqp.files.mat import read_mat
from jaxqp.files.messages import plain
from jaxqp.files.mps_reader import read_mps
from jaxqp.files.mps_writer import write_mps
from jaxqp.files.npz import ZIP_MARK, read_npz, write_npz
from jaxqp.files.storage import FilePath

_MAT_MARK = b"MATLAB"
_TEXT_SUFFIXES = (".qps", ".mps", ".qps.gz", ".mps.gz")


def read_problem(path: FilePath) -> Problem:
    """Read a problem from an .npz, .mat, MPS, QPS or SIF-style QPS file.

    The arrays are NumPy float64, and sparse matrices are SciPy CSC arrays. An .npz file may hold
    a batch. The data of a maximization is negated, and its `objective_sign` is -1. The file may be
    compressed with gzip, bzip2, xz or zip.

    A `UserWarning` names each part of the file that other programs would read differently, or
    that looks like a constraint and is not used.

    >>> import jaxqp, numpy as np
    >>> np.savez("model.npz", P=1.0, q=[-3, -1], ub=2)
    >>> jaxqp.read_problem("model.npz").q.tolist()
    [-3.0, -1.0]

    Raises:
        ValueError: The file is malformed, too large, or not a continuous QP. The message names
            the cause, and the line in a text file.
        OSError: The file cannot be opened.
    """
    name = os.fsdecode(path)
    try:
        problem, doubts = _parse(unpack(_load(name)), name.lower())
    except ValueError as error:
        raise ValueError(plain(f"{name}: {error}")) from None
    for doubt in doubts:
        warnings.warn(plain(f"{name}: {doubt}"), stacklevel=2)
    return problem


def write_problem(problem: Problem, path: FilePath) -> None:
    """Write a problem as .npz, or as QPS text for a name ending in .qps or .mps, and maybe .gz.

    An .npz file holds any `Problem`; QPS holds no batch and no `Gram`. A failed write leaves an
    existing file as it was.

    >>> import jaxqp
    >>> jaxqp.write_problem(jaxqp.Problem([[2]], [-3], ub=1), "model.qps")
    >>> jaxqp.read_problem("model.qps").ub.tolist()
    [1.0]

    Raises:
        ValueError: The problem is inconsistent, or the format cannot hold it.
        OSError: The file cannot be written.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jaxqp.Problem, got {type(problem).__name__}")
    name = os.fsdecode(path)
    lower_name = name.lower()
    try:
        if not lower_name.endswith((".npz", *_TEXT_SUFFIXES)):
            raise ValueError(f"the name must end in one of .npz, {', '.join(_TEXT_SUFFIXES)}")
        problem = checked_problem(problem)
        with storage.atomic_write(name) as stream:
            if lower_name.endswith(".npz"):
                write_npz(problem, stream)
            elif lower_name.endswith(".gz"):
                # With no name or time in the header, equal problems give equal files.
                stream.write(gzip.compress(write_mps(problem), compresslevel=6, mtime=0))
            else:
                stream.write(write_mps(problem))
    except ValueError as error:
        raise ValueError(plain(f"cannot write {name}: {error}")) from None


def _load(name: str) -> bytes:
    with open(name, "rb") as stream:
        binary = stream.peek().startswith((ZIP_MARK, _MAT_MARK))
        limit = storage.ARRAY_LIMIT if binary else storage.TEXT_LIMIT
        storage.check_size(os.fstat(stream.fileno()).st_size, limit)
        return storage.read_limited(stream, limit)  # a pipe has no size to check beforehand


def _parse(content: bytes, lower_name: str) -> tuple[Problem, list[str]]:
    if not content:
        raise ValueError("the file is empty")
    if content.startswith(ZIP_MARK):
        return read_npz(content)
    if content.startswith(_MAT_MARK) or lower_name.endswith(".mat"):
        return read_mat(content)
    if lower_name.endswith(".npz"):
        raise ValueError("not a zip archive; write .npz files with numpy.savez")
    return read_mps(content)
