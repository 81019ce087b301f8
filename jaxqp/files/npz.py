"""NumPy archives. The layout is in docs/files.md: keys may be added, but never change meaning."""

import contextlib
import io
import math
import pickletools
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from jaxqp.data.gram import Gram
from jaxqp.data.problem import RANKS, Names, Problem
from jaxqp.data.sparse import Pattern, SparseMatrix, as_sparse, is_sparse
from jaxqp.files import storage
from jaxqp.files.arrays import checked_problem, symmetry_warnings
from jaxqp.files.messages import quoted

_SPARSE_KEYS = {
    name: tuple(f"{name}_{part}" for part in ("data", "row", "col", "shape")) for name in "PGA"
}
_NAME_KEYS = ("problem_name", "variable_names", "inequality_names", "equality_names")
_GRAM_KEYS = ("P_F", "P_diagonal")
_KEYS = {*RANKS, *_GRAM_KEYS, "objective_sign", *_NAME_KEYS}.union(*_SPARSE_KEYS.values())

ZIP_MARK = b"PK"
_END_RECORD = b"PK\x05\x06"
_LARGEST_INDEX = np.iinfo(np.int32).max
_HEADER_ALLOWANCE = 256  # bytes; numpy.save writes headers of 128 for these arrays
_LONGEST_NONE = 1024  # bytes; numpy.save writes under 300 for None

# How the pickle of an array ends when its list of items is [None].
_NONE_OPCODES = ["EMPTY_LIST", "NONE", "APPEND", "TUPLE", "BUILD", "STOP"]
_BOOKKEEPING_OPCODES = ("MEMOIZE", "BINPUT", "FRAME")

# What zipfile and NumPy's header parser raise on damaged input.
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, OverflowError, RuntimeError,
    SyntaxError, TypeError, ValueError,
)  # fmt: skip


def open_zip(content: bytes) -> zipfile.ZipFile:
    with reporting_damage("the zip archive"):
        return zipfile.ZipFile(io.BytesIO(content))


def is_npz(archive: zipfile.ZipFile) -> bool:
    return any(name.endswith(".npy") or name in _KEYS for name in archive.namelist())


def read_npz(content: bytes) -> tuple[Problem, list[str]]:
    """The problem, and the warnings about it."""
    stored = _read_arrays(content)
    fields: dict[str, Any] = {name: stored.get(name) for name in RANKS}
    for name, keys in _SPARSE_KEYS.items():
        if any(key in stored for key in keys):
            fields[name] = _sparse_matrix(stored, name)
    if any(key in stored for key in _GRAM_KEYS):
        if fields["P"] is not None:
            raise ValueError("P is stored both by itself and as a Gram, in P_F and P_diagonal")
        if "P_F" not in stored:
            raise ValueError("P_diagonal is given without P_F; store a diagonal P as the vector P")
        fields["P"] = Gram(stored["P_F"], stored.get("P_diagonal", 0.0))
    sign = stored.get("objective_sign", np.array(1))
    if sign.shape or sign.dtype.kind not in "iuf" or sign not in (1, -1):
        raise ValueError("objective_sign must be the single number 1 or -1")
    problem = checked_problem(Problem(**fields, objective_sign=int(sign), names=_names(stored)))
    return problem, [] if problem.P is None else symmetry_warnings(problem.P, "P")


def write_npz(problem: Problem, stream: BinaryIO) -> None:
    stored: dict[str, Any] = {}
    for name in RANKS:
        value = getattr(problem, name)
        if is_sparse(value):
            matrix = as_sparse(value, name)
            pattern = matrix.pattern
            parts = (matrix.data, pattern.rows, pattern.columns, np.array(pattern.shape))
            stored.update(zip(_SPARSE_KEYS[name], parts, strict=True))
        elif isinstance(value, Gram):
            stored.update(zip(_GRAM_KEYS, (value.F, value.diagonal), strict=True))
        elif value is not None:
            stored[name] = value
    if problem.objective_sign != 1:
        stored["objective_sign"] = np.array(-1)
    if problem.names is not None:
        for key, names in zip(_NAME_KEYS, problem.names, strict=True):
            stored[key] = np.array(names, dtype=str)
    size = sum(_loaded_size(a.shape, a.dtype) + _HEADER_ALLOWANCE for a in stored.values())
    storage.check_size(size, storage.ARRAY_LIMIT)  # never write what could not be read again
    np.savez(stream, **stored)


def _loaded_size(shape: tuple[int, ...], dtype: np.dtype) -> int:
    return math.prod(shape) * max(dtype.itemsize, 8)


