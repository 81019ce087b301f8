"""Every back end for dense rows, in every build that this processor can run, against NumPy."""

import ctypes
import functools

import jax
import numpy as np
import pytest
import scipy.sparse

from jaxqp.backends.base import Patterns, Stored
from jaxqp.backends.routes import Backend, Route
from jaxqp.batching.groups import map_groups
from jaxqp.compiler import native
from jaxqp.data.gram import LowRankCost
from jaxqp.data.sparse import as_sparse
from jaxqp.kernels import library
from jaxqp.linalg import reductions

BATCH = 19
WIDTHS = [width for width in (16, 32, 64) if width <= library.register_bytes()]
ROUTES = [(Backend.JAX, 0)] + [(kind, w) for kind in (Backend.LANES, Backend.ROWS) for w in WIDTHS]


def use_build(monkeypatch, width):
    """Links generated code to the kernels that were built for registers of `width` bytes."""
    find = library.require().jaxqp_find_build
    find.restype = ctypes.c_void_p
    monkeypatch.setattr(
        library, "address", lambda name, size, lanes: find(name.encode(), size, width, lanes)
    )
    load = native.load  # Code is known by its text, so this build's text must differ.
    monkeypatch.setattr(native, "load", lambda f: load(f._replace(text=f"; {width}\n{f.text}")))


