"""Many kinds of model as layers, against CVXPY's own solve with Clarabel."""

import jax
import numpy as np
import pytest
from scipy import sparse

from jaxqp import Gram, SparseMatrix

cp = pytest.importorskip("cvxpy")

from jaxqp.ecosystem.cvxpy import CvxpyLayer  # noqa: E402
from jaxqp.ecosystem.cvxpy import layer as layer_module  # noqa: E402

pytestmark = [
    pytest.mark.filterwarnings("ignore:(Reading from|Writing to) a sparse CVXPY expression"),
    pytest.mark.filterwarnings("ignore:The problem has an expression with dimension greater"),
]
TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}


def parameter(value, **attributes):
    return cp.Parameter(np.shape(value), value=value, **attributes)


def lasso(rng):
    x, F, g = cp.Variable(4), parameter(rng.normal(size=(7, 4))), parameter(rng.normal(size=7))
    weight, ridge = parameter(0.7, nonneg=True), parameter(0.3, pos=True)
    cost = cp.sum_squares(F @ x - g) + weight * cp.norm1(x) + ridge * cp.sum_squares(x - 1)
    return cp.Problem(cp.Minimize(cost + 3))


def portfolio(rng):
    w, root = cp.Variable(5, nonneg=True), rng.normal(size=(5, 5))
    covariance, returns = parameter(root @ root.T, PSD=True), parameter(rng.normal(size=5))
    reward = returns @ w - cp.quad_form(w, covariance) + returns[0]
    return cp.Problem(cp.Maximize(reward), [cp.sum(w) == 1, 2 * w <= parameter(0.7)])


def linear_program(rng):
    lower = parameter(-rng.uniform(1, 2, 4))
    x, G = cp.Variable(4, bounds=[-2, 3]), parameter(rng.normal(size=(3, 4)))
    copy = cp.Variable(4, bounds=[lower, None])
    constraints = [G @ x <= 1, G @ x >= -2, x[:2] <= [1, np.inf], cp.NonNeg(x[3] + 0.5)]
    constraints += [copy == x, x[2] <= cp.exp(0.5)]  # a constant needs no cone
    return cp.Problem(cp.Minimize(parameter(rng.normal(size=4)) @ x), constraints)


def structured_variables(rng):
    S, D = cp.Variable((3, 3), symmetric=True), cp.Variable((3, 3), diag=True)
    T = cp.Variable((2, 3), sparsity=([0, 0, 1], [0, 2, 1]))
    B, N = cp.Variable((2, 3), bounds=[-rng.uniform(0, 1, (2, 3)), 0.2]), cp.Variable(nonpos=True)
    C = cp.Variable((2, 3, 2))
    cost = sum(cp.sum_squares(X - parameter(rng.normal(size=X.shape))) for X in (S, D, T, B, N, C))
    return cp.Problem(cp.Minimize(cost), [S[:2] + T <= rng.normal(size=(2, 3)), cp.trace(D) == 1])


def structured_parameters(rng):
    M = rng.normal(size=(3, 3))
    S, D = parameter(M + M.T, symmetric=True), parameter(np.diag([1.0, -2, 3]), diag=True)
    T = cp.Parameter((2, 3), sparsity=([0, 1, 1], [2, 0, 1]))
    T.value_sparse = sparse.coo_array(([1.0, 2, -3], T.sparse_idx), (2, 3))
    X, target = cp.Variable((3, 2)), parameter(rng.normal(size=(3, 2)), bounds=[-9, 9])
    cost = cp.sum_squares(S @ X - target) + cp.sum_squares(D @ X)
    return cp.Problem(cp.Minimize(cost), [rng.normal(size=(2, 2)) - T @ X == 0])


