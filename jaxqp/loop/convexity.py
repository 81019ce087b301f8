"""The test of convexity, and the ridge that makes up for the rounding of a singular P."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqp.backends.base import Matrices, Patterns
from jaxqp.linalg.reductions import largest, reduce
from jaxqp.loop import thresholds

_GROWTH = 4  # from one ridge that is tried to the next


class Convexity(NamedTuple):
    """Whether P counts as convex, and the share of its diagonal that is added to it."""

    convex: Array
    ridge: Array


def check_convexity(
    matrices: Matrices, patterns: Patterns | None, precision: Array, wanted: Array, gram: bool
) -> Convexity:
    """Finds the least of a few shares of its diagonal with which P has a Cholesky factor.

    A definite P takes one factorization, and so does a float64 one that is singular.
    Coarse data is first tried with a negative share. So a P that is singular at its precision gets
    a ridge however it was rounded, which picks the least of its many solutions. Members that are
    not `wanted` count as convex.
    """
    diagonal = matrices.diagonal()
    (size,), info = reduce(largest(diagonal)), jnp.finfo(diagonal.dtype)
    rounding = thresholds.ROUNDINGS * float(info.eps) * size + float(info.tiny) ** 0.5
    is_convex = _test(matrices, patterns)
    coarse = precision > float(info.eps)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        share, _, pending = state
        convex = ~pending | is_convex(share * jnp.abs(diagonal) + rounding)
        larger = jnp.maximum(_GROWTH * share, precision / _GROWTH)
        within_rounding = coarse & (2 * larger <= thresholds.LARGEST_RIDGE * precision)
        again = ~convex & (share < thresholds.CONVEXITY_MARGIN)
        larger = jnp.where(within_rounding, larger, thresholds.CONVEXITY_MARGIN)
        return jnp.where(again, larger, share), jnp.where(pending, convex, state[1]), again

    # Rounding F blurs the small eigenvalues of FᵀF only at second order.
    blur = (thresholds.LARGEST_RIDGE * precision) ** 2 if gram else thresholds.BLURRED * precision
    start = jnp.where(coarse, -blur, 0), jnp.ones_like(wanted), wanted
    share, convex, _ = lax.while_loop(lambda state: state[2].any(), attempt, start)
    # Twice the share leaves P clearly definite. Beyond rounding, P is solved with as it is.
    ridged = (share > 0) & (share < thresholds.CONVEXITY_MARGIN)
    return Convexity(convex, jnp.where(ridged, 2 * share, 0))


def _test(matrices: Matrices, patterns: Patterns | None) -> Callable[[Array], Array]:
    """A diagonal P needs no factorization."""
    if patterns and patterns.P.rows.size and np.array_equal(patterns.P.rows, patterns.P.columns):
        return lambda shift: reduce(largest(jnp.minimum(matrices.diagonal() + shift, 0)))[0] == 0
    return matrices.is_convex
