"""The system in the inactive variables, and the curvature of the whole one."""

from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array, lax

from jaxqp.backends.principal import solve_principal
from jaxqp.kkt.newton import Newton
from jaxqp.kkt.program import Program, Sizes
from jaxqp.linalg.conjugate_gradients import conjugate_gradients, seek_negative_curvature
from jaxqp.linalg.reductions import dot, largest, reduce
from jaxqp.methods.approximate_newton import thresholds
from jaxqp.methods.approximate_newton.directions import hessian_times


class ReducedSolution(NamedTuple):
    dx: Array
    shift: Array  # zero, or else the least tried that makes the matrix definite
    pending: Array
    attempts: Array


def solve_reduced(
    program: Program,
    system: Newton,
    kept: Array,
    diagonal: Array,
    rhs: Array,
    last_shift: Array,
    accuracy: Array | None,
) -> ReducedSolution:
    """Solves (H + diag(diagonal) + shift · I) dx = rhs on the `kept` variables.

    It factors, or given an `accuracy`, runs conjugate gradients until that share of rhs is left.
    """
    chex.assert_equal_shape([kept, diagonal, rhs])
    first = thresholds.FIRST_SHIFT * _largest_curvature(program, system.sizes)
    first = jnp.where(last_shift > 0, last_shift / thresholds.SHIFT_GROWTH, first)

    def attempt(state: ReducedSolution) -> ReducedSolution:
        shifted = diagonal + system.primal_shift + state.shift
        if accuracy is None:
            dx, ok = solve_principal(program.matrices, kept, shifted, rhs)
        else:
            dx, ok = _iterate(program, kept & state.pending, shifted, rhs, accuracy)
        again = state.pending & ~ok
        larger = jnp.maximum(thresholds.SHIFT_GROWTH * state.shift, first)
        return ReducedSolution(
            dx=jnp.where(state.pending, jnp.where(ok, dx, jnp.nan), state.dx),
            shift=jnp.where(again, larger, state.shift),
            pending=again & jnp.isfinite(larger),
            attempts=state.attempts + state.pending.astype(jnp.int32),
        )

    pending = system.running & (reduce(largest(kept.astype(rhs.dtype)))[0] > 0)
    start = ReducedSolution(
        jnp.zeros_like(rhs), program.full(0), pending, program.full(0, jnp.int32)
    )
    most = thresholds.MOST_SHIFTS
    return lax.while_loop(lambda s: (s.pending & (s.attempts < most)).any(), attempt, start)


def _iterate(
    program: Program, kept: Array, diagonal: Array, rhs: Array, accuracy: Array
) -> tuple[Array, Array]:
    scale = jnp.where(kept, lax.rsqrt(jnp.abs(program.matrices.diagonal()) + diagonal), 0)
    rhs = jnp.where(kept, scale * rhs, 0)
    goal, limit = accuracy**2 * reduce(dot(rhs, rhs))[0], _product_limit(program)
    end = conjugate_gradients(
        lambda v: hessian_times(program, v) + diagonal * v, scale, rhs, goal, limit
    )
    return end.x, end.positive


def negative_curvature(
    program: Program, sizes: Sizes, kept: Array, diagonal: Array
) -> tuple[Array, Array]:
    """Whether H + diag(diagonal) clearly curves down on the `kept` variables, and along what."""
    curvature = jnp.abs(program.matrices.diagonal())
    rounding = program.eps**thresholds.ROUNDING_POWER * _largest_curvature(program, sizes)
    diagonal = diagonal + thresholds.CURVATURE_MARGIN * curvature + rounding
    end, _ = seek_negative_curvature(
        lambda v: hessian_times(program, v) + diagonal * v,
        jnp.where(kept, lax.rsqrt(curvature + diagonal), 0),
        _product_limit(program),
    )
    return ~end.positive, end.direction


def _largest_curvature(program: Program, sizes: Sizes) -> Array:
    """Where the diagonal is zero, the sizes of the gradient and of x stand in for it."""
    (curvature,) = reduce(largest(program.matrices.diagonal()))
    return jnp.where(curvature > 0, curvature, sizes.dual / sizes.primal)


def _product_limit(program: Program) -> int:
    return min(thresholds.PRODUCTS_PER_VARIABLE * program.layout.n, thresholds.MOST_PRODUCTS)
