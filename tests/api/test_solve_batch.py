import dataclasses
import sys

import checks
import jax
import numpy as np
import pytest
import scipy.sparse

import jaxqp
from jaxqp.api import batch as slicing
from jaxqp.data.problem import Names
from jaxqp.data.sparse import as_sparse

SIZE = 23  # in slices of 8, the last one is padded


@pytest.fixture(scope="module")
def arrays():
    return checks.random_batch(SIZE, 3, 4, 1)


def test_every_member_is_solved_in_its_place(arrays):
    solution = jaxqp.solve_batch(jaxqp.Problem(**arrays), slice_size=8)
    assert all(type(leaf) is np.ndarray and len(leaf) == SIZE for leaf in jax.tree.leaves(solution))
    assert solution.solved.all()
    for index in range(SIZE):
        assert max(checks.residuals(*checks.member((arrays, solution), index))) < 1e-6


def test_the_result_prints_the_names_of_the_problems(arrays):
    G, h = arrays["G"].copy(), arrays["h"].copy()
    G[19, 2], h[19, 2] = 0, -1
    names = Names(inequalities=("oven", "staff", "van", "shelf"))
    problems = jaxqp.Problem(**arrays | {"G": G, "h": h}, names=names)
    text = repr(jaxqp.solve_batch(problems, slice_size=8))
    assert text.endswith("In conflict in member 19: the upper limit of row 'van' of G.")


def test_memory_mapped_data_reaches_the_device_a_slice_at_a_time(arrays, tmp_path, monkeypatch):
    for name, array in arrays.items():
        np.save(tmp_path / name, array)
    mapped = {name: np.load(tmp_path / f"{name}.npy", mmap_mode="r") for name in arrays}
    place, lengths = slicing._place, []

    def watched(part, mesh, split):
        lengths.extend([len(part["P"])] if split else [])
        return place(part, mesh, split)

    monkeypatch.setattr(slicing, "_place", watched)
    monkeypatch.setattr(slicing, "_CPU_SLICE_BYTES", 4500)  # a member has about 440
    assert jaxqp.solve_batch(jaxqp.Problem(**mapped)).solved.all()
    assert lengths == [8, 8, 8]


def test_options_for_each_member(arrays):
    problems = jaxqp.Problem(**arrays)
    cold = jaxqp.solve_batch(problems, slice_size=8)
    atol = np.where(np.arange(SIZE) == 17, -1, 1e-6)  # only a JAX array gets as far as a status
    warm = jaxqp.solve_batch(problems, slice_size=8, warm_start=cold, atol=jax.numpy.asarray(atol))
    assert np.flatnonzero(~warm.solved).tolist() == [17]
    assert not warm.iterations.any()


def test_float32_with_stacked_sparse_values_and_shared_lists():
    weights = np.arange(1, 6, dtype=np.float32)[:, None] * np.ones(2, np.float32)
    P = dataclasses.replace(as_sparse(scipy.sparse.eye_array(2), "P"), data=weights)
    solution = jaxqp.solve_batch(jaxqp.Problem(P, [-3, -1.0], ub=1, constant=2), slice_size=2)
    x = np.minimum([3, 1] / weights, 1)
    assert solution.x.dtype == np.float32
    np.testing.assert_allclose(solution.x, x, atol=1e-4)
    np.testing.assert_allclose(
        solution.objective, (weights * x**2).sum(1) / 2 - x @ [3, 1] + 2, atol=1e-4
    )


def test_an_empty_batch():
    solution = jaxqp.solve_batch(jaxqp.Problem(np.eye(2), np.zeros((0, 2))))
    assert (solution.x.shape, solution.status.shape) == ((0, 2), (0,))


def test_progress_shows_only_when_watched_or_asked_for(arrays, capsys, monkeypatch):
    def shown(**options):
        jaxqp.solve_batch(jaxqp.Problem(**arrays), slice_size=8, **options)
        return capsys.readouterr().err

    monkeypatch.setattr(slicing, "_PROGRESS_DELAY", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    assert shown() == ""
    assert f"{SIZE}/{SIZE}" in shown(progress=True)
    with monkeypatch.context() as notebook:
        notebook.setitem(sys.modules, "ipykernel", type(sys)("ipykernel"))
        assert f"/{SIZE}" in shown()
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    assert f"/{SIZE}" in shown()
    assert shown(progress=False) == ""


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"slice_size": 0}, ValueError, "slice_size must be at least 1"),
        ({"slice_size": 2.5}, TypeError, "slice_size must be an integer"),
        ({"mesh": "cpu"}, TypeError, "mesh must be"),
        ({"atol": -1}, ValueError, "atol must not be negative"),
        ({"atol": np.ones(3)}, ValueError, "the batch has 23 members"),
        ({"verbose": True}, ValueError, "history=True"),
        ({"tolerance": 1}, TypeError, "tolerance"),
    ],
)
def test_bad_options(arrays, options, error, cause):
    with pytest.raises(error, match=cause):
        jaxqp.solve_batch(jaxqp.Problem(**arrays), **options)


def test_what_is_no_batch(arrays):
    single = jaxqp.Problem(**checks.member(arrays, 0))
    with pytest.raises(ValueError, match="use solve_problem"):
        jaxqp.solve_batch(single)
    with pytest.raises(TypeError, match="stacked along a leading axis"):
        jaxqp.solve_batch([single, single])
    with pytest.raises(TypeError, match="cannot be jitted"):
        jax.jit(jaxqp.solve_batch)(jaxqp.Problem(**arrays))
