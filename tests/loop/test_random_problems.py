"""Properties over seeded families of awkward problems: above all, no status is ever false."""

import awkward
import jax
import numpy as np
import pytest
from checks import member, passes, proves_infeasible, proves_unbounded, residuals

import jaxqp
from jaxqp import Status

COUNT = 96
TOLERANCE = {np.float32: 1e-5, np.float64: 1e-8}
CERTIFICATE = {np.float32: 1e-3, np.float64: 1e-6}

dtypes = pytest.mark.parametrize("dtype", TOLERANCE)


@jax.jit
def solve_all(problems):
    return jax.vmap(lambda problem: jaxqp.solve(**problem))(problems)


def outcomes(problems, dtype):
    """Each problem as the solver saw it, with its solution."""
    stacked = awkward.stack(problems, dtype)
    solutions = jax.device_get(solve_all(stacked))
    return [(member(stacked, k), member(solutions, k)) for k in range(len(problems))]


@pytest.mark.both_routes
@dtypes
@pytest.mark.parametrize("kind", awkward.FEASIBLE)
def test_feasible_problems_are_solved_to_the_documented_test(kind, dtype, optimized):
    rng, tolerance = np.random.default_rng(1), TOLERANCE[dtype]
    problems, costs = zip(*(awkward.feasible(rng, kind) for _ in range(COUNT)), strict=True)
    for (problem, solution), cost in zip(outcomes(problems, dtype), costs, strict=True):
        assert solution.status == Status.SOLVED
        assert passes(problem, solution, tolerance, tolerance)
        np.testing.assert_allclose(
            solution.objective, cost, rtol=100 * tolerance, atol=100 * tolerance
        )


@pytest.mark.both_routes
@dtypes
@pytest.mark.parametrize("margin", [1, 1e-2])
def test_infeasible_problems_get_a_certificate(margin, dtype):
    rng = np.random.default_rng(2)
    results = outcomes([awkward.infeasible(rng, margin) for _ in range(COUNT)], dtype)
    for problem, solution in results:
        assert solution.status == Status.PRIMAL_INFEASIBLE
        assert proves_infeasible(problem, solution, CERTIFICATE[dtype])
    assert np.median([solution.iterations for _, solution in results]) <= 15


@pytest.mark.both_routes
@dtypes
def test_unbounded_problems_get_a_ray(dtype):
    rng = np.random.default_rng(3)
    results = outcomes([awkward.unbounded(rng) for _ in range(COUNT)], dtype)
    for problem, solution in results:
        assert solution.status == Status.DUAL_INFEASIBLE
        assert proves_unbounded(problem, solution, CERTIFICATE[dtype])


def test_the_reported_residuals_are_those_of_the_returned_vectors():
    rng = np.random.default_rng(4)
    for _ in range(5):
        problem, _ = awkward.feasible(rng, "plain")
        solution = jaxqp.solve(**problem, max_iter=1)
        assert (solution.status, solution.iterations) == (int(Status.MAX_ITER), 1)
        reported = solution.primal_residual, solution.dual_residual, solution.gap
        np.testing.assert_allclose(reported, residuals(problem, solution), rtol=1e-9, atol=1e-12)


@dtypes
def test_a_member_gets_the_same_answer_alone(dtype):
    rng = np.random.default_rng(5)
    makers = [
        lambda: awkward.feasible(rng, "plain")[0],
        lambda: awkward.feasible(rng, "degenerate")[0],
        lambda: awkward.infeasible(rng, 1),
        lambda: awkward.unbounded(rng),
    ]
    results = outcomes([makers[k % 4]() for k in range(COUNT)], dtype)
    for problem, solution in results[:32]:
        alone = jaxqp.solve(**problem)
        assert alone.status == solution.status
        if alone.solved:
            np.testing.assert_allclose(alone.x, solution.x, atol=100 * TOLERANCE[dtype])


@pytest.mark.both_routes
def test_bad_members_change_no_bit_of_the_others():
    rng = np.random.default_rng(6)
    good = [awkward.feasible(rng, "plain")[0] for _ in range(COUNT)]
    mixed = list(good)
    mixed[3], mixed[10] = awkward.infeasible(rng, 1e-3), awkward.unbounded(rng)
    mixed[17] = good[17] | {"G": good[17]["G"] * np.nan}
    mixed[70] = good[70] | {"P": -good[70]["P"]}
    before, after = (jax.device_get(solve_all(awkward.stack(batch))) for batch in (good, mixed))
    assert np.flatnonzero(~after.solved).tolist() == [3, 10, 17, 70]
    for old, new in zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=True):
        np.testing.assert_array_equal(old[after.solved], new[after.solved])
