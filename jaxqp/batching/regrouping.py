"""Solves a long batch without making each chunk wait for its slowest members.

A chunk ends when few of its members are still running. Those join the back of a queue, and are
solved from the start, in chunks of their own, after the rest. A member's arithmetic does not
depend on its neighbours, so its result is the same either way.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqp.backends.routes import Backend, Route
from jaxqp.batching.chunks import on_members
from jaxqp.batching.fusion import fused
from jaxqp.loop.driver import RESTART_STEPS
from jaxqp.loop.inputs import Outcome
from jaxqp.loop.termination import RUNNING

_LEAST_CHUNKS = 12  # with fewer, one more chunk for the slow members costs what it saves


class _Queue(NamedTuple):
    """`members[head:tail]` wait, and `outcomes` has a row for each place before `head`."""

    members: Array
    head: Array
    tail: Array
    outcomes: Outcome


def pays(route: Route, batch: tuple[int, ...]) -> bool:
    many = math.prod(batch) >= _LEAST_CHUNKS * route.chunk
    return route.backend is Backend.LANES and route.chunk > RESTART_STEPS and many


def solve_chunks(
    solve: Callable[..., Outcome],
    shapes: Outcome,
    route: Route,
    batch: tuple[int, ...],
    matrices: Any,
    vectors: Any,
) -> Outcome:
    """As `map_chunks`, for a `solve` that takes `hasty` and whose results have these `shapes`."""
    size, chunk = math.prod(batch), route.chunk
    rounds = -(-size // chunk)
    first_pass, length = rounds * chunk, (rounds + rounds // RESTART_STEPS + 1) * chunk

    @fused
    def run(members: Array, hasty: Array) -> tuple[Outcome, Array]:
        work = functools.partial(solve, hasty=hasty)
        outcome = on_members(work, batch, members, matrices, vectors)
        return outcome, jnp.where(outcome.status[:, 0] == RUNNING, members, size)

    def advance(queue: _Queue) -> _Queue:
        members = lax.dynamic_slice_in_dim(queue.members, queue.head, chunk)
        outcome, unfinished = run(members, queue.head < first_pass)
        store = functools.partial(lax.dynamic_update_slice_in_dim, start_index=queue.head, axis=0)
        # Later passes leave nobody behind, and write their blanks past the queue's end.
        place = jnp.where(queue.head < first_pass, queue.tail, length)
        return _Queue(
            lax.dynamic_update_slice_in_dim(queue.members, lax.sort(unfinished), place, 0),
            queue.head + chunk,
            queue.tail + (unfinished < size).sum(dtype=jnp.int32),
            jax.tree.map(store, queue.outcomes, outcome),
        )

    start = _Queue(
        jnp.minimum(jnp.arange(length + chunk, dtype=jnp.int32), size),
        jnp.int32(0),
        jnp.int32(first_pass),
        jax.tree.map(lambda one: jnp.zeros((length, *one.shape), one.dtype), shapes),
    )
    end = lax.while_loop(lambda queue: queue.head < queue.tail, advance, start)
    places = jnp.arange(length + chunk, dtype=jnp.int32)
    last = places[:size].at[end.members[first_pass:]].set(places[first_pass:], mode="drop")
    return jax.tree.map(
        lambda rows: rows.at[last].get(mode="promise_in_bounds").reshape(*batch, *rows.shape[1:]),
        end.outcomes,
    )
