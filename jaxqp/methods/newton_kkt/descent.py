"""Steps 2 and 3 of Algorithms A1 and A2: a descent direction, its length and new multipliers.

With W = P + shift · I, the direction for a barrier parameter μ solves

    W dx + Cᵀζ = -∇f,      z ∘ (C dx) - s ∘ ζ = -μ,

which is the system of kkt/newton.py for dz = ζ - z. It is linear in μ. At μ = 0 the cost falls
at the rate dxᵀW dx + Σ ζ² s / z, and each unit of μ takes Σ ζ / z off that rate.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqp.kkt import newton
from jaxqp.kkt.newton import Newton
from jaxqp.kkt.program import Program
from jaxqp.kkt.seed import Seed
from jaxqp.linalg.reductions import dot, largest, reduce, steepest_fall
from jaxqp.methods.newton_kkt import thresholds
from jaxqp.methods.newton_kkt.curvature import factor_shifted, shifted
from jaxqp.methods.newton_kkt.magnitudes import DataNorms, Magnitudes


class DescentStep(NamedTuple):
    """A direction in x and s, how far to go, the multipliers there, and the fall in the cost."""

    dx: Array
    ds: Array
    length: Array
    z: Array
    decrease: Array


class DefiniteFactor(NamedTuple):
    seed: Seed
    sound: Array
    shift: Array
    attempts: Array


def factor_definite(
    program: Program, norms: DataNorms, system: Newton, margin: Array, wanted: Array
) -> DefiniteFactor:
    """For `wanted` members the shift grows until it outweighs the rounding of large weights."""

    def attempt(shift: Array, attempts: Array) -> DefiniteFactor:
        return DefiniteFactor(*factor_shifted(program, system.weights, shift), shift, attempts)

    def failing(last: DefiniteFactor) -> Array:
        hopeful = (margin > 0) & (last.shift < norms.spectrum + margin / program.eps)
        return wanted & ~last.sound & hopeful

    def retry(last: DefiniteFactor) -> DefiniteFactor:
        again, larger = failing(last), thresholds.RETRY_GROWTH * jnp.maximum(last.shift, margin)
        return attempt(
            jnp.where(again, larger, last.shift), last.attempts + again.astype(jnp.int32)
        )

    first = attempt(system.primal_shift, program.full(1, jnp.int32))
    return lax.while_loop(lambda last: failing(last).any(), retry, first)


def row_regularization(program: Program, units: Magnitudes) -> Array:
    """The δ of the rows of A and G."""
    return program.eps**thresholds.DELTA_POWER / units.curvature


class StepRules(NamedTuple):
    units: Magnitudes  # those in which the paper's constants are meant
    barrier: bool  # whether to run A2 and not A1
    delta: Array | None  # the `row_regularization`, or None for the paper's experiments
    extrapolate: Array  # the members whose step may be longer than 1


class _DescentDirection(NamedTuple):
    """With dxᵀP dx, and the squared norms of dx and of the negative part of ζ in the units."""

    dx: Array
    ds: Array
    zeta: Array
    curvature: Array
    dx_squared: Array
    negative_squared: Array


def descend(
    program: Program, system: Newton, factor: Seed, gradient: Array, rules: StepRules
) -> DescentStep:
    """The step from a factor of W, whose shift is in `system`."""
    units = rules.units
    step = _direction(program, system, factor, units, 0)
    # This form of -∇fᵀdx is free of the error in the equalities, which the step also removes.
    rate = step.curvature + system.primal_shift * step.dx_squared * units.length**2
    rate += reduce(dot(step.zeta * system.softness, step.zeta))[0]
    if rules.barrier:
        mu, rate = _barrier(program, system, step, rate, rules)
        step = _direction(program, system, factor, units, mu)

    fall, slope = reduce(steepest_fall(step.ds, system.point.s), dot(gradient, step.dx))
    length = _length(step, 1 / jnp.maximum(fall, program.eps), rate, rules.extrapolate)
    floor = step.dx_squared + step.negative_squared
    floor = units.gradient * jnp.clip(floor, program.eps**2, thresholds.MULTIPLIER_FLOOR)
    if rules.delta is not None:
        floor = jnp.maximum(floor, thresholds.KEPT_MULTIPLIER * (1 - length) * system.point.z)
    bounded = jnp.clip(step.zeta, floor, thresholds.MULTIPLIER_CEILING * units.gradient)
    z = jnp.where(system.inverse_z > 0, bounded, step.zeta)
    return DescentStep(step.dx, step.ds, length, z, -length * (slope + length * step.curvature / 2))


def _direction(
    program: Program, system: Newton, factor: Seed, units: Magnitudes, mu: Array | float
) -> _DescentDirection:
    corrected = shifted(program, system.primal_shift)
    aimed = system._replace(rz=system.rz - mu * system.inverse_z)
    dx, dz = program.operator.solve(factor, aimed.rx, aimed.rz)
    ex, ez = program.operator.solve(factor, *newton.residual(corrected, aimed, dx, dz))
    dx, dz = dx + ex, dz + ez
    zeta, Pdx = system.point.z + dz, program.operator.multiply(dx, dz)[0]
    moved = dx / units.length
    negative = jnp.where(system.inverse_z > 0, jnp.minimum(zeta, 0), 0) / units.gradient
    squares = reduce(dot(dx, Pdx), dot(moved, moved), dot(negative, negative))
    return _DescentDirection(dx, newton.slack_change(system, dz, mu), zeta, *squares)


def _barrier(
    program: Program, system: Newton, affine: _DescentDirection, rate: Array, rules: StepRules
) -> tuple[Array, Array]:
    """μ by the improved rule at the end of the paper, and the rate of descent that it leaves."""
    spare = (1 - thresholds.KEPT_DESCENT) * jnp.maximum(rate, 0)
    loss, inverse_least_z = reduce(dot(affine.zeta, system.inverse_z), largest(system.inverse_z))
    natural = jnp.where(inverse_least_z > 0, rules.units.length / inverse_least_z, 0)
    distance = sum(norm * jnp.sqrt(norm) for norm in (affine.dx_squared, affine.negative_squared))
    mu = thresholds.BARRIER_GAIN * distance * natural
    mu = jnp.where(mu * loss > spare, spare / loss, mu)
    # Where the barrier costs no descent, the paper has nothing to keep it from swamping the step.
    # The multipliers then explode, and the next steps are so short that they pass for convergence.
    mu = jnp.minimum(mu, jnp.maximum(rate, natural))
    if rules.delta is None:
        return mu, rate - mu * loss
    # It adds μ / s to a multiplier, which moves the row by δ μ / s. If the set has no interior,
    # nothing else can move, so that must stay small beside s.
    mu = jnp.minimum(mu, thresholds.ROW_SHIFT * system.point.s**2 / rules.delta)
    (lost,) = reduce(dot(mu, affine.zeta * system.inverse_z))
    return mu * jnp.where(lost > spare, spare / lost, 1), rate - jnp.minimum(lost, spare)


def _length(step: _DescentDirection, boundary: Array, rate: Array, extrapolate: Array) -> Array:
    inside = thresholds.TO_BOUNDARY * boundary
    near = jnp.maximum(inside, boundary - jnp.sqrt(step.dx_squared))
    lowest = jnp.where((rate > 0) & (step.curvature > 0), rate / step.curvature, jnp.inf)
    length = jnp.minimum(jnp.minimum(near, 1), thresholds.OVERSHOOT * lowest)
    # A shift shortens the step, so the cost often goes on falling beyond its end.
    longer = jnp.minimum(jnp.minimum(lowest, thresholds.LONGEST_STEP), inside)
    return jnp.where(extrapolate & (rate > 0), jnp.maximum(length, longer), length)
