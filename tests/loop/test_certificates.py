"""Which steps prove that a problem has no solution."""

import jax
import jax.numpy as jnp
import numpy as np
import parts

from jaxqp.kkt.program import Sizes
from jaxqp.loop.certificates import examine, prove

FLAT = np.diag([1.0, 0.0])


@jax.jit
def proof(P, q, G, h, step, origin=None):
    setup, one = parts.setup(P, q, G, h), parts.column(1)
    origin, sizes = origin or jax.tree.map(jnp.zeros_like, step), Sizes(one, one, one, 0 * one)
    candidate = examine(setup, setup.program, origin, sizes, step, one > 0)
    return prove(setup, setup.program, candidate, one)


def of_multipliers(G, h, z):
    return proof(np.eye(2), [1.0, 1], np.array(G, float), h, parts.point([0, 0], z))


def of_ray(P, q, G, x):
    return proof(P, q, np.array(G, float), [1.0, 1, 1], parts.point(x, [0, 0, 0]))


def test_multipliers_are_cleaned_of_their_noise():
    found = of_multipliers([[1, 1], [-1, -1], [1, 0]], [0.0, -1, 1], [1, 1 + 1e-6, 1e-7])
    assert found.infeasible.item() and not found.unbounded.item()
    z = np.ravel(found.z)
    assert z[2] == 0 and abs(z[0] - z[1]) < 1e-13 * z[0]


def test_after_a_blocked_step_the_point_is_the_candidate():
    G, origin = np.array([[1.0, 1], [-1, -1], [1, 0]]), parts.point([0, 0], [1e6, 1e6, 1e-9])
    for dz, proved in (([0, 1, -1e-6], True), ([0, 1, 0], False)):
        found = proof(np.eye(2), [1.0, 1], G, [0.0, -1, 1], parts.point([0, 0], dz), origin)
        assert found.infeasible.item() == proved


def test_rows_that_only_nearly_cancel_prove_nothing():
    """They meet far away, at about x = (1e10, -1e10)."""
    found = of_multipliers([[1, 1], [-1, -1 + 1e-10], [0, 1]], [0.0, -1, 1], [1, 1, 0])
    assert not found.infeasible.item()


def test_a_conflict_within_the_tolerance_proves_nothing():
    found = of_multipliers([[1, 1], [-1, -1], [1, 0]], [1.0, -1 - 1e-9, 1], [1, 1, 0])
    assert not found.infeasible.item()


def test_a_ray_is_cleaned_of_its_noise():
    found = of_ray(FLAT, [1.0, -1], [[1, 0], [0, -1], [1, -1]], [1e-7, 1])
    assert found.unbounded.item() and not found.infeasible.item()
    assert found.x[0] == 0 and found.x[1] > 0


def test_slight_curvature_stops_a_ray():
    P = np.array([[1, -1], [-1, 1 + 1e-10]])
    assert not of_ray(P, [-1.0, -1], [[-1, 0], [0, -1], [-1, -1]], [1, 1]).unbounded.item()


def test_a_row_or_a_rising_cost_stops_a_ray():
    assert not of_ray(FLAT, [1.0, -1], [[1, 0], [0, -1], [1, 1]], [0, 1]).unbounded.item()
    assert not of_ray(FLAT, [1.0, 1], [[1, 0], [0, -1], [1, -1]], [0, 1]).unbounded.item()
