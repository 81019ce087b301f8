"""The way to a strictly feasible point, and the first multipliers there.

A start that is not strictly feasible becomes the centre of a convex proximal problem: the cost plus
½ρ‖x - centre‖², under the same constraints. Mehrotra's steps on it reach the interior long before
they converge. If there is no interior they reach the feasible set to rounding, and if that is
empty they yield the usual certificate.
"""

import jax.numpy as jnp
from jax import Array

from jaxqp.kkt.cost import box_of
from jaxqp.kkt.newton import Newton
from jaxqp.kkt.program import Point, Program
from jaxqp.kkt.solver import Direct
from jaxqp.linalg.pieces import cut, glue
from jaxqp.linalg.reductions import largest, reduce
from jaxqp.methods.mehrotra.predictor_corrector import predictor_corrector
from jaxqp.methods.newton_kkt import thresholds
from jaxqp.methods.newton_kkt.curvature import factor_shifted, shifted
from jaxqp.methods.newton_kkt.magnitudes import DataNorms, Magnitudes, row_tolerance
from jaxqp.methods.protocol import Step


def first_point(program: Program, norms: DataNorms, guess: Array | None) -> Point:
    """The guess or the centre, moved inside the bounds. s is the true slack if that is positive."""
    x = _inside_bounds(program, norms, guess)
    slack = program.d - program.operator.multiply(x, jnp.zeros_like(program.d))[1]
    (length,) = reduce(largest(x))
    tolerance = row_tolerance(program, norms, length)
    missed = jnp.where(
        program.equality,
        jnp.abs(slack) > tolerance,
        program.inequality & ~program.layout.mask("ub", "lb") & (slack <= tolerance),
    )
    misses, violation = reduce(
        largest(missed.astype(x.dtype)), largest(jnp.where(missed, slack, 0))
    )
    reach = jnp.maximum(violation, thresholds.INSET * norms.length)
    s = jnp.maximum(slack, jnp.where(misses > 0, reach, program.eps * norms.length))
    z = _proximal_weight(norms) * reach**2 / s
    return Point(x, jnp.where(program.inequality, s, 0), jnp.where(program.inequality, z, 0))


def _inside_bounds(program: Program, norms: DataNorms, guess: Array | None) -> Array:
    x = jnp.zeros_like(program.q) if guess is None else jnp.where(jnp.isfinite(guess), guess, 0)
    x, violations = cut(x, program.layout.n)
    lower, upper = box_of(program)
    width, tiny = upper - lower, program.eps**thresholds.ZERO_POWER
    if guess is None:
        inset = jnp.where(width < thresholds.WIDE_BOX * norms.length, width / 2, norms.length)
    else:
        inset = thresholds.INSET * jnp.minimum(width, norms.length)
    inset = jnp.minimum(jnp.maximum(inset, tiny * jnp.abs(x)), width / 2)
    moved = jnp.clip(x, lower + inset, upper - inset)
    if guess is not None:
        clear = jnp.minimum(x - lower, upper - x) > tiny * (jnp.abs(x) + inset)
        moved = jnp.where(clear, x, moved)
    return glue(moved, violations + norms.length)


def infeasibility(program: Program, norms: DataNorms, units: Magnitudes, system: Newton) -> Array:
    """At most 1 if each s is close to its true slack, or off by no more than counts as none."""
    s = system.point.s
    allowed = jnp.maximum(s / 2, row_tolerance(program, norms, units.length))
    errors = jnp.where(system.held, jnp.abs(system.rz - s) / allowed, 0)
    return reduce(largest(errors))[0]


def feasibility_step(program: Program, norms: DataNorms, system: Newton, centre: Array) -> Step:
    rho = _proximal_weight(norms)
    program = shifted(program, rho)
    system = system._replace(rx=system.rx - rho * (system.point.x - centre))
    solver = Direct(program, system)
    return predictor_corrector(program, system, solver, solver.factor())[0]


def first_multipliers(program: Program, norms: DataNorms, x: Array, gradient_size: Array) -> Array:
    """The shortest z that cancels the gradient, kept positive as in the paper's experiments."""
    rho, zero = _proximal_weight(norms), jnp.zeros_like(program.d)
    weight = rho * program.eps**-thresholds.LEAST_SQUARES_POWER
    weights = jnp.where(program.inequality | program.equality, weight, 0)
    factor, _ = factor_shifted(program, weights, rho)
    gradient = program.operator.multiply(x, zero)[0] + program.q
    z = program.operator.solve(factor, -gradient, zero)[1]
    least = thresholds.LEAST_FIRST_MULTIPLIER * gradient_size
    return jnp.where(program.inequality, jnp.maximum(z, least), z)


def _proximal_weight(norms: DataNorms) -> Array:
    """ρ, large enough to make the cost strictly convex."""
    return 2 * norms.spectrum + 1
