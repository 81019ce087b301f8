import dataclasses
import io
import pickle
import warnings
import zipfile

import hypothesis
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from file_checks import PLANT, SAMPLES, assert_same, dense, warns
from hypothesis import strategies as st
from jax.experimental import sparse as jax_sparse

import jaxqp
from jaxqp import Problem
from jaxqp.data.problem import RANKS, Names
from jaxqp.data.sparse import Pattern, SparseMatrix, is_sparse
from jaxqp.files import storage

#: The content of layout.npz. Users' files have this layout, so that file is never written again.
PINNED = Problem(
    P=scipy.sparse.csc_array([[2.0, 1], [1, 4]]),
    q=[[1, 2], [3, 4], [5, 6]],
    G=SparseMatrix(np.array([[7.0], [8], [9]]), Pattern((1, 2), [0], [1])),
    h=[10],
    h_lower=[[-1], [-2], [-np.inf]],
    A=[[1, -1]],
    b=[0.5],
    lb=-3,
    ub=[np.inf, 3],
    constant=[0.25, 0.5, 0.75],
    objective_sign=-1,
    names=Names("pinned", ("x", "é 2"), ("limit",), ("tie",)),
)
SPARSE_P = {"P_data": [1.0], "P_row": [0], "P_col": [1], "P_shape": [2, 2]}


def archive(**arrays):
    stream = io.BytesIO()
    np.savez(stream, **arrays)
    return stream.getvalue()


def zipped(*members, method=zipfile.ZIP_DEFLATED):
    stream = io.BytesIO()
    with warnings.catch_warnings(action="ignore"), zipfile.ZipFile(stream, "w", method) as file:
        for name, content in members:
            file.writestr(name, content)
    return stream.getvalue()


def npy(shape, dtype="<f8", values=bytes(8)):
    stream = io.BytesIO()
    header = {"descr": dtype, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, header)
    return stream.getvalue() + values


def test_stored_layout_still_opens():
    problem = jaxqp.read_problem(SAMPLES / "layout.npz")
    assert_same(problem, PINNED)
    assert isinstance(problem.P, scipy.sparse.csc_array)


def test_stored_layout_is_still_written(tmp_path):
    jaxqp.write_problem(PINNED, tmp_path / "new.npz")
    with np.load(tmp_path / "new.npz") as new, np.load(SAMPLES / "layout.npz") as old:
        assert sorted(new) == sorted(old)
        for key in old:
            np.testing.assert_array_equal(new[key], old[key], key)


def test_plain_numpy_archive_of_any_real_dtype(read):
    P = np.asfortranarray([[1, 2], [2, 4]], dtype=">f4")
    G = np.asfortranarray([[1, 2], [3, 4]], dtype=">i2")
    problem = read(archive(P=P, q=np.uint8([1, 255]), G=G, h=1, lb=0), "plain.npz")
    assert_same(problem, Problem(P, [1, 255], G, 1, lb=0))


@pytest.mark.parametrize("protocol", [2, 3, 4, 5])
def test_saved_none_is_an_absent_block(read, monkeypatch, protocol):
    none = npy((), "|O", pickle.dumps(np.array(None), protocol))
    for name in ("load", "loads"):
        monkeypatch.delattr(pickle, name)
    assert_same(read(zipped(("q.npy", npy((1,))), ("A.npy", none)), "a.npz"), Problem(None, [0]))
    content = archive(P=[[2]], q=[1], G=[[1]], h=[3], A=None, b=None, lb=None, ub=None)
    assert_same(read(content, "a.npz"), Problem([[2]], [1], [[1]], [3]))


@pytest.mark.parametrize(
    ("arrays", "fault"),
    [
        ({"P": [[2, 1e-9], [0, 2]]}, "one triangle only"),
        ({"P": [[[2, 0], [1, 2]]] * 3}, "one triangle only"),
        (SPARSE_P, "one triangle only"),
        (SPARSE_P | {"P_data": [[1.0], [2.0]]}, "one triangle only"),
        ({"P": [[2, 1], [3, 2]]}, "not symmetric"),
    ],
)
def test_asymmetric_matrix_is_kept_with_a_warning(read, arrays, fault):
    with warns(f"P .*{fault}"):
        problem = read(archive(q=[1, 1], **arrays), "triangle.npz")
    assert np.any(dense(problem.P) != np.swapaxes(dense(problem.P), -1, -2))


@hypothesis.settings(max_examples=40)
@hypothesis.given(
    batched=st.sets(st.sampled_from(list(RANKS))),
    sparse=st.sets(st.sampled_from("PGA")),
    absent=st.sets(st.sampled_from(["P", "G h h_lower", "A b", "h_lower", "lb", "ub", "constant"])),
    names=st.sampled_from([None, Names(), PLANT.names]),
)
def test_any_problem_reads_back(round_trip, batched, sparse, absent, names):
    fields = {}
    for name in RANKS:
        value = np.asarray(getattr(PLANT, name), dtype=float)
        positions = np.nonzero(value) if name in sparse else ()
        stored = value[positions]
        stored = np.stack([stored, stored / 3]) if name in batched else stored
        fields[name] = (
            SparseMatrix(stored, Pattern(value.shape, *positions)) if positions else stored
        )
    fields.update(dict.fromkeys(" ".join(absent).split()))
    problem = Problem(**fields, names=None if absent else names)
    result = round_trip(problem, "any.npz")
    assert_same(result, problem)
    assert {name for name in RANKS if is_sparse(getattr(result, name))} == {
        name for name in sparse if fields[name] is not None
    }


