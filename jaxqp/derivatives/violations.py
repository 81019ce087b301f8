"""`Solution.violation`, with its derivative."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqp.backends.base import Stored
from jaxqp.data.solution import Status
from jaxqp.derivatives.products import Products
from jaxqp.loop.inputs import Outcome, Settings, Vectors


def measure_violations(
    settings: Settings, stored: Stored, vectors: Vectors, outcome: Outcome
) -> Array:
    """By how much x violates each elastic row of G.

    It is measured, because a price at or below the tolerance leaves the variable t undetermined.
    Under smoothing it is t, which is the smooth version that the objective pays for.
    """
    layout = settings.layout
    if vectors.soft is None:
        return jnp.zeros(layout.m, outcome.x.dtype)
    x, t = outcome.x[: layout.n], outcome.x[layout.n :]
    products = Products(Stored(None, None, stored.G), layout, settings.patterns)
    Cx = products.multiply(x, jnp.zeros(layout.p + layout.m, x.dtype))[1]
    excess = (layout.spread(Cx, x) - vectors.d)[layout.sides]
    # A row that is held at its limit is over it by rounding half of the time.
    tolerance = vectors.atol + vectors.rtol * jnp.abs(vectors.d[layout.sides])
    pressed = lax.stop_gradient(outcome.z[-layout.violations :]) > 0
    least = jnp.where(pressed, tolerance, 0)
    violated = vectors.soft & (excess > least)
    excess = jnp.where(violated & jnp.isfinite(excess), excess, 0)
    value = excess
    if vectors.smoothing is not None:
        value = jnp.where(pressed & (vectors.smoothing > 0), t, excess)

    # The derivative is that of t, which follows `gradient_smoothing`, wherever t has a price.
    moving = jnp.where(vectors.q[layout.n :] > 0, t, excess)
    moving = jnp.where(outcome.status == int(Status.SOLVED), moving, 0)
    sides = lax.stop_gradient(value) + (moving - lax.stop_gradient(moving))
    return sides.reshape(-1, layout.m).sum(axis=0)
