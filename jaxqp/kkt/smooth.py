"""A smooth cost on a box, seen as a QP whose P and q depend on the point."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxqp.kkt.program import Program
from jaxqp.kkt.stacked import Stacked

_INSIDE = 1e-2  # how far a start is moved in, relative to the size of the box or of its bound


def expand(program: Program, x: Array) -> Program:
    """The QP that matches the cost to second order at x. A QP is its own.

    The finish may step out of the box, where the cost need not be defined. It then gets the QP of
    the nearest point inside.
    """
    if program.cost is None:
        return program
    model = program.cost.expand(jnp.clip(x, *box_of(program)))
    return dataclasses.replace(
        program,
        operator=Stacked(model.products, program.layout),
        matrices=model.matrices,
        q=model.q,
        value=model.value,
    )


def box_of(program: Program) -> tuple[Array, Array]:
    """The lower and upper bounds of the variables, infinite where there are none."""
    limits = program.layout.split(jnp.where(program.inequality, program.d, jnp.inf))
    far = jnp.full_like(program.q[: program.layout.n], jnp.inf)
    lower, upper = (
        -far if limits.lb is None else -limits.lb,
        far if limits.ub is None else limits.ub,
    )
    if not (program.layout.ub and program.layout.lb):
        return lower, upper
    fixed, value = (program.layout.split(rows).ub for rows in (program.equality, program.d))
    assert fixed is not None and value is not None
    return jnp.where(fixed, value, lower), jnp.where(fixed, value, upper)


def move_inside(x: Array, lower: Array, upper: Array) -> Array:
    """x, with the entries that are on or outside the box moved a little way into it."""
    nearest = jnp.clip(x, lower, upper)
    depth = _INSIDE * jnp.clip(upper - lower, 0, jnp.maximum(jnp.abs(nearest), 1))
    return jnp.where(x <= lower, nearest + depth, jnp.where(x >= upper, nearest - depth, x))
