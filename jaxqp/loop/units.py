"""Units for the variables that owe nothing to the user's.

Ruiz's method has many fixed points, and stays near the units that it starts from. Those are usually
sensible, and then say more than the data does. Where they are not, each variable's size is taken
from its own numbers: its bound, and the steps over which its slope and its curvature cost as much
as a typical variable's do. Each of the three is an estimate that rescales with the variable.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqp.backends.base import Matrices
from jaxqp.kkt.layout import Layout
from jaxqp.kkt.program import Scaling
from jaxqp.linalg.members import repeat
from jaxqp.linalg.powers import inverse_power, logarithm, power
from jaxqp.linalg.reductions import dot, largest, reduce
from jaxqp.loop import thresholds


class Estimates(NamedTuple):
    """Base-2 logarithms of three sizes for each variable, or NaN, and of the size of the cost."""

    sizes: tuple[Array, Array, Array]
    cost: Array


def estimate_sizes(layout: Layout, diagonal: Array, q: Array, limits: Array) -> Estimates:
    """From the diagonal of P, q and the limits, which are zero where infinite."""
    bounds = layout.split(jnp.where(limits != 0, jnp.abs(limits), jnp.inf))
    bound = jnp.full_like(q, jnp.inf)
    for side in (bounds.ub, bounds.lb):
        bound = bound if side is None else jnp.minimum(bound, side)
    curvature, slope, bound = map(logarithm, (diagonal, q, bound))
    cost = _mean(2 * slope - curvature, slope + bound, curvature + 2 * bound)
    return Estimates(((cost - curvature) / 2, cost - slope, bound), cost)


def are_contradicted(estimates: Estimates, columns: Array) -> Array:
    """Whether two estimates of some variable agree that its scale is far from the others'."""
    offsets = [size - logarithm(columns) for size in estimates.sizes]
    typical, far = _mean(*offsets), thresholds.MISJUDGED_BITS
    none = jnp.zeros_like(columns)
    above, below = (
        sum((sign * (offset - typical) > far).astype(columns.dtype) for offset in offsets) + none
        for sign in (1, -1)
    )
    return reduce(largest(above - below))[0] >= 2


def natural_units(
    matrices: Matrices, layout: Layout, estimates: Estimates, limits: Array
) -> Scaling:
    """Scales for the columns, the stored rows and the cost.

    A variable's size is the median of its estimates, which ignores one huge cost or limit. Rows
    take their sizes from such variables, or else from their limits, and pass them on to the others.
    """
    a, b, c = estimates.sizes
    total, count = _tally(a, b, c)
    median = jnp.maximum(jnp.minimum(a, b), jnp.minimum(jnp.maximum(a, b), c))
    columns = jnp.where(count > 0, power(jnp.where(count == 3, median, total / count)), 0)
    stored_limits = layout.fold(jnp.abs(limits), sign=1)[0]

    def spread(_: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, rows = scales
        sizes = matrices.norms(columns, jnp.ones_like(rows))[2]
        sizes = jnp.where(sizes > 0, sizes, stored_limits)
        rows = jnp.where((rows == 0) & (sizes > 0), inverse_power(sizes, root=1), rows)
        sizes = matrices.norms(jnp.ones_like(columns), rows)[1]
        return jnp.where((columns == 0) & (sizes > 0), inverse_power(sizes, root=1), columns), rows

    unknown = jnp.zeros_like(stored_limits)
    columns, rows = repeat(
        thresholds.SPREADING_PASSES, spread, (columns, unknown), unrolled=not matrices.is_compiled
    )
    return Scaling(
        jnp.where(columns > 0, columns, 1), jnp.where(rows > 0, rows, 1), power(-estimates.cost)
    )


def _tally(*logarithms: Array) -> tuple[Array, Array]:
    """For each variable, the sum of those that are not NaN, and how many they are."""
    total = count = jnp.zeros_like(logarithms[0])
    for each in logarithms:
        known = each == each
        total, count = total + jnp.where(known, each, 0), count + known.astype(count.dtype)
    return total, count


def _mean(*logarithms: Array) -> Array:
    """Of all the entries that are not NaN, or 0."""
    total, count = reduce(*(dot(part, jnp.ones_like(part)) for part in _tally(*logarithms)))
    return total / jnp.maximum(count, 1)