def test_jax_arrays_and_repeated_entries(round_trip):
    P = jax_sparse.BCOO((jnp.float32([1, 2]), jnp.array([[1, 0], [1, 0]])), shape=(2, 2))
    with warns("one triangle"):
        result = round_trip(Problem(P, jnp.array([1, np.nan], jnp.bfloat16)), "jax.npz")
    assert_same(result, Problem([[0, 0], [3, 0]], [1, np.nan]))


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"Q": np.eye(2)}, "unknown key 'Q'"),
        ({"\x1b[2J\n": 1}, r"unknown key '\\x1b\[2J\\n'"),
        ({"G": scipy.sparse.csc_matrix(np.eye(2)), "h": 1}, "G is an object array"),
        ({"lb": [None]}, "lb is an object array"),
        ({"lb": {"x": [None]}}, "lb is an object array"),
        ({"G": None, "h": [1]}, "h is given without G"),
        ({"G_data": [1], "G_row": [0], "G_col": [0], "G_shape": [2**28, 2], "h": 1}, "the limit"),
        ({"P": np.eye(2) * 1j}, "P must hold real numbers"),
        ({"lb": ["0", "0"]}, "lb must hold real numbers"),
        ({"P": np.eye(3)}, r"P has shape \(3, 3\), but q has shape \(2,\)"),
        ({"P": np.ones(3)}, r"P has shape \(3,\), but q has shape \(2,\)"),
        ({"P": np.ones((1, 1, 2, 2))}, "takes 2 dimensions, or 3 in a batch"),
        ({"G": np.eye(2), "h": np.ones(3)}, r"h has shape \(3,\), but G has shape \(2, 2\)"),
        ({"G": np.eye(2)}, "G is given without h"),
        ({"b": [1]}, "b is given without A"),
        ({"q": []}, "no variables"),
        ({"q": np.ones((0, 2))}, "batch is empty"),
        ({"q": np.ones((3, 2)), "lb": np.ones((4, 2))}, "q has 3, lb has 4"),
        ({"objective_sign": 0}, "objective_sign must be"),
        ({"objective_sign": [1, 1]}, "objective_sign must be"),
        ({"variable_names": ["x"]}, "1 names for 2 variables"),
        ({"variable_names": [1, 2]}, "vector of strings"),
        ({"variable_names": np.uint32([65, 2**31]).view("U1")}, "not Unicode"),
        ({"problem_name": "a\rb"}, "not printable"),
        ({"P_data": [1.0]}, "lacks P_row, P_col, P_shape"),
        (SPARSE_P | {"P": np.eye(2)}, "both dense and sparse"),
        (SPARSE_P | {"P_row": [2]}, "P_row has an index outside 0 to 1"),
        (SPARSE_P | {"P_col": [-1]}, "P_col has an index outside"),
        (SPARSE_P | {"P_col": [0.5]}, "vector of integers"),
        (SPARSE_P | {"P_row": [0, 1]}, "equally long"),
        (SPARSE_P | {"P_shape": [2, 2**40]}, "P_shape must be two sizes"),
        (SPARSE_P | {"P_shape": [2**31 - 1] * 2}, "but q has shape"),
    ],
)
def test_wrong_arrays(read, arrays, cause):
    with pytest.raises(ValueError, match=cause):
        read(archive(**{"q": np.ones(2), **arrays}), "wrong.npz")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (archive(P=np.eye(2)), "q is missing"),
        (npy((1,)), "not a zip archive"),
        (archive(q=[1.0])[:-30], "corrupt or cut off"),
        (archive(q=[1.0]).replace(b"\xf0\x3f", b"\xf0\x40"), "array q is corrupt.*CRC"),
        (zipped(("q.npy", b"text")), "array q is corrupt"),
        (zipped(("q.npy", npy((10**12,)))), "array q is corrupt"),
        (zipped(("q.npy", npy((-1, -1)))), "array q is corrupt"),
        (zipped(("variable_names.npy", npy((10**12,), "<U0", b""))), "exceeds the limit"),
        (zipped(("q.npy", npy((1,))), ("q.npy", npy((1,)))), "appears twice"),
        (zipped(("q.npy", npy((1,))), method=zipfile.ZIP_BZIP2), "compressed in a way"),
    ],
    ids=range(10),
)
def test_damaged_archive(read, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content, "damaged.npz")


def test_damaged_directory_cannot_hide_an_array(read):
    content = bytearray(archive(q=[1.0], lb=[0.0]))
    content[content.index(b"PK\x01\x02") + 32] = 200  # the length of the first entry's comment
    with pytest.raises(ValueError, match="corrupt"):
        read(content, "hidden.npz")


@pytest.mark.parametrize(("count", "dtype"), [(2**18, "<f8"), (2**18, "|i1")])
def test_limit_counts_decompressed_float64(read, monkeypatch, count, dtype):
    monkeypatch.setattr(storage, "ARRAY_LIMIT", 2**20)
    with pytest.raises(ValueError, match="exceeds the limit of 1 MiB"):
        read(zipped(("q.npy", npy((count,), dtype, np.zeros(count, dtype).tobytes()))), "big.npz")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"objective_sign": 2}, "objective_sign"),
        ({"A": [[1, 2], [3]]}, "A has rows of different lengths"),
        ({"q": scipy.sparse.eye_array(6)}, "q must be dense"),
    ],
)
def test_inconsistent_problem_is_not_written(round_trip, change, cause):
    with pytest.raises(ValueError, match=f"cannot write .*{cause}"):
        round_trip(dataclasses.replace(PLANT, **change), "wrong.npz")
