"""Krylov from end to end: answers, statuses, counts and derivatives."""

from unittest import mock

import awkward
import checks
import jax
import numpy as np
import pytest
import scipy.sparse

import jaxqp
from jaxqp import Krylov, Status
from jaxqp.methods.krylov.solver import KrylovSolver

EACH = 12


def mixed_problems():
    """Problems of every awkward kind, and the optimal costs of those that have one."""
    rng = np.random.default_rng(0)
    pairs = [awkward.feasible(rng, kind) for kind in awkward.FEASIBLE for _ in range(EACH)]
    problems = [problem for problem, _ in pairs]
    problems += [awkward.infeasible(rng, 0.1) for _ in range(EACH)]
    problems += [awkward.unbounded(rng) for _ in range(EACH)]
    problems += [problems[0] | {"P": -problems[0]["P"]}, problems[0] | {"q": np.full(8, np.nan)}]
    return awkward.stack(problems), np.array([cost for _, cost in pairs])


@pytest.fixture(scope="module")
def solve_counting():
    """Solves a batch. Also gives the size of the group in each interior step that factored."""
    solve = jax.jit(
        jax.vmap(lambda problem: jaxqp.solve(**problem, method=Krylov.published(), history=True))
    )
    calls, factor = [], KrylovSolver.factor

    def counted(solver):
        jax.debug.callback(lambda: calls.append(solver.system.weights.shape[1]))
        return factor(solver)

    def run(problems):
        calls.clear()
        with mock.patch.object(KrylovSolver, "factor", counted):
            solutions = jax.device_get(solve(problems))
        jax.effects_barrier()
        return solutions, list(calls)

    return run


@pytest.mark.both_routes
def test_awkward_problems_get_their_statuses(solve_counting):
    problems, costs = mixed_problems()
    solutions, _ = solve_counting(problems)
    expected = [Status.SOLVED] * len(costs) + [Status.PRIMAL_INFEASIBLE] * EACH
    expected += [Status.DUAL_INFEASIBLE] * EACH + [Status.NONCONVEX, Status.INVALID_DATA]
    assert solutions.status.tolist() == expected
    np.testing.assert_allclose(solutions.objective[: len(costs)], costs, rtol=1e-6, atol=1e-7)
    for k, status in enumerate(expected[:-2]):
        pair = checks.member(problems, k), checks.member(solutions, k)
        if status == Status.SOLVED:
            assert checks.passes(*pair, 1e-8, 1e-8)
        elif status == Status.PRIMAL_INFEASIBLE:
            assert checks.proves_infeasible(*pair, 1e-7)
        else:
            assert checks.proves_unbounded(*pair, 1e-7)


def test_float32_arithmetic_solves_most_and_claims_nothing_false():
    problems, costs = mixed_problems()
    problems, options = jax.tree.map(np.float32, problems), {"compute_dtype": np.float32}
    solutions = jax.vmap(lambda p: jaxqp.solve(**p, method=Krylov.published(), **options))(problems)
    solutions = jax.device_get(solutions)
    solved = np.flatnonzero(solutions.solved)
    assert solutions.x.dtype == np.float32 and solved.max() < len(costs)
    assert len(solved) >= 0.9 * len(costs)
    assert not np.isin(
        solutions.status[: len(costs)], [Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE]
    ).any()
    for k in solved:
        assert checks.passes(checks.member(problems, k), checks.member(solutions, k), 2e-5, 2e-5)


def test_the_counts_agree_with_the_history(solve_counting):
    solutions, _ = solve_counting(mixed_problems()[0])
    history, ran = solutions.history, solutions.iterations > 0
    # A crossover is one entry however often it factors, and one that fails has none. So the
    # counts agree where the only crossover changed no row.
    unrecorded = solutions.factorizations - history.factored.sum(axis=1)
    unchanged = solutions.solved & ~(history.inner * history.finishing).any(axis=1)
    assert (unrecorded >= 0).all() and np.median(unrecorded[unchanged]) == 0
    assert (history.inner.sum(axis=1) <= solutions.inner_iterations).all()
    interior = (history.factored | history.updated) & ~history.finishing
    assert (history.inner[:, 1:][interior[:, 1:]] >= 2).all()
    assert not (history.updated & history.finishing).any()
    assert history.updated[ran].any(axis=1).mean() > 0.9
    runs = np.lib.stride_tricks.sliding_window_view(history.updated, 5, axis=1)
    assert not runs.all(axis=2).any()


