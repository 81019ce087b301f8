"""Starting points."""

import jax.numpy as jnp
from jax import Array

from jaxqp.kkt.program import Point, Program
from jaxqp.kkt.seed import Seed
from jaxqp.linalg.pieces import cut, glue
from jaxqp.linalg.reductions import largest, reduce

_PRICE_SHARE = 0.1
_SATISFIED_WEIGHT = 0.3


def cold_start(program: Program) -> tuple[Point, Seed]:
    """A well-centred interior point of the right size, and the seed that found it.

    x minimizes the cost plus a penalty that pulls each row toward its feasible value nearest zero.
    Pulling toward the limit instead, as is usual, lets a distant limit drag x away.
    """
    d, inequality = program.d, program.inequality
    # The penalty is stiff on the equalities, and lighter on the inequalities that hold at x = 0.
    stiff = jnp.maximum(program.full(program.eps**-0.25), program.stiffness)
    weights = jnp.where(d < 0, 1, _SATISFIED_WEIGHT).astype(d.dtype)
    weights = jnp.where(program.equality, stiff, jnp.where(inequality, weights, 0))
    diagonal = jnp.full_like(program.q, program.eps**0.4) + program.least_shift
    seed, _ = program.operator.factor(diagonal, weights)
    # The price of a violation is left out of the cost: it goes to the multiplier of t ≥ 0.
    gradient, prices = cut(program.q, program.layout.n)
    gradient = glue(gradient, jnp.zeros_like(prices))
    x, y = program.operator.solve(seed, -gradient, jnp.where(inequality, jnp.minimum(d, 0), d))
    return _centred_point(program, x, y), seed


def _centred_point(program: Program, x: Array, y: Array) -> Point:
    """x with positive slacks and multipliers of its size, and y as those of the equalities."""
    layout, d, inequality = program.layout, program.d, program.inequality
    gradient, prices = cut(program.q, layout.n)
    Px, Cx, _ = program.operator.multiply(x, y)
    slack = jnp.where(inequality, d - Cx, 0)

    violation, size, curvature, slope = reduce(
        largest(jnp.minimum(slack, 0)), largest(x), largest(Px), largest(gradient)
    )
    square = violation**2 + 0.1 * size**2 + program.eps
    # Where x dwarfs the gradient, so should s dwarf z: multipliers that start too large stay
    # large on rows with no interior, and their rounding limits the accuracy.
    pull = jnp.maximum(curvature, slope)
    balance = jnp.clip(jnp.where(pull > 0, jnp.sqrt(square) / pull, 1), 1, program.eps**-0.5)
    if layout.elastic:
        # A violated row needs a multiplier equal to its price. They shrink fast but grow slowly.
        (price,) = reduce(largest(jnp.where(slack[layout.sides] < 0, prices, 0)))
        balance /= jnp.maximum(_PRICE_SHARE * price * balance, 1)
    if program.smoothing is not None:
        square = jnp.maximum(square, balance * program.smoothing)
    if layout.elastic:
        slack = slack.at[-layout.violations :].add(-balance * prices)
    # The positive s and z with s - balance z = slack and s · balance z = square.
    larger = jnp.abs(slack) / 2 + jnp.sqrt((slack / 2) ** 2 + square)
    smaller = square / larger
    s, z = jnp.where(slack > 0, larger, smaller), jnp.where(slack > 0, smaller, larger) / balance
    z = jnp.where(inequality, z, jnp.where(program.equality, y, 0))
    return Point(x, jnp.where(inequality, s, 0), z)
