"""One small problem with its Jacobian and central path in NumPy, and as the solver holds it.

A point is the vector (x, s, z), and F = (Px + q + Gᵀz, Gx + s - h, s∘z - mu).
"""

import checks
import jax.numpy as jnp
import numpy as np

from jaxqp.backends.dense import DenseMatrices
from jaxqp.kkt.cost import QuadraticCost
from jaxqp.kkt.elastic import build_operator
from jaxqp.kkt.layout import Layout
from jaxqp.kkt.newton import linearize
from jaxqp.kkt.program import Iterate, Point, Program, Sizes
from jaxqp.kkt.regularization import Regularization

N, M = 6, 10
SIZE = N + 2 * M
P, q, G, h, _, _ = (array[0] for array in checks.random_batch(1, N, M, 0, seed=3).values())


def split(vector):
    return vector[:N], vector[N : N + M], vector[N + M :]


def residual(point, mu=0):
    x, s, z = split(point)
    return np.concatenate([P @ x + q + G.T @ z, G @ x + s - h, s * z - mu])


def jacobian(point):
    _, s, z = split(point)
    return np.block(
        [
            [P, np.zeros((N, M)), G.T],
            [G, np.eye(M), np.zeros((M, M))],
            [np.zeros((M, N)), np.diag(z), np.diag(s)],
        ]
    )


def newton_step(point, mu):
    return np.linalg.solve(jacobian(point), -residual(point, mu))


def central_point(mu):
    point = np.concatenate([np.zeros(N), np.ones(2 * M)])
    for target in np.maximum(0.5 ** np.arange(60), mu):
        step = newton_step(point, target)
        point = point + step * 0.9 / max(0.9, (-step[N:] / point[N:]).max())
    assert np.abs(residual(point, mu)).max() < 1e-13
    return point


def random_points(rng, count):
    return np.hstack([rng.normal(size=(count, N)), rng.uniform(0.2, 3, (count, 2 * M))])


def as_blocks(vector):
    """As the three blocks of a group of one."""
    return Point(*split(vector[:, None]))


def as_vector(blocks):
    return jnp.concatenate(list(blocks))[:, 0]


def program(P=P):
    layout = Layout(N, 0, M, upper=True, lower=False, ub=False, lb=False, elastic=False)
    matrices = DenseMatrices(jnp.asarray(P[None]), jnp.asarray(G[None]), one_at_a_time=True)
    return Program(
        layout=layout,
        operator=build_operator(matrices, layout, None),
        matrices=matrices,
        scaling=None,
        q=jnp.asarray(q[:, None]),
        d=jnp.asarray(h[:, None]),
        inequality=jnp.ones((M, 1), bool),
        equality=jnp.zeros((M, 1), bool),
        count=jnp.full((1, 1), float(M)),
        smoothing=None,
        cost=QuadraticCost(),
    )


def system(program, vector):
    """The Newton system at a point, with no regularization."""
    x, s, z = point = as_blocks(vector)
    zero, one = program.full(0), program.full(1)
    sizes = Sizes(one, one, program.full((s * z).mean()), zero)
    iterate = Iterate(point, P @ x + program.q + G.T @ z, program.d - G @ x, sizes)
    return linearize(program, iterate, Regularization(zero, zero), one > 0)