@contextlib.contextmanager
def reporting_damage(what: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(f"{what} is corrupt or cut off: {quoted(str(error))}") from None


def _read_arrays(content: bytes) -> dict[str, np.ndarray]:
    """Every array of the archive. Nothing is allocated until all the headers have passed."""
    archive = open_zip(content)
    members = _members(archive, content)
    storage.check_size(sum(member.file_size for member in members.values()), storage.ARRAY_LIMIT)
    members = {key: member for key, member in members.items() if not _is_none(archive, member, key)}
    size = sum(_loaded_size(*_header(archive, member, key)) for key, member in members.items())
    storage.check_size(size, storage.ARRAY_LIMIT)
    arrays = {}
    for key, member in members.items():
        with reporting_damage(f"the array {key}"), archive.open(member) as stream:
            arrays[key] = npy.read_array(stream, allow_pickle=False)
    return arrays


def _members(archive: zipfile.ZipFile, content: bytes) -> dict[str, zipfile.ZipInfo]:
    members = {}
    for member in archive.infolist():
        key = member.filename.removesuffix(".npy")
        if key not in _KEYS:
            raise ValueError(f"unknown key {quoted(key)}; the arrays are named {', '.join(RANKS)}")
        if key in members:
            raise ValueError(f"the key {key} appears twice")
        # zipfile bounds the output of these two methods only, and NumPy uses no other.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{key} is compressed in a way that NumPy does not write")
        members[key] = member
    # Damage to the directory can hide its last entries, and zipfile does not count them.
    count_at = content.rfind(_END_RECORD) + 10
    if int.from_bytes(content[count_at : count_at + 2], "little") not in (len(members), 0xFFFF):
        raise ValueError("the zip archive is corrupt: its directory is incomplete")
    return members


def _read_header(stream: BinaryIO) -> tuple[tuple[int, ...], np.dtype]:
    major, _ = npy.read_magic(stream)
    read_header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    return shape, dtype


def _is_none(archive: zipfile.ZipFile, member: zipfile.ZipInfo, key: str) -> bool:
    """Whether a member is a pickled None. The pickle's instructions are listed, and never run."""
    if member.file_size > _LONGEST_NONE:
        return False
    with reporting_damage(f"the array {key}"), archive.open(member) as whole:
        stream = io.BytesIO(whole.read(_LONGEST_NONE + 1))
        shape, dtype = _read_header(stream)
        if shape or dtype.kind != "O":
            return False
        opcodes = [opcode.name for opcode, _, _ in pickletools.genops(stream)]
    opcodes = [name for name in opcodes if name not in _BOOKKEEPING_OPCODES]
    return opcodes[-len(_NONE_OPCODES) :] == _NONE_OPCODES


def _header(
    archive: zipfile.ZipFile, member: zipfile.ZipInfo, key: str
) -> tuple[tuple[int, ...], np.dtype]:
    with reporting_damage(f"the array {key}"), archive.open(member) as whole:
        stream = io.BytesIO(whole.read(4 * _HEADER_ALLOWANCE))
        shape, dtype = _read_header(stream)
    if dtype.hasobject:
        raise ValueError(
            f"{key} is an object array, and nothing is unpickled. If it is a sparse matrix, "
            "save it dense, or save the problem with jaxqp.write_problem"
        )
    size = math.prod(shape) * dtype.itemsize
    if min(shape, default=0) < 0 or size != member.file_size - stream.tell():
        raise ValueError(f"the array {key} is corrupt or cut off: its size is not that of {shape}")
    return shape, dtype


def _sparse_matrix(stored: dict[str, np.ndarray], name: str) -> SparseMatrix:
    keys = _SPARSE_KEYS[name]
    if name in stored:
        raise ValueError(f"{name} is stored both dense and sparse")
    if missing := [key for key in keys if key not in stored]:
        raise ValueError(f"sparse {name} lacks {', '.join(missing)}")
    for key in keys[1:]:
        if stored[key].dtype.kind not in "iu" or stored[key].ndim != 1:
            raise ValueError(f"{key} must be a vector of integers")
    data, rows, columns, shape = (stored[key] for key in keys)
    if shape.size != 2 or shape.min() < 0 or int(shape.max()) > _LARGEST_INDEX:
        raise ValueError(f"{name}_shape must be two sizes from 0 to {_LARGEST_INDEX}")
    if not data.shape[-1:] == rows.shape == columns.shape:
        raise ValueError(
            f"{', '.join(keys[:3])} have shapes {data.shape}, {rows.shape}, {columns.shape}, "
            "but must be equally long"
        )
    for key, indices, size in zip(keys[1:3], (rows, columns), shape.tolist(), strict=True):
        if indices.size and not 0 <= int(indices.min()) <= int(indices.max()) < size:
            raise ValueError(f"{key} has an index outside 0 to {size - 1}")
    return SparseMatrix(data, Pattern(tuple(shape), rows, columns))


def _names(stored: dict[str, np.ndarray]) -> Names | None:
    fields: dict[str, Any] = {}
    for field, key in zip(Names._fields, _NAME_KEYS, strict=True):
        if key not in stored:
            continue
        array, single = stored[key], field == "problem"
        if array.ndim != (0 if single else 1) or (array.size and array.dtype.kind != "U"):
            raise ValueError(f"{key} must be {'a string' if single else 'a vector of strings'}")
        codes = np.frombuffer(array.tobytes(), f"{array.dtype.str[0]}u4")
        if codes.max(initial=0) > 0x10FFFF:
            raise ValueError(f"{key} is not Unicode text")
        fields[field] = array.item() if single else tuple(array.tolist())
    return Names(**fields) if fields else None
