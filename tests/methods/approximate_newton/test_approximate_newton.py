import checks
import jax
import numpy as np
import pytest
import scipy.sparse

import jaxqp
from jaxqp import ApproximateNewton, Status

N, INF = 80, np.inf


def box_qp(P, q, lb, ub):
    lb, ub = (np.broadcast_to(np.asarray(limit, float), q.shape) for limit in (lb, ub))
    return {"P": P, "q": q, "lb": lb, "ub": ub}


def awkward_problems(seed, n=N):
    rng = np.random.default_rng(seed)
    M, U, q = rng.normal(size=(n, n)) / n**0.5, rng.uniform(size=(n, n)), rng.normal(size=n)
    P, low_rank, units = M @ M.T, M[:, ::4] @ M[:, ::4].T, 10 ** rng.uniform(-4, 4, n)
    side, kind = rng.choice([-1, 0, 1], n), rng.integers(0, 5, n)
    x = np.where(side == 0, rng.uniform(-1, 1, n), side)
    mixed = np.choose(kind, [-INF, 0, -1, 0.3, -INF]), np.choose(kind, [INF, INF, 1, 0.3, 0])
    return {
        "ill conditioned": box_qp(P, 0.02 * q, -1, 1),
        "strongly coupled": box_qp(U.T @ U, -U.T @ rng.uniform(size=n), 0, INF),
        "singular": box_qp(low_rank, q, -1, 1),
        "linear": box_qp(0 * P, q, -1, 2),
        "badly scaled": box_qp(P * units * units[:, None], q * units, -1 / units, 1 / units),
        "tiny cost": box_qp(1e-9 * P, 1e-9 * q, -1, 1),
        "far bounds": box_qp(P + 0.01 * np.eye(n), q, -1e8, 1e8),
        "no bounds": box_qp(P + 0.01 * np.eye(n), q, -INF, INF),
        "degenerate": box_qp(P, -P @ x - side * (rng.uniform(size=n) < 0.5), -1, 1),
        "fixed, free and one-sided": box_qp(P, q, *mixed),
        "narrow": box_qp(P, q, 1, 1 + 1e-7),
    }


def solve(problem, **settings):
    return jaxqp.solve(**problem, method=ApproximateNewton(**settings), history=True)


def taken(solution, field):
    return np.asarray(getattr(solution.history, field))[1 : int(solution.iterations) + 1]


def torsion(side=12):
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    edge = np.minimum(np.arange(1, side + 1), np.arange(side, 0, -1)) / (side + 1)
    distance = np.minimum.outer(edge, edge).ravel()
    q = np.full(side**2, -20 / (side + 1) ** 2)
    return box_qp(scipy.sparse.kronsum(line, line), q, -distance, distance)


@pytest.mark.parametrize("name", awkward_problems(0))
def test_awkward_problems_are_solved(name):
    for seed in range(5):
        problem = awkward_problems(seed)[name]
        solution = solve(problem)
        assert solution.solved and checks.passes(problem, solution, 1e-8, 1e-8)


