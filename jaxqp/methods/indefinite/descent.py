"""Steps 2 and 3 of Algorithms A1 and A2: a descent direction, its length and new multipliers.

With W = P + shift · I, the direction for a barrier parameter μ solves

    W dx + Cᵀζ = -∇f,      z ∘ (C dx) - s ∘ ζ = -μ,

which is the system of kkt/newton.py for dz = ζ - z. It is linear in μ. At μ = 0 the cost falls
at the rate dxᵀW dx + Σ ζ² s / z, and each unit of μ takes Σ ζ / z off that rate.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqp.backends.reductions import dot, largest, steepest_fall
from jaxqp.kkt import newton
from jaxqp.kkt.newton import Newton
from jaxqp.kkt.program import Point, Program
from jaxqp.methods.indefinite.curvature import factor_shifted, shifted
from jaxqp.methods.indefinite.units import Extent, Units

# The values of the paper's experiments.
TO_BOUNDARY = 0.9  # β
MULTIPLIER_FLOOR = 1e-4  # z underbar
_MULTIPLIER_CEILING = 1e15  # z_u
_KEPT_DESCENT = 0.8  # θ
_BARRIER_GAIN = 1e6  # φ bar
_OVERSHOOT = 1.5  # ψ

_LONGEST = 10
_RETRY_GROWTH = 10


class Move(NamedTuple):
    """A direction in x and s, how far to go, the multipliers there, and the fall in the cost."""

    dx: Array
    ds: Array
    length: Array
    z: Array
    gain: Array


def factor_definite(
    program: Program, extent: Extent, system: Newton, margin: Array, wanted: Array
) -> tuple[Any, Array, Array]:
    """A factor, its shift and whether it is sound. For `wanted` members the shift grows until it
    outweighs the rounding that large weights bring."""

    def retry(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        shift = jnp.where(failing(state), _RETRY_GROWTH * jnp.maximum(state[1], margin), state[1])
        factor, sound = factor_shifted(program, system.weights, shift)
        return factor, shift, sound

    def failing(state: tuple[Any, Array, Array]) -> Array:
        return (
            wanted & ~state[2] & (margin > 0) & (state[1] < extent.spectrum + margin / program.eps)
        )

    factor, sound = factor_shifted(program, system.weights, system.primal_shift)
    return lax.while_loop(lambda s: failing(s).any(), retry, (factor, system.primal_shift, sound))


def descend(
    program: Program,
    system: Newton,
    factor: Any,
    gradient: Array,
    units: Units,
    barrier: bool,
    stretch: Array | None,
) -> Move:
    """The step from a factor of W, whose shift is in `system`. Finishing members go all the way.

    `stretch` marks the members whose step may be longer than 1; None keeps to the paper's rules.
    """
    (_, s, z), interior = system.point, system.inverse_z > 0
    # The shift of a finishing member is only a regularization, so refinement takes it out.
    corrected = shifted(program, jnp.where(system.finishing, 0, system.primal_shift))

    def direction(mu: Array) -> tuple[Point, Array]:
        aimed = system._replace(rz=system.rz - mu * system.inverse_z)
        dx, dz = program.operator.solve(factor, aimed.rx, aimed.rz)
        ex, ez = program.operator.solve(factor, *newton.residual(corrected, aimed, dx, dz))
        dx, dz = dx + ex, dz + ez
        Pdx = program.operator.multiply(dx, dz)[0]
        return Point(dx, newton.slack_change(system, dz, mu), dz), Pdx

    def norms(step: Point, Pdx: Array) -> tuple[Array, ...]:
        """dxᵀP dx, and the squared norms of dx and of the negative part of ζ, in `units`."""
        dx = step.x / units.length
        negative = jnp.where(interior, jnp.minimum(z + step.z, 0), 0) / units.force
        return program.reduce(dot(step.x, Pdx), dot(dx, dx), dot(negative, negative))

    step, Pdx = direction(program.full(0))
    curvature, dx_squared, negative_squared = norms(step, Pdx)
    zeta = z + step.z
    barrier_part, loss, inverse_least_z = program.reduce(
        dot(zeta * system.softness, zeta), dot(zeta, system.inverse_z), largest(system.inverse_z)
    )
    # This form of -∇fᵀdx is free of the error in the equalities, which the step also removes.
    rate = curvature + system.primal_shift * dx_squared * units.length**2 + barrier_part
    if barrier:
        distance = dx_squared * jnp.sqrt(dx_squared) + negative_squared * jnp.sqrt(negative_squared)
        mu = _BARRIER_GAIN * distance * units.length / inverse_least_z
        mu = jnp.where(loss > 0, jnp.minimum(mu, (1 - _KEPT_DESCENT) * rate / loss), mu)
        if stretch is not None:
            # Where the barrier costs no descent, nothing else keeps it from swamping the step.
            mu = jnp.minimum(mu, jnp.maximum(rate, units.length / inverse_least_z))
        mu = jnp.where((inverse_least_z > 0) & (mu > 0), mu, 0)
        step, Pdx = direction(mu)
        curvature, dx_squared, negative_squared = norms(step, Pdx)
        rate, zeta = rate - mu * loss, z + step.z

    fall, slope = program.reduce(steepest_fall(step.s, s), dot(gradient, step.x))
    boundary = 1 / jnp.maximum(fall, program.eps)
    length = jnp.minimum(jnp.maximum(TO_BOUNDARY * boundary, boundary - jnp.sqrt(dx_squared)), 1)
    overshoots = (rate > 0) & (length * curvature > _OVERSHOOT * rate)
    length = jnp.where(overshoots, _OVERSHOOT * rate / curvature, length)
    if stretch is not None:
        # A shift shortens the step, so the cost often goes on falling beyond its end.
        lowest = jnp.where(_LONGEST * curvature > rate, rate / curvature, _LONGEST)
        longer = jnp.minimum(lowest, TO_BOUNDARY * boundary)
        length = jnp.where(stretch & (rate > 0), jnp.maximum(length, longer), length)
    length = jnp.where(system.finishing, 1, length)

    floor = jnp.clip(dx_squared + negative_squared, program.eps**2, MULTIPLIER_FLOOR)
    bounded = jnp.clip(zeta, floor * units.force, _MULTIPLIER_CEILING * units.force)
    gain = -length * (slope + length * curvature / 2)
    return Move(step.x, step.s, length, jnp.where(interior, bounded, zeta), gain)
