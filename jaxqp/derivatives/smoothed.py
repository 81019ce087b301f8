"""`gradient_smoothing`: the exact solution, with the derivative of a central-path point."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqp.data.solution import Status
from jaxqp.derivatives.implicit import solve_differentiably, with_tangents
from jaxqp.loop.inputs import Outcome, Settings, Stored, Vectors


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_with_smooth_derivative(
    settings: Settings, structure: Any, stored: Stored, vectors: Vectors, smoothing: Array
) -> Outcome:
    """The central-path point is found only when a derivative is taken."""
    return solve_differentiably(settings, structure, stored, vectors)


@solve_with_smooth_derivative.defjvp
def _rule(settings: Settings, primals: Any, tangents: Any) -> tuple[Outcome, Outcome]:
    structure, stored, vectors, smoothing = primals

    def central(stored: Stored, q: Array, d: Array, smoothing: Array) -> tuple[Array, ...]:
        on_path = vectors._replace(q=q, d=d, smoothing=smoothing, guess=None)
        outcome = solve_differentiably(settings, structure, stored, on_path)
        return outcome.x, outcome.z, outcome.report.objective

    _, d_stored, d_vectors, d_smoothing = tangents
    _, changes = jax.jvp(
        central,
        (stored, vectors.q, vectors.d, smoothing),
        (d_stored, d_vectors.q, d_vectors.d, d_smoothing),
    )
    outcome = solve_with_smooth_derivative(settings, *primals)
    solved = outcome.status == int(Status.SOLVED)
    return outcome, with_tangents(outcome, *(jnp.where(solved, change, 0) for change in changes))
