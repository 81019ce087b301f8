"""P as a number, a vector, None or a Gram, against planted solutions and finite differences."""

import re

import checks
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxqp
from jaxqp import Gram
from jaxqp.api.costs import known_diagonal
from jaxqp.backends import routes
from jaxqp.compiler import native
from jaxqp.kernels import library

WIDE, NARROW = 60, 6  # the low-rank back end takes the first, and the dense ones the second


def cost(form, n):
    """P in this form, and as a matrix."""
    rng = np.random.default_rng(0)
    F, diagonal = rng.normal(size=(3, n)), rng.uniform(1, 2, n)
    return {
        "none": (None, np.zeros((n, n))),
        "number": (2.5, 2.5 * np.eye(n)),
        "vector": (diagonal, np.diag(diagonal)),
        "gram": (Gram(F, diagonal), F.T @ F + np.diag(diagonal)),
        "singular": (Gram(F, 0 * diagonal), F.T @ F),
    }[form]


def planted(form, n):
    """The arguments of a problem, and its only solution: a vertex unless P is definite."""
    (P, matrix), rng = cost(form, n), np.random.default_rng(1)
    A, G = rng.normal(size=(1, n)), rng.normal(size=(2, n))
    free = np.arange(n) < (2 if form in ("none", "singular") else n // 2 + 1)
    x = np.where(free, rng.uniform(1, 2, n), 0)
    q = np.where(free, 0, rng.uniform(1, 2, n)) - matrix @ x - A[0] - G[0]
    return {"P": P, "q": q, "G": G, "h": G @ x + [0, 1], "A": A, "b": A @ x, "lb": 0.0}, x


@pytest.fixture
def packed(monkeypatch):
    """The back ends of the solves that are compiled during a test."""
    seen, pack = set(), routes.Route.pack
    monkeypatch.setattr(routes.Route, "pack", lambda r, *a: seen.add(r.backend) or pack(r, *a))
    return seen


@pytest.mark.parametrize(
    ("form", "n"),
    [(form, WIDE) for form in ("none", "number", "vector", "gram", "singular")]
    + [("number", NARROW), ("gram", NARROW)],
)
def test_planted_solutions(form, n):
    problem, x = planted(form, n)
    solution = jaxqp.solve(**problem)
    assert solution.solved and checks.passes(
        problem | {"P": cost(form, n)[1]}, solution, 1e-8, 1e-8
    )
    np.testing.assert_allclose(solution.x, x, atol=1e-7)


@pytest.mark.parametrize(
    "method",
    [jaxqp.ModifiedNewton(), jaxqp.QuasiNewton(), jaxqp.Krylov(), jaxqp.NewtonKKT()],
    ids=lambda method: type(method).__name__,
)
def test_other_methods(method):
    problem, x = planted("gram", WIDE)
    solution = jaxqp.solve(**problem | {"q": np.tile(problem["q"], (2, 1))}, method=method)
    assert solution.solved.all()
    np.testing.assert_allclose(solution.x, [x, x], atol=1e-6)


def test_the_method_for_bounds():
    (P, matrix), q = cost("gram", WIDE), np.linspace(-3, 3, WIDE)
    solution = jaxqp.solve(P, q, lb=0.0, method=jaxqp.ApproximateNewton())
    assert solution.solved and checks.passes({"P": matrix, "q": q, "lb": 0}, solution, 1e-8, 1e-8)


@pytest.mark.parametrize("form", ["vector", "gram"])
def test_a_few_sparse_rows(form):
    problem, x = planted(form, WIDE)
    solution = jaxqp.solve(**problem | {"G": scipy.sparse.csr_array(problem["G"])})
    np.testing.assert_allclose(solution.x, x, atol=1e-7)


@pytest.mark.parametrize("form", ["number", "gram"])
def test_many_sparse_rows(form):
    """x must not decrease, and the planted one has runs of equal entries."""
    P, matrix = cost(form, WIDE)
    G = scipy.sparse.eye_array(WIDE - 1, WIDE) - scipy.sparse.eye_array(WIDE - 1, WIDE, k=1)
    x = np.arange(WIDE) // 4 / 10
    solution = jaxqp.solve(P, -matrix @ x - G.T @ (G @ x == 0), G, 0.0)
    np.testing.assert_allclose(solution.x, x, atol=1e-7)


def test_a_negative_or_missing_number_is_a_status():
    problem, _ = planted("gram", WIDE)
    F, diagonal = problem.pop("P").F, np.ones(WIDE)
    assert jaxqp.solve(Gram(F, -diagonal), **problem).status == int(jaxqp.Status.NONCONVEX)
    for P in (Gram(np.where(F > 2, np.nan, F), diagonal), Gram(F, np.inf * diagonal)):
        assert jaxqp.solve(P, **problem).status == int(jaxqp.Status.INVALID_DATA)


@pytest.mark.parametrize(("form", "n"), [("number", WIDE), ("gram", WIDE), ("gram", NARROW)])
def test_derivatives_in_all_the_data(form, n):
    problem, rng = planted(form, n)[0], np.random.default_rng(2)
    change = jax.tree.map(lambda array: rng.normal(size=np.shape(array)), problem)
    slope = rng.normal(size=n)

    def loss(problem):
        solution = jaxqp.solve(**problem)
        return solution.x @ slope + solution.y[0] + solution.objective

    def moved(step):
        return jax.tree.map(lambda array, direction: array + step * direction, problem, change)

    expected = (loss(moved(1e-5)) - loss(moved(-1e-5))) / 2e-5
    both = jax.jit(lambda given: (jax.jvp(loss, (given,), (change,))[1], jax.grad(loss)(given)))
    forward, gradient = both(problem)
    reverse = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, change)))
    np.testing.assert_allclose([forward, reverse], expected, rtol=1e-6)


