"""Solves from a seed and its updates of rank one, against NumPy on the changed matrix."""

import explicit
import jax
import jax.numpy as jnp
import numpy as np
from explicit import G, M, N, P

from jaxqp.kkt import updates

RNG = np.random.default_rng(0)
DIAGONAL, RX, RZ = RNG.uniform(0.1, 1, N), RNG.normal(size=N), RNG.normal(size=M)


def expected(weights):
    held = weights > 0
    K = np.block([[P + np.diag(DIAGONAL), G[held].T], [G[held], -np.diag(1 / weights[held])]])
    solution = np.zeros(N + M)
    solution[np.r_[np.ones(N, bool), held]] = np.linalg.solve(K, np.r_[RX, RZ[held]])
    return solution


def solves_after_each(update, weights, rows, values, held):
    """The solution after each of the updates, with the right-hand side of the rows then `held`."""
    operator = explicit.program().operator
    seed = operator.factor(jnp.asarray(DIAGONAL[:, None]), jnp.asarray(weights[:, None]))[0]
    seed = updates.with_buffers(seed, len(rows), switching=update is updates.switch)

    def step(seed, change):
        row, value, held = change
        seed = update(operator, seed, row.reshape(1, 1), value.reshape(-1, 1))
        solution = updates.solve(operator, seed, jnp.asarray(RX[:, None]), (RZ * held)[:, None])
        return seed, explicit.as_vector(solution)

    seed, solutions = jax.lax.scan(step, seed, (np.int32(rows), values, 1.0 * held))
    assert seed.rank == len(rows) and seed.indices.ravel().tolist() == rows
    return solutions


def test_softened_rows():
    weights, rows = RNG.uniform(0.5, 2, M), [3, 0, 3, 9, 5]
    changes = np.eye(M)[rows] * np.array([[2], [-0.4], [-2.3], [1e6], [0]])
    after = 1 / (1 / weights[None] + changes.cumsum(axis=0))
    found = solves_after_each(updates.soften, weights, rows, changes, after > 0)
    np.testing.assert_allclose(found, [expected(each) for each in after], 0, 1e-12)


def test_rows_that_join_leave_and_come_back():
    weights = np.where(np.arange(M) < 3, 1e3, 0)
    rows, values = [5, 1, -1, 7, 5, 1, 0, 5], np.array([1e3, 0, 0, 2, 0, 1e8, 0, 1e3])
    after = np.tile(weights, (len(rows), 1))
    for k, row in enumerate(rows):
        after[k:, np.arange(M) == row] = values[k]
    found = solves_after_each(updates.switch, weights, rows, values, after > 0)
    np.testing.assert_allclose(found, [expected(each) for each in after], 0, 1e-10)
    assert not found[:, N:][after == 0].any()