@pytest.mark.both_routes
def test_systems_shrink_to_the_free_variables():
    rng = np.random.default_rng(0)
    M = rng.normal(size=(N, N)) / N**0.5
    P, side = M @ M.T + 0.1 * np.eye(N), np.tile([-1, 0, 1, 1], N // 4)
    x = np.where(side == 0, rng.uniform(-0.8, 0.8, N), side)
    solution = solve(box_qp(P, -P @ x - side * rng.uniform(0.2, 1, N), -1, 1))
    np.testing.assert_allclose(solution.x, x, atol=1e-8)
    inner, factored = taken(solution, "inner"), taken(solution, "factored")
    sizes = inner[~taken(solution, "finishing")]
    # The crossover comes as soon as a guess repeats, so a variable or two may be in doubt.
    assert sizes.max() <= N // 2 and N // 4 <= sizes[-1] <= N // 4 + 2
    assert int(solution.inner_iterations) == inner.sum()
    assert int(solution.factorizations) == factored.sum() == np.count_nonzero(sizes) + 1


def test_problems_with_no_solution_get_their_status():
    linear = awkward_problems(0)["linear"]
    unbounded = linear | {"ub": np.full(N, INF)}
    solution = solve(unbounded)
    assert solution.status == Status.DUAL_INFEASIBLE
    assert checks.proves_unbounded(unbounded, solution, 1e-8)
    assert solve(linear | {"lb": np.full(N, 3.0)}).status == Status.PRIMAL_INFEASIBLE
    assert solve(linear | {"P": -np.eye(N)}).status == Status.NONCONVEX
    assert solve(linear | {"q": np.full(N, np.nan)}).status == Status.INVALID_DATA


def test_the_published_variant_gives_the_published_counts():
    """TORSIONE in Table 1 of Ek and Forsgren: the steps at each mu, and their mean size."""
    problem, method = torsion(72), ApproximateNewton.published()
    solution = jaxqp.solve(**problem, method=method, atol=1e-9, rtol=0, history=True)
    assert solution.solved and checks.passes(problem, solution, 1e-9, 0)
    powers, sizes = np.log10(taken(solution, "mu")).round(9), taken(solution, "inner")
    levels = [sizes[powers == power] for power in (1, 0, -2, -3, -5, -6, -8, -9, -10)]
    assert [len(level) for level in levels] == [1, 1, 2, 3, 3, 4, 3, 2, 2]
    assert [round(level.mean()) for level in levels] == [
        0,
        0,
        2564,
        4535,
        5171,
        2872,
        2379,
        984,
        976,
    ]


def test_newton_steps_take_over_from_a_stall():
    problem, patience = torsion(), 3
    solution = solve(problem, barrier=100.0, partial="complementarity", patience=patience)
    assert solution.solved and checks.passes(problem, solution, 1e-8, 1e-8)
    mu, sizes = taken(solution, "mu"), taken(solution, "inner")
    levels = [sizes[mu == value] for value in np.unique(mu[mu < 100])]
    stalled = [level for level in levels if len(level) > patience]
    assert any(level[0] < 144 for level in stalled)
    assert all((level[patience:] == 144).all() for level in stalled)


@pytest.mark.parametrize("step", ["intermediate", "higher_order"])
def test_newton_like_variants_solve_a_batch_with_and_without_smoothing(step):
    problems = list(awkward_problems(0, n=8).values())
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    method = ApproximateNewton(step=step, inactive_multipliers="partial")
    solve_all = jax.vmap(lambda p, kappa: jaxqp.solve(**p, method=method, smoothing=kappa))
    solutions = solve_all(batch, np.zeros(len(problems)))
    assert solutions.solved.all()
    for index, problem in enumerate(problems):
        assert checks.passes(problem, checks.member(solutions, index), 1e-8, 1e-8)

    smoothed = checks.member(solve_all(batch, np.full(len(problems), 0.1)), 0)
    x, (P, q, lb, ub) = smoothed.x, problems[0].values()
    assert smoothed.solved
    np.testing.assert_allclose(P @ x + q, 0.1 / (x - lb) - 0.1 / (ub - x), atol=1e-7)


def test_an_operator_in_float32_with_one_bound_and_a_bad_guess():
    q = np.random.default_rng(0).normal(size=500).astype(np.float32)
    P = jaxqp.LinearOperator(lambda v: v + v.mean(), diagonal=np.ones(500, np.float32))
    method = ApproximateNewton(linear_solver="cg")
    solution = jaxqp.solve(P, q, lb=0, method=method, warm_start=1e3 * q)
    assert solution.solved and solution.x.dtype == np.float32 and solution.factorizations == 0
    assert checks.passes({"P": np.eye(500) + 1 / 500, "q": q, "lb": 0}, solution, 1e-5, 1e-5)


@pytest.mark.parametrize("rows", [{"G": [[1, 1]], "h": [1]}, {"A": [[1, 1]], "b": [1]}])
def test_general_constraints_are_refused(rows):
    with pytest.raises(ValueError, match="takes only the bounds lb and ub"):
        jaxqp.solve(np.eye(2), [1, 1], lb=0, method=ApproximateNewton(), **rows)


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("step", "exact", ValueError),
        ("partial", None, ValueError),
        ("linear_solver", "lu", ValueError),
        ("exponent", 1.5, ValueError),
        ("barrier", float("nan"), ValueError),
        ("barrier", "100", TypeError),
        ("patience", 0, ValueError),
    ],
)
def test_bad_settings_are_named(name, value, error):
    with pytest.raises(error, match=name):
        ApproximateNewton(**{name: value})
