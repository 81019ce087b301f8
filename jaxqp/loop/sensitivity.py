"""What the derivative needs to know of a solve beyond x and z."""

import jax.numpy as jnp
from jax import Array

from jaxqp.kkt.program import Program, Scaling
from jaxqp.kkt.regularization import initial_weights
from jaxqp.linalg.pieces import glue
from jaxqp.linalg.powers import inverse_power
from jaxqp.linalg.reductions import largest, reduce
from jaxqp.loop.inputs import Sensitivity
from jaxqp.loop.state import State


def sensitivity(program: Program, state: State, z: Array, binding: Array) -> Sensitivity:
    """The scale of the cost is that of P, or of z over x without one, or that of the barrier."""
    layout, facts, x = program.layout, state.facts, state.answer.x
    columns, rows = 1 / inverse_power(facts.units.variables, 1), inverse_power(facts.units.rows, 1)
    rows = layout.spread(layout.stored(rows), 1 / columns, sign=1)
    if layout.elastic:
        sides = rows[layout.sides]
        columns, rows = glue(columns, 1 / sides), glue(rows[: -layout.violations], sides)
    (curvature,) = reduce(largest(program.at(x).matrices.diagonal(), columns[: layout.n] ** 2))
    x_size, z_size = reduce(largest(x / columns), largest(z / rows))
    curvature = jnp.where((curvature > 0) | (x_size == 0), curvature, z_size / x_size)
    smoothed = jnp.zeros_like(binding)
    if program.smoothing is not None:
        smoothed = program.inequality & (program.smoothing > 0) & (z > 0)
        slack = jnp.where(smoothed, program.smoothing * rows / z, 0)
        widest, z_size = reduce(largest(slack), largest(jnp.where(smoothed, z / rows, 0)))
        room = jnp.minimum(x_size, widest)
        curvature = jnp.maximum(curvature, jnp.where(room > 0, z_size / room, 0))
    dual_shift = state.search.search.regularization.dual
    return Sensitivity(
        binding & ~smoothed,
        smoothed,
        Scaling(columns, rows, inverse_power(curvature, root=1)),
        jnp.where(facts.surveyed & (dual_shift > 0), dual_shift, initial_weights(x.dtype)[1]),
        facts.blur,
        facts.row_precision,
    )
