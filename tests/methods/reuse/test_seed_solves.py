"""ModifiedNewton and QuasiNewton through `solve`, as a user calls them."""

import dataclasses
import functools
from unittest import mock

import awkward
import checks
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxqp
from jaxqp import ModifiedNewton, QuasiNewton, Status
from jaxqp.kkt.solver import Direct

each_method = pytest.mark.parametrize(
    "method", [ModifiedNewton(), QuasiNewton()], ids=lambda method: type(method).__name__
)
BATCH = 24


def feasible_batch(kinds, seed=0):
    rng = np.random.default_rng(seed)
    problems, costs = zip(*(awkward.feasible(rng, k) for k in np.resize(kinds, BATCH)), strict=True)
    return awkward.stack(problems), np.array(costs)


def assert_optimal(problems, solutions, costs, tolerance=1e-8):
    assert solutions.solved.all()
    for k in range(len(costs)):
        problem, solution = checks.member(problems, k), checks.member(solutions, k)
        assert checks.passes(problem, solution, tolerance, tolerance)
    np.testing.assert_allclose(solutions.objective, costs, rtol=100 * tolerance, atol=tolerance)


@functools.cache
def counting_solver(method):
    """Solves a batch. Also gives the size of the group at each call of the back end's `factor`."""
    calls, factor = [], Direct.factor

    def note(weights):
        calls.append(weights.shape[1])
        return weights

    def counted(solver):
        system = solver.system
        weights = jax.pure_callback(note, system.weights, system.weights)
        return factor(Direct(solver.program, system._replace(weights=weights)))

    # No other test has these settings, so no trace is shared with one.
    solve = jax.jit(jax.vmap(lambda p: jaxqp.solve(**p, method=method, history=True, max_iter=299)))

    def run(problems):
        calls.clear()
        with mock.patch.object(Direct, "factor", counted):
            return jax.device_get(solve(problems)), list(calls)

    return run


@each_method
@pytest.mark.parametrize("kind", awkward.FEASIBLE)
def test_awkward_problems_are_solved(method, kind):
    problems, costs = feasible_batch([kind])
    assert_optimal(problems, counting_solver(method)(problems)[0], costs)


@each_method
def test_each_member_gets_its_own_status(method):
    rng = np.random.default_rng(1)
    problems = [awkward.infeasible(rng, 0.1) for _ in range(10)]
    problems += [awkward.unbounded(rng) for _ in range(10)]
    problems += [awkward.feasible(rng, "plain")[0] for _ in range(4)]
    problems[20]["q"][0] = np.nan
    problems[21]["P"] = -problems[21]["P"]
    solutions, _ = counting_solver(method)(awkward.stack(problems))
    expected = [Status.PRIMAL_INFEASIBLE] * 10 + [Status.DUAL_INFEASIBLE] * 10
    expected += [Status.INVALID_DATA, Status.NONCONVEX, Status.SOLVED, Status.SOLVED]
    assert solutions.status.tolist() == expected
    for k, proves in enumerate([checks.proves_infeasible] * 10 + [checks.proves_unbounded] * 10):
        assert proves(problems[k], checks.member(solutions, k), 1e-6)


@each_method
def test_a_group_factors_only_as_often_as_its_neediest_member(method):
    solutions, calls = counting_solver(method)(feasible_batch(awkward.FEASIBLE)[0])
    history = solutions.history  # The start and the crossover have factorizations of their own.
    in_loop = (history.factored & ~history.finishing)[:, 1:].sum(axis=1)
    assert len(calls) == np.maximum.reduceat(in_loop, range(0, BATCH, calls[0])).sum()
    assert (history.factored.sum(axis=1) <= solutions.factorizations).all()
    assert in_loop.sum() < 0.5 * solutions.iterations.sum()


@pytest.mark.both_routes
@each_method
def test_a_member_does_not_depend_on_its_neighbours(method):
    problems, _ = feasible_batch(awkward.FEASIBLE)
    mixed, _ = counting_solver(method)(problems)
    assert mixed.solved.all()
    for k in range(len(awkward.FEASIBLE)):
        alone, _ = counting_solver(method)(checks.member(problems, np.full(BATCH, k)))
        assert alone.iterations[0] == mixed.iterations[k]
        assert alone.factorizations[0] == mixed.factorizations[k]
        np.testing.assert_allclose(alone.x[0], mixed.x[k], rtol=1e-9)


@each_method
def test_float32(method):
    problems, costs = feasible_batch(["plain", "degenerate", "linear"])
    problems = jax.tree.map(np.float32, problems)
    solutions = jax.vmap(lambda problem: jaxqp.solve(**problem, method=method))(problems)
    assert solutions.x.dtype == jnp.float32
    assert_optimal(problems, jax.device_get(solutions), costs, 1e-4)
    assert solutions.factorizations.sum() < solutions.iterations.sum()


@pytest.mark.parametrize(
    ("method", "options"),
    [(ModifiedNewton(), {"elastic": 0.5}), (QuasiNewton(update="U1"), {"smoothing": 1e-2})],
)
def test_gradients_match_finite_differences(method, options):
    problem = checks.member(checks.random_batch(1, 4, 8, 1), 0)

    @jax.jit
    @jax.value_and_grad
    def loss(problem):
        solution = jaxqp.solve(**problem, method=method, atol=1e-11, rtol=0, **options)
        return jnp.where(solution.solved, jnp.sin(solution.x).sum(), jnp.nan)

    gradient, rng = loss(problem)[1], np.random.default_rng(0)
    for name, value in problem.items():
        change = 1e-5 * rng.normal(size=value.shape)
        up, down = (loss(problem | {name: value + sign * change})[0] for sign in (1, -1))
        assert (up - down) / 2 == pytest.approx(
            np.vdot(gradient[name], change), rel=1e-4, abs=1e-10
        )


