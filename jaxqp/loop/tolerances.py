"""The tolerances of a group, in scaled units. docs/statuses.md states the test that uses them."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqp.kkt.program import Program
from jaxqp.linalg.reductions import largest, reduce
from jaxqp.loop import thresholds
from jaxqp.loop.inputs import Settings, Vectors, default_tolerance
from jaxqp.loop.precision import Precision


class Scales(NamedTuple):
    """What the data says of the size of a solution, before any is known.

    Attributes:
        least_x, most_x: The smallest and the largest size that the data suggests for x.
        least_gradient: The smallest that it suggests for the gradient of the cost.
    """

    least_x: Array
    most_x: Array
    least_gradient: Array


class Tolerances(NamedTuple):
    """One strictness of the test.

    Attributes:
        atol, cost_atol: For the rows, and for the dual residual and the gap, in the user's units.
        floor: Neither atol is more than this share of the size of x or of the gradient, so that
            the default test does not depend on units. It is infinite if the user gave an atol.
        cancellation: The share of the terms summed in an error that the error may be.
        rounding: The share that it may be in any case, as it is not known any better.
        row_units, gradient_units: They take slacks and the dual residual to the user's units. The
            first is zero where the limit is infinite.
        dead_band: The residual of an equality counts as zero up to this size. See `restarts`.
        firm_rtol: The share of its terms that a conflict or the slope of a ray must exceed.
    """

    atol: Array
    cost_atol: Array
    rtol: Array
    floor: Array | float
    cancellation: Array
    rounding: Array
    row_units: Array
    gradient_units: Array
    dead_band: Array
    firm_rtol: Array
    scales: Scales

    def or_else(self, mask: Array, other: "Tolerances") -> "Tolerances":
        """These, or for the members in `mask` the `other`."""
        pairs = zip(self[:6], other[:6], strict=True)
        mixed = [a if isinstance(a, float) else jnp.where(mask, b, a) for a, b in pairs]
        return Tolerances._make([*mixed, *self[6:]])


def find_scales(program: Program) -> Scales:
    d = program.d
    unmet, slope, curvature = reduce(
        largest(jnp.where(program.equality | (d < 0), d, 0)),
        largest(program.q[: program.layout.n]),
        largest(program.matrices.diagonal()),
    )
    sizes = unmet, jnp.where(curvature > 0, slope / curvature, 0), jnp.asarray(program.farthest)
    least_x = _least_positive(*sizes)
    most_x = jnp.maximum(jnp.maximum(sizes[1], sizes[2]), least_x)
    return Scales(least_x, most_x, _least_positive(slope, curvature * least_x))


def _least_positive(*sizes: Array) -> Array:
    least = jnp.where(sizes[0] > 0, sizes[0], jnp.inf)
    for size in sizes[1:]:
        least = jnp.where((size > 0) & (size < least), size, least)
    return jnp.where(least < jnp.inf, least, 1)


def make_tolerances(
    settings: Settings,
    program: Program,
    vectors: Vectors,
    P_norms: Array,
    finite: Array,
    precision: Precision,
) -> tuple[Tolerances, Tolerances]:
    """The test that the iteration aims at, and the one that a member must pass if it stalls.

    The defaults of the first are those of the working type, and of the second those of the data's
    precision. Only the second allows for the rounding of the data.
    """
    layout, scaling = program.layout, program.scaling
    gradient_units = 1 / (scaling.columns * scaling.cost)
    relative = settings.default_atol and program.cost.is_quadratic
    relative = relative and settings.method.capabilities.scaling
    cost_size = program.full(1)
    if layout.elastic or (settings.default_atol and not relative):
        cost_size = _least_positive(
            jnp.maximum(*reduce(largest(P_norms), largest(vectors.q[: layout.n])))
        )
    if layout.elastic:
        # The equation of a violation is judged relative to its price, which may dwarf the cost.
        relief = cost_size / jnp.maximum(vectors.q[layout.n :], cost_size)
        gradient_units = gradient_units.at[layout.n :].mul(relief)

    def at(default: Array, strict: bool) -> Tolerances:
        atol = default if settings.default_atol else vectors.atol
        rtol = default if settings.default_rtol else vectors.rtol
        firm = program.full(program.eps**thresholds.CONSISTENT) if settings.default_rtol else rtol
        if strict and vectors.smoothing is not None:  # No crossover will refine such a point.
            rtol = jnp.where(vectors.smoothing > 0, firm, rtol)
        rounding = program.full(thresholds.ROUNDINGS * program.eps)
        coarsest = jnp.maximum(precision.P, jnp.maximum(precision.C, precision.limits))
        of_data = jnp.where(coarsest > program.eps, thresholds.LARGEST_BLUR * coarsest, 0)
        return Tolerances(
            atol=atol,
            cost_atol=atol * jnp.minimum(cost_size, 1) if settings.default_atol else atol,
            rtol=rtol,
            floor=atol * (thresholds.FLOOR_SHARE if strict else 1) if relative else math.inf,
            cancellation=jnp.minimum(rtol, thresholds.CANCELLATION * program.eps)
            if strict
            else rtol,
            rounding=jnp.minimum(rtol, rounding) if strict else jnp.maximum(rounding, of_data),
            row_units=jnp.where(finite, 1 / scaling.rows, 0),
            gradient_units=gradient_units,
            dead_band=program.full(0),
            firm_rtol=firm,
            scales=scales,
        )

    scales, working = find_scales(program), default_tolerance(program.q.dtype)
    aim = at(program.full(working), strict=True)
    return aim, at(program.full(max(working, default_tolerance(settings.dtype))), strict=False)
