"""The approximate directions against Newton's, which NumPy finds from the whole system."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxqp import ApproximateNewton
from jaxqp.backends.dense import DenseMatrices
from jaxqp.backends.principal import solve_principal
from jaxqp.kkt.cost import QuadraticCost
from jaxqp.kkt.layout import Layout
from jaxqp.kkt.newton import linearize
from jaxqp.kkt.operator import Stacked
from jaxqp.kkt.program import Iterate, Point, Program, Scaling, Sizes
from jaxqp.kkt.regularization import Regularization
from jaxqp.methods.approximate_newton.method import BarrierState

N, SIGMA = 9, 0.1
MUS = np.array([1e-3, 1e-4, 1e-5])
SIDE = np.tile([-1, 0, 1], N // 3)
C = np.vstack([np.eye(N), -np.eye(N)])
_rng = np.random.default_rng(0)
_M = _rng.normal(size=(N, N))
P = _M @ _M.T / N + np.eye(N)
SOLUTION = np.where(SIDE == 0, _rng.uniform(-0.5, 0.5, N), SIDE)
Q = -P @ SOLUTION - SIDE * _rng.uniform(1, 2, N)


def newton_step(x, z, mu):
    s = 1 - C @ x
    jacobian = np.block([[P, C.T], [-z[:, None] * C, np.diag(s)]])
    return np.linalg.solve(jacobian, -np.concatenate([P @ x + Q + C.T @ z, s * z - mu]))


def near_path(mu):
    """A point with ‖F_μ‖ of the order of μ, and no smaller."""
    x = SOLUTION * (1 - mu)
    z = np.maximum(-C @ (P @ SOLUTION + Q), mu)
    for _ in range(20):
        dx, dz = np.split(newton_step(x, z, mu), [N])
        x, z = x + dx, z + dz
    return x + 0.1 * mu * np.cos(np.arange(N)), z


X, Z = (np.stack(vectors, axis=1) for vectors in zip(*map(near_path, MUS), strict=True))
NEWTON = np.stack([newton_step(*at) for at in zip(X.T, Z.T, SIGMA * MUS, strict=True)], axis=1)


@jax.disable_jit()  # the variants then share their compiled operations
def whole_step(method):
    """(dx, dz) and the size of the system solved, with one member of a group for each mu."""
    layout = Layout(N, 0, 0, upper=False, lower=False, ub=True, lb=True, elastic=False)
    matrices = DenseMatrices(jnp.stack([P] * len(MUS)), jnp.zeros((len(MUS), 0, N)), True)
    one, rows, mu = jnp.ones((1, len(MUS))), jnp.ones(Z.shape), jnp.asarray(MUS[None])
    program = Program(
        layout=layout,
        operator=Stacked(matrices, layout),
        matrices=matrices,
        scaling=Scaling(jnp.ones(X.shape), rows, one),
        q=Q[:, None] * one,
        d=rows,
        inequality=rows > 0,
        equality=rows < 0,
        count=2 * N * one,
        smoothing=None,
        cost=QuadraticCost(),
    )
    point = Point(*map(jnp.asarray, (X, 1 - C @ X, Z)))
    residual = jnp.asarray(P @ X + Q[:, None] + C.T @ Z)
    iterate = Iterate(point, residual, point.s, Sizes(one, one, mu, 0 * mu))
    system = linearize(program, iterate, Regularization(0 * mu, 0 * mu), one > 0)
    memory = BarrierState(SIGMA * mu, one, jnp.zeros(one.shape, jnp.int32), 0 * one, one < 0, one)
    found = method.choose(program)._direction(program, system, memory)
    step = jax.tree.map(jnp.add, found.intermediate, found.step)
    return jnp.concatenate([step.x, step.z]), found.size


def errors_and_sizes(**settings):
    step, sizes = whole_step(ApproximateNewton(barrier=1.0, **settings))
    return np.abs(np.asarray(step) - NEWTON), np.asarray(sizes)


def order(errors):
    return np.polyfit(np.log(MUS), np.log(np.abs(errors).max(axis=0)), 1)[0]


def test_newton_steps_are_exact_and_of_order_mu():
    errors, sizes = errors_and_sizes(step="newton")
    assert errors.max() < 1e-10 and (sizes == N).all()
    assert order(NEWTON) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("partial", "active", "inactive"),
    list(
        itertools.product(
            ["schur", "complementarity"], ["least_squares", "stationarity"], ["coupled", "partial"]
        )
    ),
)
def test_full_approximate_solutions_err_by_mu_squared(partial, active, inactive):
    errors, sizes = errors_and_sizes(
        partial=partial, active_multipliers=active, inactive_multipliers=inactive
    )
    assert (sizes == N // 3).all()
    on_x, on_z, at_bound = errors[:N], errors[N:], C @ SIDE > 0
    for part in (on_x[SIDE != 0], on_x[SIDE == 0], on_z[at_bound]):
        assert order(part) == pytest.approx(2, abs=0.1)
    assert order(on_z[~at_bound]) == pytest.approx(3 if inactive == "coupled" else 2, abs=0.1)


@pytest.mark.parametrize("step", ["intermediate", "higher_order"])
@pytest.mark.parametrize(
    ("partial", "inactive"),
    [("schur", "coupled"), ("schur", "partial"), ("complementarity", "partial")],
)
def test_newton_like_steps_differ_by_mu_squared(step, partial, inactive):
    errors, sizes = errors_and_sizes(step=step, partial=partial, inactive_multipliers=inactive)
    assert (sizes == N).all()
    assert order(errors) == pytest.approx(2, abs=0.1)


def test_every_size_of_principal_system_is_solved():
    rng, n = np.random.default_rng(1), 67
    M, rhs, diagonal = rng.normal(size=(n, n)), rng.normal(size=(n, 1)), rng.uniform(size=(n, 1))
    matrix = M @ M.T
    matrices = DenseMatrices(jnp.asarray(matrix[None]), jnp.zeros((1, 0, n)), True)
    solve = jax.jit(solve_principal)
    for size in range(n + 1):
        kept = rng.permutation(n) < size
        x, definite = solve(matrices, kept[:, None], diagonal, rhs)
        expected = np.zeros((n, 1))
        block = (matrix + np.diag(diagonal[:, 0]))[np.ix_(kept, kept)]
        expected[kept] = np.linalg.solve(block, rhs[kept])
        np.testing.assert_allclose(x, expected, atol=1e-10)
        assert definite.all()
        assert solve(matrices, kept[:, None], diagonal - 1e3, rhs)[1].all() == (size == 0)