def complex_numbers(rng):
    def draw(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    z, H, M = cp.Variable(2, complex=True), cp.Variable((2, 2), hermitian=True), draw(2, 2)
    F, K = parameter(draw(3, 2), complex=True), parameter(M + M.conj().T, hermitian=True)
    residual = cp.hstack([F @ z - draw(3), cp.vec(H - K - M, order="F")])
    cost = cp.sum_squares(cp.real(residual)) + cp.sum_squares(cp.imag(residual))
    return cp.Problem(cp.Minimize(cost), [cp.real(z) >= 0.1])


def piecewise(rng):
    x, g = cp.Variable(3), parameter(3 * rng.normal(size=6))
    F = rng.normal(size=(6, 3))
    cost = cp.sum(cp.huber(F @ x - g)) + 0.1 * cp.max(x) + cp.quad_over_lin(x - 1, 5)
    return cp.Problem(cp.Minimize(cost), [cp.norm_inf(x) <= parameter(0.4)])


def control(rng, horizon=8, learned=False):
    A, B = np.array([[1, 0.3], [0, 1]]), np.array([[0], [0.3]])
    x, u = cp.Variable((2, horizon + 1)), cp.Variable((1, horizon))
    dynamics = x[:, 1:] == (parameter(A) if learned else A) @ x[:, :-1] + parameter(B) @ u
    constraints = [x[:, 0] == parameter([1.0, -0.1]), dynamics, x[1, -1] == 0]
    constraints += [x[0] <= 2.5, x[0] >= -1, x[1, 1:] >= -0.45]
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u)), constraints)


def learned_control(rng):
    return control(rng, learned=True)


def unstable_control(rng):
    """Its states grow as 2ᵗ both forward and backward in time."""
    A, B = np.array([[1.25, 0.75], [0.75, 1.25]]), np.array([[0], [1.0]])
    x, u = cp.Variable((2, 41)), cp.Variable((1, 40))
    constraints = [x[:, 0] == parameter([1.0, -0.1]), x[:, 1:] == A @ x[:, :-1] + parameter(B) @ u]
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u)), constraints)


def smoothing(rng, n=200):
    x, weights = cp.Variable(n), parameter(rng.uniform(1, 2, n - 1))
    cost = cp.sum_squares(x - parameter(rng.normal(size=n)))
    return cp.Problem(cp.Minimize(cost + cp.sum_squares(cp.multiply(weights, cp.diff(x)))))


def factor_model(rng, n=400):
    w, F = cp.Variable(n, nonneg=True), parameter(rng.normal(size=(2, n)))
    cost = cp.sum_squares(F @ w) + cp.sum_squares(w - rng.normal(size=n))
    return cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1])


def least_squares(rng, n=40):
    x, F, g = cp.Variable(n, nonneg=True), rng.normal(size=(3, n)), parameter(rng.normal(size=3))
    cost = 3 * cp.sum_squares(F @ x - g) + parameter(0.5, pos=True) * cp.sum_squares(x)
    return cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1])


def projection(rng, n=12):
    x = cp.Variable(n, nonneg=True)
    cost = cp.sum_squares(cp.multiply(rng.uniform(1, 2, n), x) - parameter(rng.normal(size=n)))
    return cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1])


def determined(rng):
    x, empty = cp.Variable(2), cp.Variable(0)
    cost = cp.sum_squares(x) + cp.sum(empty)
    return cp.Problem(cp.Minimize(cost), [x == parameter([1.0, 2.0]), empty >= 0])


def without_parameters(rng):
    x = cp.Variable()
    return cp.Problem(cp.Minimize(cp.square(x - 2)))


