"""Solutions, plans and layers survive Flax, Orbax and pickle, and a blank stands in for one."""

import dataclasses
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxqp


@pytest.fixture(scope="module")
def state(solved):
    """`solved` has a history, no seed, and a y with no entries."""
    steps = np.arange(4.0).reshape(2, 2)
    plan = jaxqp.control.Plan(
        states=steps, inputs=-steps, violation=steps[:, :0], x_violation=steps, solution=solved
    )
    matrix = jaxqp.SparseMatrix.from_coordinates([1.0, 2.0], [[0, 1], [2, 0]], (3, 2))
    no_path = solved.history._replace(x=solved.history.x[:, :0])  # as with many variables
    return {
        "solution": jax.device_put(solved),
        "large": dataclasses.replace(solved, history=no_path),
        "plan": plan,
        "G": matrix,
        "P": jaxqp.Gram(steps, steps[1]),
    }


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(one, other, strict=True)


def assert_has_its_empty_arrays(state):
    empty = state["solution"].y, state["plan"].violation, state["large"].history.x
    assert [array.shape for array in empty] == [(0,), (2, 0), (301, 0)]
    assert all(array.dtype == np.float64 for array in empty)


def test_flax(state):
    serialization = pytest.importorskip("flax.serialization")
    target = jax.tree.map(np.zeros_like, state)
    restored = serialization.from_bytes(target, serialization.to_bytes(state))
    assert_same(restored, state)
    assert_has_its_empty_arrays(restored)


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
        checkpointer.save(tmp_path / "state", state)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "state", like)
    assert_same(restored, state)
    assert_has_its_empty_arrays(restored)


def test_an_empty_field_follows_the_others_through_transformations(solved):
    def stacked(solution):
        return jax.vmap(lambda _: solution)(np.arange(3))

    for batch, kind in [
        (stacked(solved), jax.Array),
        (jax.jit(stacked)(solved), jax.Array),
        (jax.device_get(stacked(solved)), np.ndarray),
        (jax.eval_shape(stacked, solved), jax.ShapeDtypeStruct),
    ]:
        assert isinstance(batch.y, kind) and (batch.y.shape, batch.y.dtype) == ((3, 0), np.float64)
    assert jax.vmap(lambda member: member.y)(stacked(solved)).shape == (3, 0)
    none = stacked(solved)[:0]
    assert (none.y.shape, none.z.shape) == ((0, 0), (0, 3))
    stacked(solved).y.delete()
    assert stacked(solved).y.tolist() == [[]] * 3


def test_a_plan_passes_through_a_serialized_export(state):
    pytest.importorskip("flatbuffers")
    exported = jax.export.export(jax.jit(lambda plan: plan))(state["plan"])
    assert_same(jax.export.deserialize(exported.serialize()).call(state["plan"]), state["plan"])


def test_an_export_that_returns_empty_arrays_as_leaves_is_still_read(solved):
    """The first release wrote them so, and had the structure that this twin has."""
    pytest.importorskip("flatbuffers")

    class Released(tuple):
        pass

    jax.tree_util.register_pytree_node(Released, lambda r: (tuple(r), ()), lambda _, c: Released(c))
    jax.export.register_pytree_node_serialization(
        Released,
        serialized_name="jaxqp.Released",  # as long as the name that takes its place
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: (),
    )
    stored = jax.export.export(jax.jit(lambda: Released(vars(solved).values())))().serialize()
    found = jax.export.deserialize(stored.replace(b"jaxqp.Released", b"jaxqp.Solution")).call()
    assert_same(found, solved)
    assert found.y.shape == (0,)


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
