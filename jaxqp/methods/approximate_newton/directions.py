"""Approximate solutions of the Newton system of a bound-constrained problem.

With H the Hessian, the Newton equations for the barrier parameter μ are

    H dx + Cᵀdz = rx,      ds = -C dx,      z ds + s dz = μ - s z.

The last two give dz = offset + w C dx, with offset = μ/s - z and w = z/s. What is left is

    (H + CᵀwC) dx = rx - Cᵀpull,

where CᵀwC is diagonal. On an active bound w grows like 1/μ, so that variable's own equation settles
its dx to within O(μ²), and only the other variables need a linear system.

A row with no slack (that of a fixed variable) is the limit of an active one: its dx is known
exactly.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqp.kkt.newton import Newton
from jaxqp.kkt.program import Point, Program


class ReferenceSizes(NamedTuple):
    """What makes slacks, multipliers and μ comparable. The paper's rules take both to be 1."""

    curvature: Array  # a multiplier per unit of slack, for each row
    mu: Array  # a slack × multiplier


class Condensed(NamedTuple):
    """The system (H + diag(diagonal)) dx = rhs, and dz = offset + weights ∘ C dx."""

    diagonal: Array
    rhs: Array
    weights: Array
    offset: Array
    interior: Array  # the rows with a positive slack
    fixed: Array  # those held at their limit


def on_rows(program: Program, values: Array, sign: int = -1) -> Array:
    """C times `values`; with `sign=1`, a copy for each of a variable's bounds."""
    return program.layout.spread(jnp.zeros((0, values.shape[1]), values.dtype), values, sign)


def on_variables(program: Program, values: Array, sign: int = -1) -> Array:
    """Cᵀ times `values`; with `sign=1`, the sum over a variable's bounds."""
    return program.layout.fold(values, sign)[1]


def hessian_times(program: Program, dx: Array) -> Array:
    return program.matrices.multiply(dx, jnp.zeros((0, dx.shape[1]), dx.dtype))[0]


def condense(program: Program, system: Newton, mu: Array, jacobian_at: Point) -> Condensed:
    """The s and z on the left of the equations are those of `jacobian_at`."""
    _, s, z = system.point
    interior = program.inequality
    fixed = _one_side(program, system.held & ~interior, z)
    inverse_s = jnp.where(interior, 1 / jacobian_at.s, 0)
    weights = jacobian_at.z * inverse_s
    offset = jnp.where(interior, (mu - s * z) * inverse_s, jnp.where(fixed, 0, -z))
    rhs = system.rx - on_variables(program, offset)
    return Condensed(on_variables(program, weights, 1), rhs, weights, offset, interior, fixed)


def estimate_active(
    program: Program, point: Point, units: ReferenceSizes, mu: Array, exponent: float | None
) -> Array:
    """The bounds whose slack is below their multiplier, and below μ to the `exponent`."""
    _, s, z = point
    active = program.inequality & (s > 0) & (units.curvature * s < z)
    if exponent is not None:
        active &= units.curvature * s**2 < _threshold(units, mu, exponent)
    return _one_side(program, active, z / s)


def estimate_inactive(
    program: Program, point: Point, units: ReferenceSizes, mu: Array, exponent: float
) -> Array:
    """The bounds whose multiplier is below their slack, and below μ to the `exponent`."""
    _, s, z = point
    small = z**2 < units.curvature * _threshold(units, mu, exponent)
    return program.inequality & (z < units.curvature * s) & small


def partial_solution(
    program: Program, system: Newton, condensed: Condensed, active: Array, schur: Array | None
) -> tuple[Array, Array]:
    """dx on the variables with an active or fixed bound, zero elsewhere; and which those are.

    Given the diagonal of H as `schur`, it drops the rest of H. Given None, it drops s dz from the
    complementarity equation, which leaves offset + w C dx = 0.
    """
    rows = active | condensed.fixed
    known = on_variables(program, rows.astype(system.rx.dtype), 1) > 0
    dx = on_variables(program, jnp.where(condensed.fixed, system.rz, 0))
    if schur is None:
        Cdx = jnp.where(active, -condensed.offset / condensed.weights, 0)
        return dx + on_variables(program, Cdx), known
    estimated = on_variables(program, active.astype(dx.dtype), 1) > 0
    return jnp.where(estimated, condensed.rhs / (schur + condensed.diagonal), dx), known


def complete(
    program: Program,
    system: Newton,
    condensed: Condensed,
    dx: Array,
    active: Array,
    least_squares: ReferenceSizes | None,
    coupled: Array,
) -> Point:
    """The whole direction, given dx.

    An inactive multiplier follows from its complementarity equation: as it stands if `coupled`, or
    without the term in dx. An active one has two equations, which disagree by the error in dx. It
    takes stationarity alone, or the least-squares solution of both in the units given.
    """
    Cdx = on_rows(program, dx)
    complementary = condensed.offset + condensed.weights * Cdx
    inactive = jnp.where(coupled, complementary, condensed.offset)
    inactive = jnp.where(active | condensed.fixed, 0, inactive)
    unbalanced = system.rx - hessian_times(program, dx) - on_variables(program, inactive)
    dz = on_rows(program, unbalanced)
    if least_squares is not None:
        share = system.point.s**2 * least_squares.curvature / least_squares.mu
        dz = (dz + share * complementary) / (1 + share)
    dz = jnp.where(active | condensed.fixed, dz, inactive)
    return Point(dx, jnp.where(condensed.interior, -Cdx, 0), dz)


def _threshold(units: ReferenceSizes, mu: Array, exponent: float) -> Array:
    return units.mu * (mu / units.mu) ** (2 * exponent)


def _one_side(program: Program, rows: Array, priority: Array) -> Array:
    """A variable cannot be at both its bounds, so keep that of the higher `priority`."""
    layout = program.layout
    if not layout.two_sided:
        return rows
    own = jnp.where(rows, priority, -jnp.inf)
    other = layout.opposite(own)
    return rows & ((own > other) | ((own == other) & layout.mask("ub")))
