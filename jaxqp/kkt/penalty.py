"""The weights of the factorization that finds the starting point."""

import jax.numpy as jnp
from jax import Array

from jaxqp.kkt.program import Program

_SATISFIED_WEIGHT = 0.3


def start_weights(program: Program) -> Array:
    """Stiff on the equalities, and lighter on the inequalities that hold at x = 0."""
    stiff = program.eps**-0.25
    weights = jnp.where(program.d < 0, 1, _SATISFIED_WEIGHT).astype(program.d.dtype)
    return jnp.where(program.equality, stiff, jnp.where(program.inequality, weights, 0))