def test_a_group_factors_only_as_often_as_its_neediest_member(solve_counting):
    """Of members that stay in the interior stage until they are done with it."""
    problems, _ = mixed_problems()
    plain = checks.member(problems, np.arange(len(problems["q"])) % EACH)
    solutions, calls = solve_counting(plain)
    history, starts = solutions.history, np.arange(0, len(solutions.x), calls[0])
    done, steps = (
        np.maximum.reduceat(count, starts).sum()
        for count in ((history.factored & ~history.finishing)[:, 1:].sum(1), solutions.iterations)
    )
    assert calls[0] > 1 and len(calls) == done < steps


def chain(n=300):
    """Sparse, with coupled variables and rows of which some end slack."""
    rng = np.random.default_rng(2)
    B, G = (
        scipy.sparse.random_array((rows, n), density=2 / n, rng=rng)
        + scipy.sparse.eye_array(rows, n)
        for rows in (n, n // 2)
    )
    return {"P": B.T @ B, "q": rng.normal(size=n), "G": G, "h": rng.random(n // 2), "lb": -1}


def test_a_sparse_problem_skips_factorizations():
    solution = jaxqp.solve(**chain(), method=Krylov.published(), history=True)
    assert solution.solved and checks.passes(chain(), solution, 1e-8, 1e-8)
    assert int(solution.history.updated.sum()) >= (int(solution.iterations) - 1) // 2 > 0


def test_an_update_that_fails_is_replaced_by_a_factorization():
    """With P diagonal the exact preconditioner needs one iteration, and a stale one many."""
    problem = checks.member(checks.random_batch(1, 20, 30, 2), 0) | {"P": np.eye(20)}
    method = Krylov(preconditioner="low_rank", rank=0, max_inner=2)
    solution = jaxqp.solve(**problem, method=method)
    assert solution.solved and checks.passes(problem, solution, 1e-8, 1e-8)
    assert solution.factorizations == solution.iterations + 1
    assert solution.inner_iterations > 3 * (solution.iterations - 1)  # the failed ones count


def test_gradient_with_elastic_rows_that_outnumber_the_variables():
    problem = checks.member(checks.random_batch(1, 4, 12, 1), 0)
    problem["h"] -= 0.7
    rng = np.random.default_rng(3)
    change = {name: rng.normal(size=value.shape) for name, value in problem.items()}

    def loss(t):
        moved = {name: value + t * change[name] for name, value in problem.items()}
        solution = jaxqp.solve(**moved, elastic=2.0, method=Krylov.published())
        return solution.x.sum() + solution.objective, solution.solved

    both = jax.jit(jax.value_and_grad(loss, has_aux=True))
    (_, solved), slope = both(0.0)
    ahead, behind = (both(t)[0][0] for t in (1e-6, -1e-6))
    assert solved and float(slope) == pytest.approx(float(ahead - behind) / 2e-6, rel=1e-5)


@pytest.mark.parametrize(
    ("settings", "error"),
    [
        ({"preconditioner": "jacobi"}, ValueError),
        ({"rank": -1}, ValueError),
        ({"rank": 2.0}, TypeError),
        ({"threshold": 0.5}, ValueError),
        ({"threshold": float("nan")}, ValueError),
        ({"threshold": "10"}, TypeError),
        ({"max_updates": -1}, ValueError),
        ({"max_inner": 0}, ValueError),
    ],
)
def test_bad_settings_are_named(settings, error):
    with pytest.raises(error, match=f"Krylov: {next(iter(settings))}"):
        Krylov(**settings)