def check(backend, width, dtype, n, p, m, batch=BATCH, sparse=False, given_type=None, emit=True):
    rng = np.random.default_rng(0)
    root, skew, C = (rng.normal(size=(batch, rows, n)) for rows in (n, n, p + m))
    C[:, 4:8, : n // 2] = C[:, 8:12] = 0  # the kernels skip what is zero in a whole strip
    P = root @ root.mT / n
    P[5:6] = -100 * np.eye(n)
    blocks = [block.astype(given_type or dtype) for block in (P + skew - skew.mT, C / n**0.5)]
    P, C = (blocks[0].astype(float) + blocks[0].mT) / 2, blocks[1].astype(float)
    stored, patterns = Stored(blocks[0], blocks[1][:, :p], blocks[1][:, p:]), None
    if sparse:
        patterns = Patterns(*(as_sparse(scipy.sparse.coo_array(M[0]), "M").pattern for M in stored))
        stored = Stored(*(M[:, k.rows, k.columns] for M, k in zip(stored, patterns, strict=True)))
    x, z = rng.normal(size=(batch, n)), rng.normal(size=(batch, p + m))
    columns, rows, cost = (2.0 ** rng.integers(-1, 2, (batch, k)) for k in (n, p + m, 1))
    diagonal, weights = rng.uniform(1, 2, x.shape), rng.uniform(0, 2, z.shape)
    weights[:, ::3] = 0
    group = {Backend.LANES: width // np.dtype(dtype).itemsize, Backend.JAX: 7}.get(backend, 1)
    route = Route(backend, group, np.dtype(dtype))

    def operations(stored, vectors):
        x, z, columns, rows, cost, diagonal, weights = vectors
        matrices = route.pack(stored, patterns, None, x.shape[1])
        norms = matrices.norms(columns, rows)
        matrices = matrices.scaled(columns, rows, cost)
        factor, ok = matrices.factor(diagonal, weights)
        products = *matrices.multiply(x, z), *matrices.magnitudes(x, z)
        kept = matrices.restore(matrices.store(factor))
        solves = [matrices.solve(each, x, z) for each in (factor, kept)]
        return norms, matrices.diagonal(), products, ok, solves

    vectors = [v.astype(dtype) for v in (x, z, columns, rows, cost, diagonal, weights)]
    run = jax.jit(lambda *given: map_groups(operations, route, (batch,), *given, route.dtype, emit))
    norms, P_diagonal, products, ok, solves = jax.device_get(run(stored, vectors))

    def close(found, expected):
        tolerance = 1000 * np.finfo(dtype).eps
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)

    assert ok[:, 0].tolist() == [k != 5 for k in range(batch)]
    for k in np.flatnonzero(ok):
        Pk, Ck = P[k] * np.outer(columns[k], columns[k]), C[k] * np.outer(rows[k], columns[k])
        for norm, (matrix, axis) in zip(norms, [(Pk, 0), (Ck, 0), (Ck, 1)], strict=True):
            close(norm[k], np.abs(matrix).max(axis, initial=0))
        Pk, xk, zk = Pk * cost[k], x[k], z[k]
        close(P_diagonal[k], np.diag(Pk))
        expected = [Pk @ xk, Ck @ xk, zk @ Ck, abs(Pk) @ xk, abs(Ck) @ xk, zk @ abs(Ck)]
        for product, wanted in zip(products, expected, strict=True):
            close(product[k], wanted)
        for dx, dz in solves:
            close(Pk @ dx[k] + diagonal[k] * dx[k] + dz[k] @ Ck, xk)
            close(dz[k], weights[k] * (Ck @ dx[k] - zk))


@pytest.mark.parametrize(
    ("dtype", "n", "p", "m"),
    [("f8", 1, 0, 0), ("f8", 7, 2, 9), ("f8", 26, 5, 66), ("f4", 13, 0, 6), ("f4", 41, 3, 130)],
)
@pytest.mark.parametrize(("backend", "width"), ROUTES, ids=str)
def test_products_norms_and_solves(monkeypatch, backend, width, dtype, n, p, m):
    if backend is Backend.ROWS and native.available():
        use_build(monkeypatch, width)
    check(backend, width, dtype, n, p, m)


@pytest.mark.parametrize("emit", [True, False], ids=["generated", "XLA"])
@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
@pytest.mark.parametrize(("backend", "width"), dict(ROUTES).items(), ids=str)
def test_float32_data_is_worked_on_in_float64(backend, width, sparse, emit):
    check(backend, width, "f8", 11, 2, 13, sparse=sparse, given_type="f4", emit=emit)


@pytest.mark.skipif(not library.available(), reason="needs the compiled kernels")
@pytest.mark.parametrize("n", [128, 403])
def test_a_lone_large_problem_is_factored_in_panels(n):
    check(Backend.ROWS, 0, "f8", n, 20, 300, batch=1)


LOW_RANK = [(Backend.LOW_RANK_JAX, 0)] + [(Backend.LOW_RANK, w) for w in WIDTHS]


def on_low_rank(backend, operations, F, own, C, vectors, emit=True):
    """`operations(matrices, *vectors)` for each member. The first row of C is A."""
    route = Route(backend, 1 if backend is Backend.LOW_RANK else 2, own.dtype)

    def function(stored, vectors):
        return operations(route.pack(stored, None, None, vectors[0].shape[1]), *vectors)

    run = jax.jit(lambda *given: map_groups(function, route, (len(C),), *given, route.dtype, emit))
    return jax.device_get(run(Stored(LowRankCost(F, own), C[:, :1], C[:, 1:]), vectors))


@pytest.mark.parametrize(
    ("dtype", "n", "k", "m"),
    [("f8", 3, 0, 0), ("f8", 5, 3, 0), ("f8", 301, 6, 9), ("f4", 83, 0, 4)],
)
@pytest.mark.parametrize(("backend", "width"), LOW_RANK, ids=str)
def test_low_rank_products_norms_and_solves(monkeypatch, backend, width, dtype, n, k, m):
    if backend is Backend.LOW_RANK and native.available():
        use_build(monkeypatch, width)
    rng = np.random.default_rng(0)
    F, C = (rng.normal(size=(3, rows, n)).astype(dtype) / n**0.5 for rows in (k, m))
    own, diagonal, weights = (rng.uniform(1, 2, (3, size)).astype(dtype) for size in (n, n, m))
    x, z = (rng.normal(size=(3, size)).astype(dtype) for size in (n, m))
    scales = [(2.0 ** rng.integers(-1, 2, (3, size))).astype(dtype) for size in (n, m, 1)]
    own[2, -1], weights[:, 1::3], C[2, -1:, 0] = -100, 0, np.nan

    def operations(matrices, x, z, diagonal, weights, columns, rows, cost):
        # Scaling twice must be the same as scaling once by the product.
        matrices = matrices.scaled(2 * columns, rows / 2, 4 * cost)
        norms = matrices.norms(0 * columns + 0.5, 0 * rows + 2)
        matrices = matrices.scaled(0 * columns + 0.5, 0 * rows + 2, 0 * cost + 0.25)
        factor, sound = matrices.factor(diagonal, weights)
        stored = matrices.store(factor)
        assert len(stored) == matrices.stored_length
        products = *matrices.multiply(x, z), *matrices.magnitudes(x, z)
        found = *norms, matrices.diagonal(), *products
        step = matrices.solve(matrices.restore(stored), x, z)
        return found, step, sound, matrices.is_convex(0 * diagonal)

    vectors = x, z, diagonal, weights, *scales
    found, (dx, dz), sound, convex = on_low_rank(backend, operations, F, own, C, vectors)
    assert sound[:, 0].tolist() == convex[:, 0].tolist() == [True, True, False]
    assert np.isfinite(found[1][2, 0]) == (m == 0)
    close = functools.partial(np.testing.assert_allclose, atol=1000 * np.finfo(dtype).eps, rtol=0)
    for i in range(2):
        columns, rows, cost = (scale[i].astype(float) for scale in scales)
        Fi, Ci = F[i] * columns * cost**0.5, C[i] * np.outer(rows, columns)
        P, sizes = (M.T @ M + np.diag(own[i] * columns**2 * cost) for M in (Fi, abs(Fi)))
        expected = [4 * np.diag(P), *(abs(Ci).max(axis, initial=0) for axis in (0, 1)), np.diag(P)]
        expected += [P @ x[i], Ci @ x[i], z[i] @ Ci, sizes @ x[i], abs(Ci) @ x[i], z[i] @ abs(Ci)]
        for result, wanted in zip(found, expected, strict=True):
            close(result[i], wanted)
        close(P @ dx[i] + diagonal[i] * dx[i] + dz[i] @ Ci, x[i])
        close(dz[i], weights[i] * (Ci @ dx[i] - z[i]))


@pytest.mark.parametrize("backend", dict(LOW_RANK), ids=str)
def test_low_rank_solves_are_stable_however_the_diagonal_is_spread(backend):
    """The Woodbury formula leaves residuals of 1e-6 and more in these systems."""
    rng, (batch, n, k, m) = np.random.default_rng(0), (60, 50, 2, 6)
    F, C = (rng.normal(size=(batch, rows, n)) for rows in (k, m))
    C[::4, -1], C[1::4, :3, : n // 2] = C[::4, 0], 0
    diagonal = 10.0 ** rng.uniform(-10, 20, (batch, n))
    for member, free in enumerate([0, 3, k + m, 20, n] * 8):  # as at the vertices of an LP
        diagonal[member] = np.where(np.arange(n) < free, 1e-10, 10.0 ** rng.choice([8, 20]))
    weights = rng.choice([0, 1, 1e8, 1e12], (batch, m))
    x, z = rng.normal(size=(batch, n)) / np.maximum(diagonal, 1), rng.normal(size=(batch, m))
    z *= weights > 0
    softness = 1 / np.where(weights > 0, weights, 1)

    def multiply(F, C, x, z, sign=-1):
        Px = np.einsum("bki,bkj,bj->bi", F, F, x) + diagonal * x
        Cx, Ctz = np.einsum("bij,bj->bi", C, x), np.einsum("bi,bij->bj", z, C)
        return Px + Ctz, (Cx + sign * softness * z) * (weights > 0)

    def operations(matrices, diagonal, weights, rx, rz):
        factor, sound = matrices.factor(diagonal, weights)
        return *matrices.solve(factor, rx, rz), sound

    rhs = multiply(F, C, x, z)
    dx, dz, sound = on_low_rank(backend, operations, F, 0 * x, C, (diagonal, weights, *rhs), False)
    assert sound.all() and not dz[weights == 0].any()
    sizes = multiply(abs(F), abs(C), abs(dx) + abs(x), abs(dz) + abs(z), sign=1)
    for found, wanted, size in zip(multiply(F, C, dx, dz), rhs, sizes, strict=True):
        assert (abs(found - wanted) <= 1e-12 * np.maximum(size, 1)).all()


@pytest.mark.parametrize("shape", [(0, 8), (1, 1), (37, 1), (11, 6), (9, 2)], ids=str)
def test_reductions(shape):
    a, b = np.random.default_rng(0).normal(size=(2, *shape))
    found = jax.jit(
        lambda a, b: reductions.reduce(
            reductions.dot(a, b),
            reductions.largest(a),
            reductions.largest(a, b),
            reductions.steepest_fall(a, b),
        )
    )(a, b)
    terms = np.abs(a), np.abs(a * b), np.where(b > 0, -a / b, 0)
    expected = [(a * b).sum(0), *(term.max(0, initial=0) for term in terms)]
    np.testing.assert_allclose(np.concatenate(found), expected, atol=1e-13)
