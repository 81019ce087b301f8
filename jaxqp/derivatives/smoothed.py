"""`gradient_smoothing`: the exact solution, with the derivative of a central-path point."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqp.data.solution import Status
from jaxqp.derivatives.implicit import drop_zeros, solve_differentiably, tangent_at
from jaxqp.loop.inputs import Outcome, Settings, Stored, Vectors


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_with_smooth_derivative(
    settings: Settings, structure: Any, stored: Stored, vectors: Vectors, smoothing: Array
) -> Outcome:
    """The central-path point is found only when a derivative is taken."""
    return solve_differentiably(settings, structure, stored, vectors)


@functools.partial(solve_with_smooth_derivative.defjvp, symbolic_zeros=True)
def _rule(settings: Settings, primals: Any, tangents: Any) -> tuple[Outcome, Outcome]:
    structure, stored, vectors, smoothing = primals
    _, d_stored, d_vectors, d_smoothing = drop_zeros(tangents)
    exact = solve_with_smooth_derivative(settings, *primals)
    on_path = vectors._replace(smoothing=smoothing, guess=None)
    central = solve_differentiably(settings, structure, stored, on_path)

    # A solved problem may have no central path, as when its rows leave no interior. The exact
    # derivative then serves better than none.
    x, z, sensitivity = jax.tree.map(
        functools.partial(jnp.where, central.status == int(Status.SOLVED)),
        (central.x, central.z, central.sensitivity),
        (exact.x, exact.z, exact.sensitivity),
    )
    point = exact._replace(x=x, z=z, sensitivity=sensitivity)
    d_vectors = d_vectors._replace(smoothing=d_smoothing)
    return exact, tangent_at(settings, structure, stored, on_path, point, d_stored, d_vectors)