def sparse_problem(n=300):
    rng = np.random.default_rng(2)

    def banded(rows):
        bands = list(rng.normal(size=(3, rows)))
        return scipy.sparse.diags_array(bands, offsets=[0, 1, 7], shape=(rows, n))

    root, G, A, x = banded(n - 10), banded(n // 2), banded(n // 10), rng.uniform(-1, 1, n)
    problem = {"P": root.T @ root, "q": rng.normal(size=n), "A": A, "b": A @ x, "lb": -1, "ub": 1}
    return problem | {"G": G, "h": G @ x + 0.1}


def reuse_runs(solution):
    """The lengths of the runs of steps that did not factor."""
    return np.diff(np.flatnonzero(solution.history.factored)) - 1


def test_a_stall_raises_the_rank_before_it_refactors():
    problem = sparse_problem()
    method = ModifiedNewton(rank=1, max_rank=8, heuristic="H2", reuse=30, refinements=0)
    solution = jax.device_get(jaxqp.solve(**problem, method=method, history=True))
    assert solution.solved and checks.passes(problem, solution, 1e-8, 1e-8)
    ranks = solution.history.inner[: solution.iterations + 1]
    assert set(ranks) == {0, 1, 2, 4, 8}
    assert ((ranks[1:] >= ranks[:-1]) | solution.history.factored[1 : len(ranks)]).all()


def test_gentle_steps_lower_mu_little_and_the_memory_bounds_their_runs():
    problem = sparse_problem()
    never = {"mu_ratio": None, "step_sum": None}
    method = QuasiNewton(update="U3", reuse=2, gentle=True, correctors=2, **never)
    solution = jax.device_get(jaxqp.solve(**problem, method=method, history=True))
    assert solution.solved and checks.passes(problem, solution, 1e-8, 1e-8)
    assert reuse_runs(solution).max() == 2
    steps, mu = np.flatnonzero(solution.history.updated), solution.history.mu
    assert np.median(mu[steps] / mu[steps - 1]) == pytest.approx(0.9, abs=0.05)


def test_the_published_quasi_newton_method_corrects_only_the_steps_that_do_not_factor():
    problem, published = sparse_problem(), QuasiNewton.published()
    ours, never = (
        jax.device_get(jaxqp.solve(**problem, method=method, history=True))
        for method in (published, dataclasses.replace(published, quasi_correctors=0))
    )
    assert ours.solved and checks.passes(problem, ours, 1e-8, 1e-8)
    first = np.argmax(ours.history.updated)
    np.testing.assert_allclose(ours.history.mu[:first], never.history.mu[:first], rtol=1e-12)
    assert first > 1 and ours.iterations < never.iterations


def test_published_variants_equal_their_spelled_out_settings():
    plain = {"step_sum": None, "rescale": False}
    assert ModifiedNewton.published() == ModifiedNewton(
        barrier=1.0, barrier_tolerance=1e-6, budget=0.5, mu_ratio=None, **plain
    )
    assert QuasiNewton.published(correctors=5) == QuasiNewton(
        reuse=5, mu_ratio=0.99, correctors=5, quasi_correctors=5, refinements=0, **plain
    )
    assert jaxqp.NewtonKKT.published(barrier=False) == jaxqp.NewtonKKT(
        barrier=False, published=True
    )
    assert jaxqp.NewtonKKT().published is False


def test_the_basic_loop_gives_the_published_counts(data):
    """QAFIRO in Table 3 of Ek and Forsgren: 3 factorizations and 34 iterations with H1."""
    method = ModifiedNewton.published()
    problem = jaxqp.read_problem(data / "maros_meszaros" / "QAFIRO.mat")
    solution = jaxqp.solve_problem(problem, method=method, atol=1e-4, rtol=0, history=True)
    assert solution.solved and checks.passes(problem, solution, 1e-4, 0)
    factored = np.asarray(solution.history.factored)[: int(solution.iterations) + 1]
    counted = factored[np.argmin(factored) - 1 :]
    assert counted.sum() == 3
    assert len(counted) == pytest.approx(34, rel=0.25)
    assert set(reuse_runs(solution)) == {0, 13}  # 51 inequalities, so l = 51 / 4


@pytest.mark.parametrize(
    ("kind", "settings", "error", "words"),
    [
        (ModifiedNewton, {"rank": -1}, ValueError, "rank must be at least 0"),
        (ModifiedNewton, {"rank": 2.0}, TypeError, "rank must be an integer"),
        (ModifiedNewton, {"rank": 4, "max_rank": 2}, ValueError, "max_rank must be at least 4"),
        (ModifiedNewton, {"heuristic": "h1"}, ValueError, "heuristic must be one of"),
        (ModifiedNewton, {"budget": 0.5, "rank": 0}, ValueError, "budget needs a rank"),
        (ModifiedNewton, {"barrier": np.nan}, ValueError, r"barrier must be in \(0, inf\)"),
        (ModifiedNewton, {"barrier_tolerance": 1e-6}, ValueError, "without barrier"),
        (QuasiNewton, {"update": "U4"}, ValueError, "update must be one of"),
        (QuasiNewton, {"mu_ratio": 1.5}, ValueError, r"mu_ratio must be in \(0, 1]"),
        (QuasiNewton, {"step_sum": "1"}, TypeError, "step_sum must be a number"),
        (QuasiNewton, {"gentle": 1}, TypeError, "gentle must be True or False"),
    ],
)
def test_bad_settings_are_named(kind, settings, error, words):
    with pytest.raises(error, match=words):
        kind(**settings)
