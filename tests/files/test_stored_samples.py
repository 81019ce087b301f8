"""What users stored with release 0.1.0 still opens whole.

That release wrote these samples, most under Python 3.11 and JAX 0.10.2, so they are never written
again. test_npz_files.py covers its problem archive, layout.npz.
"""

import dataclasses
import json
import pickle

import jax
import numpy as np
import pytest
from file_checks import PLANT, SAMPLES, assert_same, dense

import jaxqp
from jaxqp.cli.main import main
from jaxqp.data.problem import RANKS, Names
from jaxqp.data.sparse import as_sparse, is_sparse

#: The problem in dense_problem.pickle, whose solution is in the three solution samples.
BLEND = jaxqp.Problem(
    np.eye(3), [-6, -3, 1], [[1, 0, 0]], [1], [[0, 1, 1]], [2], 0, [np.inf, 1.5, np.inf],
    h_lower=[-4], constant=-0.5, objective_sign=-1,
)  # fmt: skip
OPTIMUM = {
    "x": [1, 1.5, 0.5], "y": [-1.5], "z": [5], "z_box": [0, 3, 0], "objective": 8.75,
    "primal_residual": 0, "dual_residual": 0, "gap": 0,
}  # fmt: skip
LABELS = {
    "layout_version": 1, "method": "Mehrotra", "status": "SOLVED", "solved": True,
    "objective_sign": -1, "problem_name": "BLEND", "variable_names": ["café", "tea", "milk"],
    "inequality_names": ["limit"], "equality_names": ["tie"],
}  # fmt: skip


def unpickled(name):
    return pickle.loads((SAMPLES / f"{name}.pickle").read_bytes())


def solution_file(path):
    if path.suffix == ".json":
        return {key: np.asarray(value) for key, value in json.loads(path.read_bytes()).items()}
    with np.load(path) as archive:
        return dict(archive)


def assert_optimal(fields):
    for name, value in OPTIMUM.items():
        np.testing.assert_allclose(fields[name], value, atol=1e-6, err_msg=name)


def test_qps():
    assert_same(jaxqp.read_problem(SAMPLES / "written.qps"), PLANT)


@pytest.mark.parametrize("name", ["solution.json", "solution.npz"])
def test_solution_file_opens_and_is_still_written_alike(tmp_path, name):
    names = Names("BLEND", ("café", "tea", "milk"), ("limit",), ("tie",))
    jaxqp.write_problem(dataclasses.replace(BLEND, names=names), tmp_path / "blend.npz")
    arguments = [str(tmp_path / "blend.npz"), "--method", "mehrotra", "-o", str(tmp_path / name)]
    assert main(["solve", *arguments]) == 0
    old, new = solution_file(SAMPLES / name), solution_file(tmp_path / name)
    assert old.keys() == {*OPTIMUM, *LABELS, "iterations", "factorizations"}
    for key, value in old.items():
        assert (new[key].shape, new[key].dtype.kind) == (value.shape, value.dtype.kind), key
    for fields in (old, new):
        assert_optimal(fields)
        assert {key: fields[key].tolist() for key in LABELS} == LABELS


def test_pickled_solution():
    stored = unpickled("solution")
    # Rebuilding it reads every field of today's class, also those added since.
    for solution in (stored, dataclasses.replace(stored), jax.tree.map(np.asarray, stored)):
        assert_optimal(vars(solution))
        assert solution.solved and solution.violation.tolist() == [0]
        counts = (solution.iterations, solution.factorizations, solution.inner_iterations)
        assert counts == (2, 3, 0)
        assert repr(solution).startswith("Solution(SOLVED, objective=8.75")
        second_entries = {
            "objective": 8.152376, "primal_residual": 1.195347e-9, "dual_residual": 1.773269e-8,
            "gap": 1.597207, "mu": 0.385357, "primal_step": 1, "dual_step": 1, "factored": True,
            "updated": False, "finishing": False, "inner": 0, "x": [0.9268547, 1.425445, 0.5745546],
        }  # fmt: skip
        for name, value in second_entries.items():
            entries = np.asarray(getattr(solution.history, name), float)
            assert len(entries) == 13, name
            np.testing.assert_allclose(entries[1], value, rtol=1e-6, err_msg=name)


def test_pickled_dense_problem_is_solved_from_the_pickled_solution():
    problem = unpickled("dense_problem")
    for name in RANKS:
        np.testing.assert_array_equal(dense(getattr(problem, name)), getattr(BLEND, name), name)
    assert (problem.objective_sign, problem.names) == (-1, None)
    assert_optimal(vars(jaxqp.solve_problem(problem, warm_start=unpickled("solution"))))


def test_pickled_solution_with_a_seed_is_still_a_warm_start():
    """Its seed has a layout that the solver no longer reads, which must cost nothing but time."""
    stored = unpickled("solution_with_seed")
    assert vars(stored).keys() == {field.name for field in dataclasses.fields(jaxqp.Solution)}
    assert_optimal(vars(stored))
    assert stored.solved and stored.history is None
    assert stored.seed.shape == (116,) and np.isfinite(stored.seed).all() and stored.seed.any()

    def solve(ub, start):
        problem = dataclasses.replace(BLEND, ub=[np.inf, ub, np.inf])
        return jaxqp.solve_problem(problem, warm_start=start, keep_seed=True)

    same, moved = solve(1.5, stored), solve(1.25, stored)
    assert_optimal(vars(same))
    assert same.solved and same.iterations == 0
    np.testing.assert_allclose(moved.x, [1, 1.25, 0.75], atol=1e-12)
    assert moved.solved and moved.iterations <= 1


def test_pickled_sparse_problem(round_trip):
    problem = unpickled("sparse_problem")
    assert all(map(is_sparse, (problem.P, problem.G, problem.A)))
    assert_same(problem, PLANT)
    assert_same(jax.tree.map(np.asarray, problem), PLANT)
    assert_same(round_trip(problem, "unpickled.npz"), PLANT)
    assert {problem.G.pattern} == {as_sparse(problem.G.to_scipy(), "G").pattern}
