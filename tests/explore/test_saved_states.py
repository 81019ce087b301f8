"""Solutions, plans and layers survive Flax, Orbax and pickle, and a blank stands in for one."""

import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxqp
from jaxqp.ecosystem.checkpoints import drop_empty, restore_empty


@pytest.fixture(scope="module")
def state(solved):
    """`solved` has a history, no seed, and a y with no entries."""
    steps = np.arange(4.0).reshape(2, 2)
    plan = jaxqp.control.Plan(
        states=steps, inputs=-steps, violation=steps[:, :0], x_violation=steps, solution=solved
    )
    matrix = jaxqp.SparseMatrix.from_coordinates([1.0, 2.0], [[0, 1], [2, 0]], (3, 2))
    return {"solution": jax.device_put(solved), "plan": plan, "G": matrix}


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(one, other, strict=True)


def test_flax(state):
    serialization = pytest.importorskip("flax.serialization")
    target = jax.tree.map(np.zeros_like, state)
    assert_same(serialization.from_bytes(target, serialization.to_bytes(state)), state)


@pytest.mark.parametrize("imports", ["jaxqp, flax", "flax, jaxqp"])
def test_flax_may_be_imported_first_or_last(imports):
    pytest.importorskip("flax")
    program = f"""
import inspect, {imports}
assert flax.serialization.is_serializable(jaxqp.Solution)
assert "def to_bytes" in inspect.getsource(flax.serialization)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("abstract", [False, True])
def test_orbax(state, tmp_path, abstract):
    orbax = pytest.importorskip("orbax.checkpoint")
    like = jax.eval_shape(lambda: state) if abstract else jax.tree.map(np.zeros_like, state)
    with orbax.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", drop_empty(state))
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "state", drop_empty(like))
    assert_same(restore_empty(restored, like), state)


def test_a_plan_passes_through_a_serialized_export(state):
    pytest.importorskip("flatbuffers")
    exported = jax.export.export(jax.jit(lambda plan: plan))(state["plan"])
    assert_same(jax.export.deserialize(exported.serialize()).call(state["plan"]), state["plan"])


def test_a_pickled_layer():
    cp = pytest.importorskip("cvxpy")
    from jaxqp.ecosystem.cvxpy import CvxpyLayer

    x, point = cp.Variable(3, nonneg=True), cp.Parameter(3, name="point")
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [cp.sum(x) == 1])
    layer = CvxpyLayer(model, [point], [x], solver_args={"max_iter": 20, "history": True})
    jax.eval_shape(layer, np.zeros(3))  # This fills its caches.
    result = pickle.loads(pickle.dumps(layer)).solve(np.array([1.0, 0.5, -1.0]))
    np.testing.assert_allclose(result.variables[0], [0.75, 0.25, 0], atol=1e-7)
    assert result.solution.history.gap.shape == (21,)


def test_a_blank_is_like_a_solution_and_compiles_no_solve(polygon, solved, caplog):
    with jax.log_compiles():
        blank = jaxqp.blank(jaxqp.solve_problem, polygon, history=True)
        with_seed = jaxqp.blank(jaxqp.solve_problem, polygon, keep_seed=True)
    compiled = [line for line in caplog.messages if line.startswith("Compiling")]
    assert not any("solve" in line for line in compiled)
    assert jax.tree.map(jax.typeof, vars(blank)) == jax.tree.map(jax.typeof, vars(solved))
    assert with_seed.seed.size and not with_seed.solved
    vectors = [value for name, value in vars(with_seed).items() if name != "status"]
    assert not any(leaf.any() for leaf in jax.tree.leaves(vectors))
