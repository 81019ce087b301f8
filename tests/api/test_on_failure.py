"""`on_failure`, on every way of solving and under each transformation."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqp

P, Q, G = np.eye(2), np.tile([-3.0, -1.0], (3, 1)), np.array([[1.0, 1.0]])
FEASIBLE, MIXED = np.array([[1.0], [2.0], [3.0]]), np.array([[1.0], [-1.0], [3.0]])
FAILED = np.array([False, True, False])
MESSAGE = "member 1 of the batch ended as PRIMAL_INFEASIBLE"


def solve(q, h, on_failure, P=P):
    return jaxqp.solve(P, q, G, h, lb=0.0, on_failure=on_failure)


def assert_only_the_failed_member_is_nan(marked, plain):
    for ours, theirs in zip(*map(jax.tree.leaves, (marked, plain)), strict=True):
        ours, theirs = np.asarray(ours), np.asarray(theirs)
        assert np.isnan(ours[FAILED]).all()
        assert np.isfinite(ours[~FAILED]).all()
        np.testing.assert_array_equal(ours[~FAILED], theirs[~FAILED])


def test_nan_marks_the_results_and_keeps_the_status():
    marked, plain = (solve(Q, MIXED, choice) for choice in ("nan", "status"))
    assert_only_the_failed_member_is_nan(
        *((s.x, s.z, s.z_box, s.violation, s.objective) for s in (marked, plain))
    )
    assert marked.status.tolist() == [0, jaxqp.Status.PRIMAL_INFEASIBLE, 0]
    sliced = jaxqp.solve_batch(jaxqp.Problem(P, Q, G, MIXED, lb=0.0), on_failure="nan")
    assert_only_the_failed_member_is_nan(sliced.x, plain.x)


def test_nan_marks_derivatives_of_both_modes_and_of_second_order():
    @jax.jit
    def derivatives(data):
        def of_choice(on_failure):
            def loss(data):  # linear, so that no NaN comes from the results themselves
                return solve(*data[:2], on_failure, data[2]).x[:, 0]

            gradient = jax.grad(lambda data: loss(data).sum())
            return jax.jvp(loss, (data,), (data,)), jax.jvp(gradient, (data,), (data,))

        return of_choice("nan"), of_choice("status")

    assert_only_the_failed_member_is_nan(*derivatives((Q, MIXED, np.stack([P] * 3))))


def test_a_nan_weight_that_members_share_gets_a_nan_gradient():
    gradient = jax.jit(jax.grad(lambda P: solve(Q, FEASIBLE, "nan", P).x.sum()))
    assert np.isfinite(gradient(P)).all()
    assert np.isnan(gradient(np.diag([1.0, np.nan]))).all()


def test_raise_names_the_member_outside_jit():
    assert solve(Q, FEASIBLE, "raise").solved.all()
    with pytest.raises(RuntimeError, match=MESSAGE):
        solve(Q, MIXED, "raise")
    with pytest.raises(RuntimeError, match="the problem ended as PRIMAL_INFEASIBLE"):
        solve(Q[0], MIXED[1], "raise")


def test_solve_batch_counts_members_across_slices():
    h = np.concatenate([FEASIBLE, MIXED])
    problems = jaxqp.Problem(P, np.tile(Q, (2, 1)), G, h, lb=0.0)
    with pytest.raises(RuntimeError, match="member 4 of the batch"):
        jaxqp.solve_batch(problems, slice_size=3, on_failure="raise")


def x_of(h):
    return solve(Q[0], h, "raise").x


@pytest.mark.usefixtures("optimized")
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (jax.vmap(x_of), MESSAGE),
        (lambda h: solve(Q[0], h, "raise").iterations, MESSAGE),
        (lambda h: jax.vmap(jax.vmap(x_of))(h[None]), r"member \(0, 1\) of the batch"),
        (jax.grad(lambda h: jax.vmap(x_of)(h).sum()), MESSAGE),
        (jax.grad(lambda h: jax.lax.map(x_of, h).sum()), "the problem ended as PRIMAL_INFEASIBLE"),
    ],
    ids=["vmap", "a count alone", "nested vmap", "the gradient alone", "the gradient of a scan"],
)
def test_raise_raises_when_a_jitted_program_runs(function, message):
    compiled = jax.jit(function)
    assert np.isfinite(compiled(FEASIBLE)).all()
    with pytest.raises((RuntimeError, ValueError), match=message):
        jax.block_until_ready(compiled(MIXED))
    assert np.isfinite(compiled(FEASIBLE)).all()


SHARDED = """
import jax, numpy as np, pytest
jax.config.update("jax_num_cpu_devices", 2)
import jaxqp

def solve(ub):
    return jaxqp.solve(1.0, -1.0, lb=0.0, ub=ub, on_failure="raise").x

for kind in (jax.sharding.AxisType.Explicit, jax.sharding.AxisType.Auto):
    mesh, split = jax.make_mesh((2,), ("batch",), axis_types=(kind,)), jax.P("batch")
    ub = jax.device_put(np.float32([[1], [2], [3], [-1]]), jax.NamedSharding(mesh, split))
    for function in (solve, jax.shard_map(solve, mesh=mesh, in_specs=split, out_specs=split)):
        total = jax.jit(lambda ub: function(ub).sum())
        assert total(abs(ub)) == pytest.approx(4)
        with pytest.raises(Exception, match="member 3 of the batch"):
            total(ub).block_until_ready()
"""


def test_raise_raises_on_every_device_of_a_sharded_batch():
    """A device that did not would wait for the other's part of the sum, and end the process."""
    root = Path(jaxqp.__file__).parents[1]
    result = subprocess.run(
        [sys.executable, "-c", SHARDED], capture_output=True, text=True, cwd=root
    )
    assert result.returncode == 0, result.stderr


def test_only_raise_adds_a_callback():
    def program(on_failure):
        return str(jax.make_jaxpr(lambda h: solve(Q, h, on_failure))(MIXED))

    assert ["callback" in program(each) for each in ("status", "nan", "raise")] == [0, 0, 1]


def test_minimize_box_marks_the_gradient_in_what_f_closes_over():
    def loss(centre, ub, on_failure="nan"):
        def f(x):
            return jnp.sum((x - centre) ** 2)

        return jaxqp.minimize_box(f, [0.5], 0.0, ub, on_failure=on_failure).x.sum()

    run = jax.jit(jax.value_and_grad(loss))
    np.testing.assert_allclose(run(0.25, 1.0), [0.25, 1.0], atol=1e-8)
    assert np.isnan(run(0.25, -1.0)).all()


@pytest.mark.parametrize("value", ["warn", None, ["nan"]])
def test_other_choices_are_refused(value):
    with pytest.raises(ValueError, match='on_failure must be "status", "nan" or "raise"'):
        solve(Q, MIXED, value)