def test_without_the_kernels(monkeypatch, packed):
    monkeypatch.setattr(library, "available", lambda: False)
    problem, x = planted("gram", WIDE + 1)
    P = Gram(problem.pop("P").F, np.tile(cost("vector", WIDE + 1)[0], (2, 1)))
    np.testing.assert_allclose(jaxqp.solve(P, **problem).x, [x, x], atol=1e-7)
    assert packed == {routes.Backend.LOW_RANK_JAX}


@pytest.mark.parametrize("n", [WIDE, NARROW])
def test_the_arrays_of_a_gram_have_batch_axes_of_their_own(n):
    rng = np.random.default_rng(0)
    F, diagonal, q = rng.normal(size=(2, 1, 3, n)), rng.uniform(1, 2, (3, n)), rng.normal(size=n)
    P = F.mT @ F + diagonal[:, None] * np.eye(n)
    found = jaxqp.solve(Gram(F, diagonal), q[:, None]).x
    np.testing.assert_allclose(found, np.linalg.solve(P, -q), atol=1e-9)


def test_solve_batch_shares_one_array_of_a_gram():
    (P, matrix), q = cost("gram", NARROW), np.ones(NARROW)
    problems = jaxqp.Problem(Gram(P.F, P.diagonal + np.arange(3)[:, None]), q)
    expected = [np.linalg.solve(matrix + k * np.eye(NARROW), -q) for k in range(3)]
    np.testing.assert_allclose(jaxqp.solve_batch(problems, slice_size=2).x, expected, atol=1e-9)


def test_numbers_with_one_variable():
    found = jax.vmap(lambda P: jaxqp.solve(P, [-4.0]).x)(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(found, [[4], [2]])
    np.testing.assert_allclose(jaxqp.solve(2.0, [[-4.0], [-6.0]]).x, [[2], [3]])


def test_a_kept_seed():
    problem, x = planted("gram", WIDE)
    first = jaxqp.solve(**problem, keep_seed=True)
    again = jaxqp.solve(**problem, keep_seed=True, warm_start=first)
    assert again.solved and again.factorizations == 0
    np.testing.assert_allclose(again.x, x, atol=1e-7)


def test_float32_least_squares_keeps_its_digits():
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.normal(size=(rows, NARROW)))[0] for rows in (20, NARROW))
    F = np.float32(U * np.logspace(0, -4, NARROW) @ V)
    q = F.T @ F.sum(axis=1)
    with jax.enable_x64(False):
        solution = jaxqp.solve(Gram(F), q)
    assert solution.x.dtype == np.float32
    expected = np.linalg.solve(F.T.astype(float) @ F.astype(float), -q)
    np.testing.assert_allclose(solution.x, expected, rtol=1e-5)


@pytest.mark.parametrize("form", ["none", "known diagonal"])
def test_nothing_is_n_by_n(form):
    n = 2000
    P = None if form == "none" else np.eye(n)
    solve = jax.jit(lambda q, A: jaxqp.solve(P, q, A=A, b=1.0, lb=0.0).x)
    compiled = solve.lower(np.ones(n), np.ones((10, n))).compile()
    arenas = re.findall(r"arena_bytes = (\d+)", compiled.as_text())
    assert arenas or not native.available()
    assert compiled.memory_analysis().temp_size_in_bytes + sum(map(int, arenas)) < n * n


def test_only_a_diagonal_matrix_is_taken_for_one():
    diagonal = np.arange(4.0)
    for P in (np.diag(diagonal), np.diag(diagonal).T, jnp.diag(diagonal)):
        np.testing.assert_array_equal(known_diagonal(P), diagonal)
    for place in zip(*np.nonzero(1 - np.eye(4)), strict=True):
        for entry in (1e-300, np.nan):
            P = np.diag(diagonal)
            P[place] = entry
            assert known_diagonal(P) is None


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"P": np.ones(2)}, ValueError, "P has shape (2,), but q has shape (3,)"),
        ({"P": np.ones((5, 3))}, ValueError, "use jax.vmap for a batch of diagonals"),
        ({"P": Gram(np.ones((3, 2)))}, ValueError, "P.F has shape (3, 2), but q has shape (3,)"),
        ({"P": Gram(np.eye(3), [1, 1])}, ValueError, "P.diagonal has shape (2,), but q"),
        ({"P": Gram(np.ones((4, 1, 3)), np.ones((5, 3)))}, ValueError, "P.F has (4,), P.diag"),
        ({"P": Gram(scipy.sparse.eye_array(3))}, TypeError, "P.F must be a dense array"),
        ({"G": Gram(np.eye(3)), "h": 1}, TypeError, "only P may be a Gram"),
        ({"q": np.ones((5, 3)), "A": np.ones(3), "b": np.ones(5)}, ValueError, "needs (5, 1)"),
    ],
)
def test_mistakes(change, error, message):
    with pytest.raises(error, match=re.escape(message)):
        jaxqp.solve(**{"P": np.eye(3), "q": np.ones(3)} | change)
