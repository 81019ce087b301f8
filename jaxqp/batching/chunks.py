"""Runs a function over a batch chunk by chunk."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqp.backends.base import Selection
from jaxqp.backends.routes import Backend, Route
from jaxqp.batching.fusion import fused


def map_chunks(
    function: Callable[[Any, Any], Any],
    route: Route,
    batch: tuple[int, ...],
    matrices: Any,
    vectors: Any,
) -> Any:
    """`function(selections, vectors)` for every chunk, joined into results with leading `batch`.

    The leading axes of each operand broadcast to `batch`. The function gets each matrix as a
    `Selection`, and gets and returns other arrays with the chunk as their last axis.
    """
    size = math.prod(batch)
    rounds = -(-size // route.chunk)

    def run_chunk(first: Array) -> Any:
        members = first + jnp.arange(route.chunk, dtype=jnp.int32)
        return on_members(function, batch, members, matrices, vectors)

    run = run_chunk if route.backend is Backend.JAX else fused(run_chunk)
    if rounds == 1:
        results = jax.tree.map(lambda result: result[None], run(jnp.int32(0)))
    else:
        results = lax.map(run, jnp.arange(rounds, dtype=jnp.int32) * route.chunk)

    def join(parts: Array) -> Array:
        shape = parts.shape[2:]
        return parts.reshape(rounds * route.chunk, *shape)[:size].reshape(*batch, *shape)

    return jax.tree.map(join, results)


def on_members(
    function: Callable[[Any, Any], Any],
    batch: tuple[int, ...],
    members: Array,
    matrices: Any,
    vectors: Any,
) -> Any:
    """The results for one chunk, with the members first. Those past the end repeat the last one."""
    members = jnp.minimum(members, math.prod(batch) - 1)
    selections = jax.tree.map(lambda matrix: _select(matrix, batch, members), matrices)
    chunk = jax.tree.map(lambda vector: _take(vector, batch, members), vectors)
    return jax.tree.map(lambda result: jnp.moveaxis(result, -1, 0), function(selections, chunk))


def _select(array: Array, batch: tuple[int, ...], members: Array) -> Selection:
    """Finds the members in an array whose leading axes broadcast to `batch`."""
    leading = array.shape[: len(batch)]
    stack = array.reshape(math.prod(leading), *array.shape[len(batch) :])
    if leading == batch:
        return Selection(stack, members)
    places, stride = jnp.zeros_like(members), 1
    for own, full in zip(reversed(leading), reversed(batch), strict=True):
        if own > 1:
            places += lax.rem(members, np.int32(full)) * stride
            stride *= own
        members = lax.div(members, np.int32(full))
    return Selection(stack, places)


def _take(array: Array, batch: tuple[int, ...], members: Array) -> Array:
    selection = _select(array, batch, members)
    stack, chunk = selection.stack, len(members)
    if len(stack) == 1 or (selection.members is members and len(stack) == chunk):
        return jnp.moveaxis(jnp.broadcast_to(stack, (chunk, *stack.shape[1:])), 0, -1)
    return jnp.moveaxis(selection.gather(), 0, -1)
