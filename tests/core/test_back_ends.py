"""Every dense back end, at every register width that this processor has, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxqp.backends import reductions
from jaxqp.backends.base import Selection
from jaxqp.backends.routes import Backend, Route
from jaxqp.kernels import library

BATCH = 32
ROUTES = [(Backend.JAX, 0)]
if library.available():
    widths = [width for width in (0, 16, 32, 64) if width <= library.register_bytes()]
    ROUTES += [(Backend.LAPACK, 0)] + [(Backend.LANES, width) for width in widths]


@pytest.mark.parametrize(
    ("dtype", "n", "p", "m"),
    [("f8", 1, 0, 0), ("f8", 7, 2, 9), ("f8", 26, 5, 66), ("f4", 13, 0, 6)],
)
@pytest.mark.parametrize(("backend", "width"), ROUTES, ids=str)
def test_products_norms_and_solves(backend, width, dtype, n, p, m):
    rng = np.random.default_rng(0)
    root, skew, C = (rng.normal(size=(BATCH, rows, n)) for rows in (n, n, p + m))
    C[:, 4:8, : n // 2] = C[:, 8:12] = 0  # the kernels skip what is zero in a whole strip
    P = root @ root.mT / n
    P[5] = -100 * np.eye(n)
    x, z = rng.normal(size=(n, BATCH)), rng.normal(size=(p + m, BATCH))
    columns, rows, cost = (2.0 ** rng.integers(-1, 2, (k, BATCH)) for k in (n, p + m, 1))
    diagonal, weights = rng.uniform(1, 2, x.shape), rng.uniform(0, 2, z.shape)
    weights[::3] = 0
    route = Route(backend, BATCH, max(1, width // np.dtype(dtype).itemsize))

    @jax.jit
    def run(blocks, x, z, columns, rows, cost, diagonal, weights):
        members = jnp.arange(BATCH, dtype=jnp.int32)
        matrices = route.pack([Selection(block, members) for block in blocks], None, None)
        norms = matrices.norms(columns, rows)
        matrices = matrices.scaled(columns, rows, cost)
        factor, ok = matrices.factor(diagonal, weights)
        products = matrices.multiply(x, z)
        return norms, matrices.diagonal(), products, ok, matrices.solve(factor, x, z)

    given = [P + skew - skew.mT, C[:, :p], C[:, p:]], x, z, columns, rows, cost, diagonal, weights
    found = jax.device_get(run(*jax.tree.map(lambda array: array.astype(dtype), given)))
    norms, P_diagonal, products, ok, (dx, dz) = found

    def close(found, expected):
        tolerance = 1000 * np.finfo(dtype).eps
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)

    assert ok[0].tolist() == [k != 5 for k in range(BATCH)]
    for k in np.flatnonzero(ok[0]):
        Pk, Ck = P[k] * np.outer(*[columns[:, k]] * 2), C[k] * np.outer(rows[:, k], columns[:, k])
        for norm, (matrix, axis) in zip(norms, [(Pk, 0), (Ck, 0), (Ck, 1)], strict=True):
            close(norm[:, k], np.abs(matrix).max(axis, initial=0))
        Pk, xk, zk, wk = Pk * cost[0, k], x[:, k], z[:, k], weights[:, k]
        close(P_diagonal[:, k], np.diag(Pk))
        for product, expected in zip(products, [Pk @ xk, Ck @ xk, zk @ Ck], strict=True):
            close(product[:, k], expected)
        close(Pk @ dx[:, k] + diagonal[:, k] * dx[:, k] + dz[:, k] @ Ck, xk)
        close(dz[:, k], wk * (Ck @ dx[:, k] - zk))


@pytest.mark.parametrize("shape", [(0, 8), (1, 1), (37, 1), (11, 6), (9, 48)], ids=str)
@pytest.mark.parametrize("backend", {backend: None for backend, _ in ROUTES[:2]}, ids=str)
def test_reductions(backend, shape):
    a, b = np.random.default_rng(0).normal(size=(2, *shape))
    reduce = Route(backend, shape[1]).reduce
    found = jax.jit(
        lambda a, b: reduce(
            reductions.dot(a, b),
            reductions.largest(a),
            reductions.largest(a, b),
            reductions.steepest_fall(a, b),
        )
    )(a, b)
    terms = np.abs(a), np.abs(a * b), np.where(b > 0, -a / b, 0)
    expected = [(a * b).sum(0), *(term.max(0, initial=0) for term in terms)]
    np.testing.assert_allclose(np.concatenate(found), expected, atol=1e-13)
