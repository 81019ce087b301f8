"""Measures an interior point against the tolerances. docs/statuses.md states the test.

Each row and each entry of the gradient is judged by its own size, so that a large one cannot hide
an error in a small one. The test has two stages. The first needs only the products that an
iteration makes anyway. The second is left to the rescue stage. It allows for terms that cancel, and
asks each row to be complementary on its own scale.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqp.kkt.program import Assessment, Iterate, Point, Program, Report, Sizes
from jaxqp.linalg.pieces import cut
from jaxqp.linalg.reductions import dot, largest, reduce
from jaxqp.loop import thresholds
from jaxqp.loop.tolerances import Tolerances


class Measured(NamedTuple):
    """A point and how good it is.

    Attributes:
        merit: The worst ratio of an error to its tolerance. At most 1 passes.
        infeasibility: The same for the rows alone.
        progress: The gap over the cost.
        near: Whether it fails by so little that the second stage may pass it.
    """

    iterate: Iterate
    report: Report
    merit: Array
    infeasibility: Array
    progress: Array
    near: Array


class _Errors(NamedTuple):
    """For the rows, for the gradient and for the gap, in scaled units."""

    primal: Array
    dual: Array
    gap: Array


def measure(
    program: Program, tolerances: Tolerances, point: Point, closely: bool = False
) -> Measured:
    """With `closely`, the merit is that of the second stage."""
    (x, s, z), layout, cost = point, program.layout, program.scaling.cost
    Px, Cx, Ctz = program.operator.multiply(x, z)
    dual_residual, slack = Px + program.q + Ctz, program.d - Cx
    if layout.p:
        slack = jnp.where(program.equality & (jnp.abs(slack) <= tolerances.dead_band), 0, slack)
    violation = _violation(program, tolerances, slack, s)
    gradient, net = jnp.maximum(jnp.abs(Px), jnp.abs(program.q)), layout.net(z)
    x_size, z_size, gradient_size, work, s_z, quadratic, linear, support, *rest = reduce(
        largest(x),
        largest(z),
        largest(gradient[: layout.n]),
        dot(jnp.abs(x), gradient),
        dot(s, z),
        dot(x, Px),
        dot(x, program.q),
        dot(program.d, net),
        # The gap is the sum of the three terms above, but this form of it does not cancel.
        dot(x, dual_residual),
        dot(slack, net),
    )
    stationarity, complementarity = rest
    primal, dual = reduce(
        largest(violation, tolerances.row_units), largest(dual_residual, tolerances.gradient_units)
    )
    gap_size = jnp.maximum(jnp.abs(quadratic), jnp.maximum(jnp.abs(linear), jnp.abs(support)))
    model = Assessment(
        quadratic / 2 + linear, stationarity, complementarity, gap_size, gradient_size
    )
    own = program.cost.assess(model, x, dual_residual)
    errors = _Errors(violation, dual_residual, jnp.abs(own.stationarity + own.complementarity))

    # Sizes divide one another, so a point at the origin is given a small one.
    scales, least = tolerances.scales, program.eps**0.5
    x_size += least * scales.least_x
    allowed = _allowed(program, tolerances, x_size, gradient, work, own.size)
    least_mu = thresholds.DEEPEST_GAP * allowed.gap / program.count
    allowed = allowed._replace(gap=allowed.gap + tolerances.dead_band * z_size)
    converging = s_z <= allowed.gap
    if program.smoothing is not None:
        errors, allowed = _on_path(program, tolerances, point, errors, allowed)
        converging = jnp.where(program.smoothing > 0, errors.gap <= allowed.gap, converging)
    infeasibility, merit = _merits(errors, allowed)

    # No entry of the scaled matrices is much above 1, so these bound the terms of the second stage.
    narrowly = thresholds.REACH * jnp.maximum(tolerances.cancellation, tolerances.rounding)
    excess = reduce(
        *(
            largest(jnp.maximum(jnp.abs(e) - a, 0))
            for e, a in zip(errors[:2], allowed[:2], strict=True)
        )
    )
    near = converging & (excess[0] <= narrowly * x_size)
    near &= excess[1] <= narrowly * (gradient_size + z_size + x_size)
    if closely:
        merit = _second_stage(program, tolerances, point, slack, gradient, errors, allowed)
    # A point that passes goes on only for a better guess of the active set, which a lower mu gives.
    least_mu = jnp.where(merit <= 1, jnp.minimum(least_mu, 1e-3 * s_z / program.count), least_mu)
    dual_size = gradient_size + least * scales.least_gradient + z_size / 10
    return Measured(
        iterate=Iterate(
            point, dual_residual, slack, Sizes(x_size, dual_size, s_z / program.count, least_mu)
        ),
        report=Report(own.objective / cost, primal, dual, errors.gap / cost),
        merit=jnp.where(jnp.isfinite(errors.gap + s_z + merit), merit, jnp.inf),
        infeasibility=infeasibility,
        progress=s_z / (gap_size + _tiny(x)),
        near=near & (merit > 1),
    )


def _violation(program: Program, tolerances: Tolerances, slack: Array, s: Array) -> Array:
    violation = jnp.where(program.equality, jnp.abs(slack), jnp.maximum(-slack, 0))
    if program.smoothing is not None:  # on the central path, s must be the true slack
        on_path = program.inequality & (program.smoothing > 0)
        violation = jnp.where(on_path, jnp.abs(slack - s), violation)
    return jnp.where(tolerances.row_units > 0, violation, 0)


def _allowed(
    program: Program,
    tolerances: Tolerances,
    x_size: Array,
    gradient: Array,
    work: Array,
    gap_size: Array,
) -> _Errors:
    """The first stage. `work` is Σ |xⱼ| gradientⱼ, in which a huge cost at x = 0 has no part."""
    scaling, rtol, scales = program.scaling, tolerances.rtol, tolerances.scales
    atols = _Errors(
        tolerances.atol * scaling.rows,
        tolerances.cost_atol * (1 / tolerances.gradient_units),
        tolerances.cost_atol * scaling.cost,
    )
    if not isinstance(tolerances.floor, float):
        # Where the solution is zero, nothing is small beside it. Rounding of the data's sizes is.
        noise = thresholds.ROUNDINGS * program.eps
        floors = _Errors(
            tolerances.floor * x_size + noise * scales.least_x,
            tolerances.floor * work / x_size + noise * scales.least_gradient,
            tolerances.floor * work + noise * scales.least_x * scales.least_gradient,
        )
        atols = _Errors(*map(jnp.minimum, atols, floors))
    atols = atols._replace(primal=atols.primal + tolerances.dead_band)
    sizes = jnp.abs(program.d), gradient, gap_size
    return _Errors(*(atol + rtol * size for atol, size in zip(atols, sizes, strict=True)))


def _second_stage(
    program: Program,
    tolerances: Tolerances,
    point: Point,
    slack: Array,
    gradient: Array,
    errors: _Errors,
    allowed: _Errors,
) -> Array:
    """The merit by the magnitudes of the terms that are summed in each error."""
    (x, _, z), layout, rtol = point, program.layout, tolerances.rtol
    gradient_units = tolerances.gradient_units
    Px, Cx, Ctz = program.operator.magnitudes(x, z)
    own_x, stored_units = (
        jnp.abs(x[: layout.n]),
        1 / cut(program.scaling.rows, layout.p + layout.m)[0],
    )
    products = layout.spread(
        program.matrices.norms(own_x, stored_units)[2],
        own_x * program.scaling.columns[: layout.n],
        sign=1,
    )
    product, user_gradient, gradient_size = reduce(
        largest(products), largest(gradient, gradient_units), largest(gradient)
    )

    def excuse(terms: Array, normwise: Array) -> Array:
        """Beyond rounding, terms excuse no more than rtol times the size of the whole vector."""
        relative = jnp.minimum(tolerances.cancellation * terms, rtol * normwise)
        return jnp.maximum(relative, tolerances.rounding * terms)

    most = thresholds.LARGEST_EXCUSE
    on_rows = excuse(Cx, product * program.scaling.rows)
    on_rows = jnp.minimum(on_rows, most * tolerances.scales.most_x)
    # Dependent rows can blow multipliers up, so those count only so far beyond a typical gradient.
    x_size, work, flattest = reduce(
        largest(x), dot(jnp.abs(x), gradient), largest(jnp.where(program.q != 0, 1 / program.q, 0))
    )
    typical = jnp.maximum(work / (x_size + _tiny(x)), jnp.where(flattest > 0, 1 / flattest, 0))
    Ctz = jnp.minimum(
        Ctz, program.eps**-0.5 * (gradient + jnp.where(flattest > 0, typical, jnp.inf))
    )
    summed = jnp.minimum(Px + Ctz, most * gradient_size / tolerances.rounding)
    on_gradient = excuse(summed, user_gradient / gradient_units)
    # Far out on a ray the gap is as large as the cost, and so is the rounding of its terms.
    shrink = jnp.minimum(thresholds.LARGEST_GUESS * tolerances.scales.most_x / x_size, 1)
    terms = shrink * reduce(dot(jnp.abs(x), shrink * Px + Ctz))[0]
    # The gap of a smooth cost is no sum of these terms, which are huge where it bends sharply.
    on_gap = tolerances.rounding * terms if program.cost.is_quadratic else program.full(0)
    if program.smoothing is not None:
        on_gap = jnp.where(program.smoothing > 0, 0, on_gap)
    wider = _Errors(allowed.primal + on_rows, allowed.dual + on_gradient, allowed.gap + on_gap)
    merit = _merits(errors, wider)[1]
    if isinstance(tolerances.floor, float):
        return merit

    # Each row needs a slack that is small beside its terms, or a multiplier that is small beside
    # those of every entry of the gradient that it adds to.
    share, scales = rtol**thresholds.COMPLEMENTARITY_POWER, tolerances.scales
    floor = jnp.minimum(scales.least_gradient, program.eps**-0.5 * typical)
    per_term = (1 / (gradient + Px + floor + _tiny(x)))[: layout.n]
    ones = jnp.ones_like(stored_units)
    pressure = layout.spread(program.matrices.norms(per_term, ones)[2], per_term, sign=1)
    apart = jnp.minimum(slack / (Cx + jnp.abs(program.d) + scales.least_x), z * pressure)
    (worst,) = reduce(largest(jnp.where(program.inequality & (slack > 0), apart, 0)))
    if program.smoothing is not None:
        worst = jnp.where(program.smoothing > 0, 0, worst)
    return jnp.maximum(merit, worst / jnp.maximum(share, program.eps**0.25))


def _on_path(
    program: Program, tolerances: Tolerances, point: Point, errors: _Errors, allowed: _Errors
) -> tuple[_Errors, _Errors]:
    """Under smoothing, the largest |slack × multiplier - κ| takes the place of the gap."""
    kappa = program.smoothing
    assert kappa is not None
    (miss,) = reduce(largest(jnp.where(program.inequality, point.s * point.z - kappa, 0)))
    tolerance = tolerances.atol * jnp.minimum(kappa, program.scaling.cost) + tolerances.rtol * kappa
    # The true gap is added as zero, since a maximum would not pass on its NaN.
    gap = jnp.where(kappa > 0, miss + 0 * errors.gap, errors.gap)
    return errors._replace(gap=gap), allowed._replace(
        gap=jnp.where(kappa > 0, tolerance, allowed.gap)
    )


def _merits(errors: _Errors, allowed: _Errors) -> tuple[Array, Array]:
    """The worst ratio in the rows, and the worst of all."""
    primal, dual, gap = (e / (a + _tiny(e)) for e, a in zip(errors, allowed, strict=True))
    primal, dual = reduce(largest(primal), largest(dual))
    return primal, jnp.maximum(jnp.maximum(primal, dual), gap)


def _tiny(like: Array) -> float:
    """An error over this does not overflow."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.75
