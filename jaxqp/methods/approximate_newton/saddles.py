"""Keeps a smooth cost from ending at a saddle or a maximum."""

import jax.numpy as jnp
from jax import Array

from jaxqp.kkt.newton import Newton
from jaxqp.kkt.program import Iterate, Point, Program
from jaxqp.linalg.members import where_needed
from jaxqp.linalg.reductions import dot, largest, reduce
from jaxqp.methods.approximate_newton import directions, thresholds
from jaxqp.methods.approximate_newton.directions import on_rows, on_variables
from jaxqp.methods.approximate_newton.reduced import negative_curvature


def escape(
    program: Program, system: Newton, mu: Array, centred: Array, shifted: Array
) -> tuple[Array, Point]:
    """The members that should follow negative curvature, and the direction.

    A shifted Newton step cannot leave a saddle if the gradient has no part along the way down.
    So a point that looks stationary is tested when its matrix was indefinite, and near the end.
    """
    condensed = directions.condense(program, system, mu, system.point)
    late = mu < thresholds.LATE_MU * system.sizes.least_mu
    if program.smoothing is not None:
        late |= mu <= program.smoothing
    asked = centred & (shifted | late) & system.running
    iterate = Iterate(system.point, -system.rx, system.rz, system.sizes)
    found, dx = find_saddle(program, iterate, asked)
    slope, size = reduce(dot(condensed.rhs, dx), largest(dx))
    dx = jnp.where(slope < 0, -dx, dx) * jnp.maximum(system.sizes.primal, 1) / size
    ds = jnp.where(condensed.interior, -on_rows(program, dx), 0)
    return found, Point(dx, ds, condensed.offset)


def find_saddle(program: Program, iterate: Iterate, asked: Array) -> tuple[Array, Array]:
    """Whether the cost curves down in a direction that no bound prevents, and that direction.

    A bound adds the curvature g / s, where g is the part of the gradient that it must balance. On
    the central path that is the barrier's. The multiplier cannot stand in for g: within the
    tolerance, a small one can sit on a bound from which the cost falls away.
    """
    gradient = iterate.dual_residual - on_variables(program, iterate.point.z)
    outward = jnp.maximum(-on_rows(program, gradient), 0)
    rounding = program.eps**thresholds.ROUNDING_POWER * iterate.sizes.primal
    slack = jnp.maximum(iterate.slack, rounding)
    weights = jnp.where(program.inequality, thresholds.BOUND_WEIGHT * outward / slack, 0)
    fixed = on_variables(program, program.equality.astype(weights.dtype), 1) > 0
    return where_needed(
        asked,
        lambda: negative_curvature(
            program, iterate.sizes, asked & ~fixed, on_variables(program, weights, 1)
        ),
        (jnp.zeros_like(asked), jnp.zeros_like(program.q)),
    )
