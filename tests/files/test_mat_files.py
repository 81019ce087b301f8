import io
import struct
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from file_checks import assert_same

from jaxqp import Problem
from jaxqp.files import storage
from jaxqp.files.mat_variables import read_variables

inf = np.inf

VARIABLES = {
    "P": scipy.sparse.csc_array([[2.0, 1], [1, 4]]),
    "q": np.uint8([[1], [200]]),
    "r": np.int16(-100),
    "A": scipy.sparse.csc_array([[1.0, 2], [3, 4], [5, 0], [1, 0], [0, 1]]),
    "l": [-1e20, 7, 1, 0, -9.99e19],
    "u": [6, 7, 1e20, 1e20, 8],
}
EXPECTED = Problem(
    [[2, 1], [1, 4]], [1, 200], [[1, 2], [5, 0]], [6, inf], [[3, 4]], [7], [0, -inf], [inf, 8],
    h_lower=[-inf, 1], constant=-100,
)  # fmt: skip


def saved(compress=False, **changes):
    stream = io.BytesIO()
    variables = {name: value for name, value in (VARIABLES | changes).items() if value is not None}
    scipy.io.savemat(stream, variables, do_compression=compress)
    return stream.getvalue()


def compressed(element):
    packed = zlib.compress(element)
    return saved()[:128] + struct.pack("<II", 15, len(packed)) + packed


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"P": VARIABLES["P"].toarray(), "A": VARIABLES["A"].toarray()},
        {"q": scipy.sparse.csc_array([[1.0, 200]])},
        {"note": "text", "options": {"tolerance": 1e-6}},
    ],
)
def test_layout(read, compress, changes):
    problem = read(saved(compress, **changes), "problem.mat")
    assert_same(problem, EXPECTED)
    assert isinstance(problem.G, scipy.sparse.csc_array)


def test_rows_that_are_not_the_identity_are_not_bounds(read):
    problem = read(saved(P=[], r=None, A=[[1, 0], [0, 2]], l=[-inf, -inf], u=[1, 2]), "lp.mat")
    assert_same(problem, Problem(None, [1, 200], [[1, 0], [0, 2]], [1, 2]))


def test_big_endian():
    body = struct.pack(">4I2I2iHH4s2I2d", 6, 8, 6, 0, 5, 8, 2, 1, 1, 1, b"q", 9, 16, 1.5, -2)
    content = b"MATLAB 5.0".ljust(124) + b"\x01\x00MI" + struct.pack(">II", 14, len(body)) + body
    assert read_variables(content, ["q"])["q"].tolist() == [[1.5], [-2]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (saved(q=None, u=None), "missing q, u"),
        (saved(q="text"), "q must be a matrix of real numbers"),
        (saved(q=[1j, 1]), "q must be a matrix of real numbers"),
        (saved(q=np.eye(2)), "q must be a vector"),
        (saved(r=[1, 2]), "r must be one number"),
        (saved(u=[1]), "l has 5 entries, but u has 1"),
        (saved(P=np.eye(3)), r"P has shape \(3, 3\), but .* \(2, 2\)"),
        (saved()[:-5], "corrupt or cut off"),
        (saved(True)[:-1] + b"?", "corrupt or cut off"),
        (saved().replace(b"\x09\0\0\0\x28", b"\x08\0\0\0\x28"), "expected an array of numbers"),
        (compressed(struct.pack("<II", 14, 2**32 - 8)), "exceeds the limit of 2048 MiB"),
        (compressed(bytes(2**20)), "longer than it says"),
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM", r"v7\.3 .* save the file with -v7"),
        (b"# Created by Octave", "no complete MATLAB level 5 header"),
    ],
    ids=range(14),
)
def test_refusals(read, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content, "refused.mat")


def test_limit_counts_float64(read, monkeypatch):
    monkeypatch.setattr(storage, "ARRAY_LIMIT", 2**20)
    with pytest.raises(ValueError, match="exceeds the limit"):
        read(saved(True, q=np.zeros(2**18, np.uint8)), "big.mat")