def random_model(rng):
    """Sparse equalities and repeated inequalities, which hold at a point drawn first."""
    n = rng.integers(4, 12)
    x, point = cp.Variable(n), rng.normal(size=n)

    def maybe(value):
        return parameter(value) if rng.random() < 0.4 else value

    def rows(count):
        return rng.normal(size=(count, n)) * (rng.random((count, n)) < 0.3)

    A = np.triu(rows(n // 2), 1) + np.eye(n // 2, n)
    G, F = rows(3), rows(5)
    constraints = [maybe(A[:1]) @ x == A[:1] @ point, A[1:] @ x == maybe(A[1:] @ point)]
    for M in maybe(G), maybe(G), -G, np.eye(n)[::2], -2 * np.eye(n)[::3], 3 * np.eye(n)[:2]:
        value = M.value if isinstance(M, cp.Parameter) else M
        constraints.append(M @ x <= maybe(value @ point + rng.uniform(0.1, 1, len(value))))
    cost = cp.sum_squares(maybe(F) @ x - 1) + cp.sum_squares(x - maybe(3 * rng.normal(size=n)))
    return cp.Problem(cp.Minimize(cost), constraints)


@pytest.fixture
def given(monkeypatch):
    """Collects the problems that jaxqp is given."""
    problems, solve = [], layer_module.solve_problem

    def record(problem, **options):
        problems.append(problem)
        return solve(problem, **options)

    monkeypatch.setattr(layer_module, "solve_problem", record)
    return problems


def values_of(problem, dtype=float):
    values = [p.value_sparse if p.sparse_idx else p.value for p in problem.parameters()]
    values = [v if sparse.issparse(v) else np.asarray(v) for v in values]
    return [v if np.iscomplexobj(v) else v.astype(dtype) for v in values]


def check(problem, dtype=np.float64, tolerance=1e-6):
    duals = [constraint.dual_variables[0] for constraint in problem.constraints]
    layer = CvxpyLayer(problem, problem.parameters(), problem.variables() + duals)
    result = layer.solve(*values_of(problem, dtype))
    objective = problem.solve(**TIGHT)
    assert problem.status == cp.OPTIMAL
    assert np.isclose(result.objective, objective, rtol=tolerance, atol=tolerance)
    for found, variable in zip(result.variables, problem.variables() + duals, strict=True):
        assert found.shape == variable.shape and found.real.dtype == dtype
        expected = variable.value.toarray() if sparse.issparse(variable.value) else variable.value
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(
    "model",
    [
        linear_program,
        structured_variables,
        structured_parameters,
        complex_numbers,
        piecewise,
        learned_control,
        determined,
        without_parameters,
    ],
)
def test_variables_duals_and_objective(model):
    check(model(np.random.default_rng(0)))


@pytest.mark.parametrize("seed", range(4))
def test_random_models(seed):
    check(random_model(np.random.default_rng(seed)))


@pytest.mark.parametrize(
    ("model", "variables", "equalities", "rows", "form"),
    [
        (lasso, 4 + 4, 0, 8, "sparse"),  # only the 1-norm keeps its auxiliary variables
        (portfolio, 5, 1, 0, "dense"),
        (control, 8 + 2, 3, 15, "dense"),  # the inputs, and the states at one time
        (unstable_control, 80 + 40, 80, 0, "sparse"),  # only the last states are substituted
        (smoothing, 200, 0, 0, "sparse"),
        (factor_model, 400, 1, 0, "Gram"),
        (least_squares, 40, 1, 0, "Gram"),
        (projection, 12, 1, 0, "diagonal"),
    ],
)
def test_the_form_that_jaxqp_is_given(model, variables, equalities, rows, form, given):
    check(model(np.random.default_rng(0)))
    (problem,) = given
    counts = [0 if M is None else M.shape[0] for M in (problem.q, problem.A, problem.G)]
    assert counts == [variables, equalities, rows]
    named = {Gram: "Gram", SparseMatrix: "sparse"}.get(type(problem.P))
    assert form == (named or {1: "diagonal", 2: "dense"}[problem.P.ndim])


@pytest.mark.parametrize(("model", "is_gram"), [(factor_model, True), (least_squares, False)])
def test_float32_takes_a_gram_only_if_its_rows_have_no_offset(model, is_gram, given):
    problem = model(np.random.default_rng(0))
    layer = CvxpyLayer(problem, problem.parameters(), problem.variables())
    jax.eval_shape(layer, *values_of(problem, np.float32))
    assert isinstance(given[0].P, Gram) == is_gram


@pytest.mark.parametrize(("spread", "variables"), [(1.0, 2), (1e-2, 2 + 3)])
def test_float32_forms_normal_equations_only_if_they_are_well_conditioned(spread, variables, given):
    F, x = 1 + spread * np.array([[1.0, -1], [0, 2], [-2, 0]]), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(F @ x - parameter(F @ [1, 2]))))
    check(problem, np.float32, 1e-3)
    assert given[0].q.size == variables
