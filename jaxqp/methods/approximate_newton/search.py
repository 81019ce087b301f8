"""How far to go along a direction."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqp.kkt import newton
from jaxqp.kkt.newton import Newton
from jaxqp.kkt.program import Point, Program
from jaxqp.linalg.members import select
from jaxqp.linalg.reductions import dot, reduce
from jaxqp.methods.approximate_newton import thresholds
from jaxqp.methods.approximate_newton.directions import on_rows, on_variables


class ScaledStep(NamedTuple):
    """A change of the point, and the step lengths that it stands for."""

    change: Point
    primal_length: Array
    dual_length: Array


class LineSearch(NamedTuple):
    length: Array  # zero if none was acceptable
    dx: Array
    rise: Array  # the change in the cost
    descended: Array  # whether the barrier function fell by more than rounding


#: The best so far, who is still searching, the length to try, and the number of trials.
_Backtracking = tuple[LineSearch, Array, Array, Array]


def scaled_to_boundary(program: Program, system: Newton, direction: Point) -> ScaledStep:
    """The paper's rule: one length for x and one for z, each stopping short of the boundary."""
    falls = reduce(*newton.falls(system, direction))
    primal, dual = (newton.step_length(fall, thresholds.TO_BOUNDARY) for fall in falls)
    return ScaledStep(
        Point(primal * direction.x, primal * direction.s, dual * direction.z), primal, dual
    )


def search(program: Program, system: Newton, mu: Array, dx: Array, trials: Array) -> LineSearch:
    """Backtrack on the barrier function f(x) - μ Σ log s, for at most `trials` lengths.

    Each variable stops short of its own bounds, so one that is blocked does not hold up the rest.
    """
    _, s, z = system.point
    interior = s > 0
    gradient = -system.rx - on_variables(program, z)
    rounding = cost_rounding(program, system)
    last_digits = thresholds.ROUNDINGS * program.eps * jnp.abs(program.cost.value)

    def barrier_gradient(slack: Array) -> Array:
        return on_variables(program, jnp.where(interior, mu / slack, 0))

    def attempt(state: _Backtracking) -> _Backtracking:
        found, pending, length, count = state
        change = _short_of_bounds(program, s, length * dx)
        ds = -on_rows(program, change)
        rise, new_gradient = program.cost.rise(program, system.point.x, gradient, change)
        logs, first_slope, last_slope = reduce(
            dot(jnp.where(interior, jnp.log1p(ds / s), 0), jnp.ones_like(s)),
            dot(gradient + barrier_gradient(s), change),
            dot(new_gradient + barrier_gradient(s + ds), change),
        )
        total = rise - mu * logs
        # Where rounding hides the decrease, the slopes at the two ends still show it.
        hidden = (total <= rounding) & (last_slope <= -thresholds.OVERSHOOT * first_slope)
        hidden &= first_slope <= 0
        accepted = (total < thresholds.ARMIJO * jnp.minimum(first_slope, 0)) | hidden
        accepted &= pending & jnp.isfinite(total + last_slope)
        trial = LineSearch(length, change, rise, total < -last_digits)
        found = select(accepted, trial, found)
        shorter = length * 0.5 ** (1 + count // thresholds.TRIALS_PER_RATE).astype(length.dtype)
        return found, pending & ~accepted & (count + 1 < trials), shorter, count + 1

    zero = program.full(0)
    none = LineSearch(zero, jnp.zeros_like(dx), zero, zero > 0)
    start = none, system.running, program.full(1), jnp.int32(0)
    return lax.while_loop(lambda state: state[1].any(), attempt, start)[0]


def kept_central(system: Newton, mu: Array, ds: Array, dz: Array) -> Array:
    """`dz`, limited row by row so that the multipliers stay positive and match their new slacks."""
    _, s, z = system.point
    central, band = mu / (s + ds), thresholds.CENTRAL_BAND
    wanted = jnp.maximum(z + dz, (1 - thresholds.TO_BOUNDARY) * z)
    wanted = jnp.clip(wanted, central / band, central * band)
    return jnp.where(s > 0, jnp.maximum(wanted, thresholds.LEAST_KEPT_MULTIPLIER * z) - z, dz)


def slack_change(program: Program, system: Newton, dx: Array) -> Array:
    """-C dx, plus the drift of s from the true slack where that is small beside the new s."""
    s = system.point.s
    ds, drift = -on_rows(program, dx), system.rz - s
    return jnp.where(s > 0, ds + jnp.where(jnp.abs(drift) < (s + ds) / 2, drift, 0), 0)


def cost_rounding(program: Program, system: Newton) -> Array:
    """A bound on the rounding in the cost, whose terms may be far larger than their sum."""
    terms = system.sizes.primal * system.sizes.dual
    return thresholds.ROUNDINGS * program.eps * (terms + jnp.abs(program.cost.value))


def _short_of_bounds(program: Program, s: Array, dx: Array) -> Array:
    room = program.layout.split(jnp.where(s > 0, thresholds.TO_BOUNDARY * s, jnp.inf))
    return jnp.clip(dx, None if room.lb is None else -room.lb, room.ub)
