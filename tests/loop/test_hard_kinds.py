"""Kinds of problem on which a small residual does not mean a right answer, at the default settings.

Each answer is planted or known in closed form, and the data is exact in its type unless noted.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import padded
import pytest
from checks import member, proves_infeasible, proves_unbounded
from invariants import matvec, vecmat
from padded import BATCH

import jaxqp
from jaxqp import Status

pytestmark = pytest.mark.both_routes

INF = np.inf


@pytest.fixture(params=[np.float64, np.float32])
def dtype(request):
    return request.param


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def whole(rng, least, most, *shape):
    return rng.integers(least, most + 1, (BATCH, *shape)).astype(float)


def definite(rng, n):
    root = whole(rng, -2, 2, n, n)
    return root.mT @ root + np.eye(n)[None]


def assert_solves(problem, dtype, x, tolerance):
    solution = padded.solve(problem, dtype)
    np.testing.assert_array_equal(solution.status, Status.SOLVED)
    np.testing.assert_allclose(solution.x, np.broadcast_to(x, solution.x.shape), 0, tolerance)
    return solution


# A large number that should not matter


@pytest.mark.parametrize("slope", [1, 2.0**-7])
def test_a_gentle_slope_along_a_ray_is_unbounded(rng, slope, dtype):
    ray = np.hstack([whole(rng, -3, 3, 4), np.ones((BATCH, 1))])
    F, G, q = whole(rng, -3, 3, 4, 5), whole(rng, -3, 3, 6, 5), whole(rng, -4, 4, 5)
    F[..., -1] -= matvec(F, ray)
    q[:, -1] -= np.vecdot(q, ray) + slope
    G *= np.where(matvec(G, ray) > 0, -1, 1)[..., None]
    problem = {"P": F.mT @ F, "q": q, "G": G, "h": whole(rng, 0, 3, 6)}
    solution = padded.solve(problem, dtype)
    np.testing.assert_array_equal(solution.status, Status.DUAL_INFEASIBLE)
    assert all(proves_unbounded(member(problem, k), solution[k], 1e-5) for k in range(BATCH))


@pytest.mark.parametrize(("dtype", "distance"), [(np.float64, 1e6), (np.float32, 2.0**12)])
def test_a_projection_far_from_the_origin(rng, dtype, distance):
    G, x = whole(rng, -3, 3, 20, 10), distance + whole(rng, -8, 8, 10) / 4
    z = whole(rng, 1, 4, 20) / 4 * (rng.random((BATCH, 20)) < 0.25)
    h = matvec(G, x) + (z == 0) * whole(rng, 1, 4, 20) / 4
    assert_solves({"P": np.eye(10), "q": -x - vecmat(z, G), "G": G, "h": h}, dtype, x, 1e-7)


def test_a_short_step_beside_large_multipliers(rng, dtype):
    """As in the last iterations of SQP, where the active row carries nearly all of q."""
    P, G, x = definite(rng, 4), whole(rng, 1, 3, 2, 4), whole(rng, -3, 3, 4) * 2.0**-20
    problem = {"P": P, "q": -matvec(P, x) - 2 * G[:, 0], "G": G, "lb": -10, "ub": 10}
    assert_solves(problem | {"h": matvec(G, x) + np.array([[0, 1]])}, dtype, x, 1e-12)


def test_a_constant_added_to_every_cost_on_the_simplex(rng, dtype):
    P, x = definite(rng, 6), rng.multinomial(4, np.full(6, 1 / 6), BATCH) / 4
    q = (x == 0) * whole(rng, 1, 3, 6) - matvec(P, x) + 2.0**20
    solution = assert_solves(
        {"P": P, "q": q, "A": np.ones((1, 6)), "b": 1, "lb": 0}, dtype, x, 1e-7
    )
    assert not solution.x[x == 0].any()


@pytest.mark.parametrize("forbidding", [1e9, 1e30])
def test_an_assignment_with_forbidding_costs(rng, forbidding, dtype):
    costs = 2.0 ** rng.permuted(np.tile(np.arange(9), (BATCH, 1)), axis=1)  # no two sums are equal
    costs[(rng.random((BATCH, 9)) < 0.4) & (np.eye(3).ravel() == 0)[None]] = forbidding
    matchings = np.array([np.eye(3)[list(to)].ravel() for to in itertools.permutations(range(3))])
    A = np.vstack([np.repeat(np.eye(3), 3, axis=1), np.tile(np.eye(3), 3)])
    best = matchings[(costs @ matchings.T).argmin(axis=1)]
    assert_solves({"q": costs, "A": A, "b": 1, "lb": 0}, dtype, best, 1e-9)


@pytest.mark.parametrize("size", [1e6, 1e12])
def test_a_large_variable_that_nothing_couples_to(rng, size, dtype):
    P, x = definite(rng, 6), whole(rng, -2, 2, 6) / 2
    P[:, 0], P[:, :, 0], x[:, 0] = np.eye(6)[:1], np.eye(6)[:1], dtype(size)
    limit = np.r_[INF, np.ones(5)]
    q = -matvec(P, x) - x * (abs(x) == 1) / 4
    solution = padded.solve({"P": P, "q": q, "lb": -limit, "ub": limit}, dtype)
    np.testing.assert_array_equal(solution.status, Status.SOLVED)
    np.testing.assert_allclose(solution.x, x, 1e-14, 1e-9)


# Curvature that is faint or missing


@pytest.mark.parametrize(
    ("dtype", "damping", "tolerance"), [(np.float64, 2.0**-40, 2e-3), (np.float32, 2.0**-21, 1e-6)]
)
def test_faint_damping_chooses_the_shortest_step(rng, dtype, damping, tolerance):
    """In float64, the rounding of Px over the damping is about 5e-4."""
    J = np.concatenate([np.tile(np.eye(3), (BATCH, 1, 1)), whole(rng, -4, 4, 3, 4) / 4], axis=2)
    error = whole(rng, -4, 4, 3) / 4
    x = vecmat(matvec(np.linalg.inv(J @ J.mT + damping * np.eye(3)[None]), error), J)
    problem = {"P": J.mT @ J + damping * np.eye(7)[None], "q": -vecmat(error, J)}
    limits = {"lb": np.floor(x) - whole(rng, 1, 4, 7), "ub": np.ceil(x) + whole(rng, 1, 4, 7)}
    assert_solves(problem | limits, dtype, x, tolerance)


@pytest.mark.parametrize("limit", [2.0**13, 2.0**20])
def test_a_singular_cost_in_a_wide_box(rng, limit, dtype):
    """Five variables go to their bounds, and the others follow them along the null space of P."""
    mixing = np.triu(whole(rng, -1, 1, 5, 5), 1) + 2 * np.eye(5)[None]
    coupling, signs = whole(rng, -1, 1, 5, 5) / 8, rng.choice([-1, 1], (BATCH, 5))
    F = mixing @ np.concatenate([np.tile(np.eye(5), (BATCH, 1, 1)), coupling], axis=2)
    x = np.hstack([whole(rng, -2, 2, 5) - limit * matvec(coupling, signs), limit * signs])
    q = -matvec(F.mT @ F, x) - np.hstack([0 * signs, signs * whole(rng, 1, 4, 5)])
    assert_solves({"P": F.mT @ F, "q": q, "lb": -limit, "ub": limit}, dtype, x, 1e-12 * limit)


def test_the_shortest_mixture_of_vectors_around_the_origin(rng, dtype):
    """The optimum is zero, and P is rounded, so that the length is known to the root of that."""
    vectors = rng.normal(size=(BATCH, 10, 3))
    vectors -= vecmat(rng.dirichlet(np.ones(10), BATCH), vectors)[:, None]
    problem = {"P": vectors @ vectors.mT, "q": np.zeros(10), "A": np.ones((1, 10)), "b": 1, "lb": 0}
    solution, eps = padded.solve(problem, dtype), np.finfo(dtype).eps
    np.testing.assert_array_equal(solution.status, Status.SOLVED)
    np.testing.assert_allclose(solution.x.sum(axis=1), 1, 100 * eps)
    assert solution.x.min() >= 0 and abs(vecmat(solution.x, vectors)).max() < 4 * eps**0.5


def test_a_cost_that_is_convex_only_along_the_equalities(rng, dtype):
    A, x = whole(rng, -2, 2, 2, 5), whole(rng, -4, 4, 5) / 4
    A[:, :, :2] = np.eye(2)
    P = definite(rng, 5) - 32 * A.mT @ A
    q = -matvec(P, x) - vecmat(whole(rng, -3, 3, 2), A)
    assert (np.linalg.eigvalsh(P)[:, 0] < -1).all()
    assert_solves({"P": P, "q": q, "A": A, "b": matvec(A, x), "ub": 5}, dtype, x, 1e-9)
    one_row = {"P": P, "q": q, "A": A[:, :1], "b": matvec(A, x)[:, :1], "ub": 5}
    along = np.linalg.svd(A[:, :1])[2][:, 1:]
    saddles = np.linalg.eigvalsh(along @ P @ along.mT)[:, 0] < -1
    assert saddles.any()
    np.testing.assert_array_equal(padded.solve(one_row, dtype).status[saddles], Status.NONCONVEX)


def test_a_cost_that_is_semidefinite_to_the_rounding_of_bfloat16(rng):
    narrow = jnp.bfloat16
    F, q = rng.normal(size=(BATCH, 4, 12)), rng.normal(size=(BATCH, 12)).astype(np.float32)
    P = (F.mT @ F).astype(narrow)
    solution = jax.device_get(jaxqp.solve(P, q.astype(narrow), lb=-1, ub=1))
    np.testing.assert_array_equal(solution.status, Status.SOLVED)
    # By convexity, the cost is within this much of its least value in the box.
    gradient = matvec(F.mT @ F, solution.x) + q
    excess = np.vecdot(gradient, solution.x) + abs(gradient).sum(axis=1)
    assert (excess <= float(jnp.finfo(narrow).eps) * abs(F.mT @ F).sum(axis=(1, 2))).all()


# Degenerate active sets

PLANE, TARGET = {"P": np.eye(2)}, {"P": np.eye(2), "q": [-3, -3]}
ANGLES = np.array([[k, 8 - k] for k in range(9)])
DEGENERATE = {
    "repeated rows": (TARGET | {"G": [[1, 1]] * 20, "h": 2}, [1, 1]),
    "multiples of a row": (TARGET | {"G": [[1, 1], [2, 2], [3, 3]], "h": [2, 4, 6]}, [1, 1]),
    "a bound repeated as a row": (TARGET | {"G": np.eye(2), "h": 1, "ub": 1}, [1, 1]),
    "an equality repeated as rows": (
        TARGET | {"A": [[1, 1], [2, 2]], "b": [2, 4], "G": [[1, 1], [-1, -1]], "h": [2, -2]},
        [1, 1],
    ),
    "more equalities than variables": (TARGET | {"A": ANGLES[:6], "b": 8}, [1, 1]),
    "many rows through a vertex": (TARGET | {"G": ANGLES, "h": 8}, [1, 1]),
    "many rows through the vertex of an LP": ({"q": [-1, -1], "G": ANGLES, "h": 8}, [1, 1]),
    "rows that are violated alike": (
        {"P": np.eye(6), "q": -np.ones(6), "G": 1 - np.eye(6), "h": 0},
        np.zeros(6),
    ),
    "equal limits": (
        TARGET | {"G": [[1, -1], [2, -2]], "h": [1, 2], "h_lower": [1, 2]},
        [3.5, 2.5],
    ),
    "equal bounds on an equality": (TARGET | {"A": [[1, 1]], "b": 2, "lb": 1, "ub": 1}, [1, 1]),
    "one point between rows": (TARGET | {"G": [[1, 0], [0, 1], [-1, -1]], "h": [1, 1, -2]}, [1, 1]),
    "one point at a corner": (TARGET | {"A": [[1, 1]], "b": 0, "lb": 0}, [0, 0]),
    "one point and no cost": ({"q": [0, 0], "G": [[-1, -1]], "h": -2, "ub": 1}, [1, 1]),
    "the free minimum on its limits": (TARGET | {"G": ANGLES, "h": 24, "ub": 3}, [3, 3]),
    "an LP on which the simplex method cycles": (
        {
            "q": [-0.75, 20, -0.5, 6],
            "G": [[0.25, -8, -1, 9], [0.5, -12, -0.5, 3], [0, 0, 1, 0]],
            "h": [0, 0, 1],
            "lb": 0,
        },
        [1, 0, 1, 0],
    ),
}


@pytest.mark.parametrize("name", DEGENERATE)
def test_a_degenerate_solution_is_exact(name, dtype):
    problem, x = DEGENERATE[name]
    solution, eps = assert_solves(problem, dtype, x, 1e-13)[0], np.finfo(dtype).eps
    n, multipliers = len(x), np.r_[solution.y, solution.z, solution.z_box]
    rows = np.vstack([problem.get(matrix, np.zeros((0, n))) for matrix in "AG"] + [np.eye(n)])
    gradient = problem.get("P", np.zeros((n, n))) @ x + problem["q"]
    np.testing.assert_allclose(multipliers @ rows, -gradient, 0, 1000 * eps)
    assert abs(multipliers).max() < 100


def test_projections_onto_the_simplex_have_exact_zeros(rng, dtype):
    points = rng.normal(size=(BATCH, 10)).astype(dtype).astype(float)
    levels = (np.sort(points)[:, ::-1].cumsum(axis=1) - 1) / np.arange(1, 11)[None]
    x = np.maximum(points - levels.max(axis=1, keepdims=True), 0)
    problem = {"P": np.eye(10), "q": -points, "A": np.ones((1, 10)), "b": 1, "lb": 0}
    solution = assert_solves(problem, dtype, x, 100 * np.finfo(dtype).eps)
    np.testing.assert_array_equal(solution.x == 0, x == 0)
    np.testing.assert_array_equal(solution.z_box == 0, x != 0)


def test_a_conflict_is_confined_to_a_few_rows_and_leaves_x_within_its_bounds(rng, dtype):
    G, h = rng.normal(size=(BATCH, 20, 10)).astype(dtype), rng.uniform(0, 1, (BATCH, 20))
    G[:, 7], h[:, 7] = -G[:, 2], -h[:, 2] - 1
    problem = {"P": definite(rng, 10), "q": 30 * rng.normal(size=(BATCH, 10)), "G": G, "h": h}
    solution = padded.solve(problem | {"lb": -1, "ub": 1}, dtype)
    np.testing.assert_array_equal(solution.status, Status.PRIMAL_INFEASIBLE)
    for k in range(BATCH):
        assert proves_infeasible(member(problem, k) | {"lb": -1, "ub": 1}, solution[k], 1e-5)
    assert np.count_nonzero(np.hstack([solution.z, solution.z_box]), axis=1).max() <= 10 + 1
    assert abs(solution.x).max() <= 1


def test_a_seed_from_an_infeasible_solve_with_a_redundant_equality(rng):
    def solve(problem, start):
        return jaxqp.solve(**padded.pad(problem, np.float64), warm_start=start, keep_seed=True)

    for _ in range(8):
        P, A, G = definite(rng, 5), whole(rng, -3, 3, 3, 5), whole(rng, -3, 3, 4, 5)
        A[:, 2], x, z = A[:, 0] - A[:, 1], whole(rng, -1, 1, 5), whole(rng, 0, 1, 4)
        q = -matvec(P, x) - vecmat(z, G) - x * whole(rng, 0, 2, 5) - A[:, 0]
        problem = {"P": P, "q": q, "A": A, "b": matvec(A, x), "G": G, "lb": -1, "ub": 1}
        problem["h"] = matvec(G, x) + (1 - z) * whole(rng, 0, 2, 4)
        failed = solve(problem | {"h": problem["h"] - 3}, jaxqp.blank(solve, problem, None))
        assert np.mean(failed.status == Status.PRIMAL_INFEASIBLE) > 0.5
        solution = solve(problem, failed)
        np.testing.assert_array_equal(solution.status, Status.SOLVED)
        np.testing.assert_allclose(solution.x[:, :5], x, 0, 1e-9)
        assert abs(solution.y).max() < 1e6


#: A problem, the only side of a change that is feasible, and the changes of x and of the cost.
EDGES = {
    "a state that starts at its limit": (
        PLANE | {"q": [2, -1], "A": [[1, 0]], "b": 0, "lb": [0, -5]},
        ({"b": 1}, [1, 0], 2),
    ),
    "a state at its limit, pulled off it": (
        PLANE | {"q": [-2, -1], "A": [[1, 0]], "b": 0, "lb": [0, -5]},
        ({"b": 1}, [1, 0], -2),
    ),
    "a feedback gain at the limit of the state": (
        {
            "P": np.eye(3),
            "q": [0, 0, 0],
            "A": [[1, 0, 0], [-1, -1, 1]],
            "b": [1, 0],
            "ub": [1, 9, 9],
        },
        ({"b": [-1, 0]}, [-1, 0.5, -0.5], -1.5),
    ),
    "a foot that touches down and slides": (
        PLANE | {"q": [-2, -1], "G": [[1, -0.25], [-1, -0.25], [0, 1]], "h": 0},
        ({"h": [0, 0, 1]}, [0.25, 1], -1.5),
    ),
    "a foot that touches down and slides the other way": (
        PLANE | {"q": [2, -1], "G": [[1, -0.25], [-1, -0.25], [0, 1]], "h": 0},
        ({"h": [0, 0, 1]}, [-0.25, 1], -1.5),
    ),
    "a budget that rises from zero": (
        {"P": np.eye(3), "q": [-1, -3, -2], "G": [[1, 1, 1]], "h": 0, "lb": 0},
        ({"h": 1}, [0, 1, 0], -3),
    ),
    "a budget that must be spent": (
        {"P": np.eye(3), "q": [2, 3, 1], "A": [[1, 1, 1]], "b": 0, "lb": 0},
        ({"b": 1}, [0, 0, 1], 1),
    ),
}


@pytest.mark.parametrize("name", EDGES)
def test_at_the_edge_of_feasibility_the_derivative_is_that_of_the_feasible_side(name, dtype):
    problem, (change, dx, d_objective) = EDGES[name]
    solution, *found = padded.push(problem, dtype, **change)
    assert solution.solved.all()
    np.testing.assert_allclose(np.append(found[0][0], found[1][0]), [*dx, d_objective], 0, 1e-6)
