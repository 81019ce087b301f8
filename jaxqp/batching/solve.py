"""The solver as a batched call."""

import dataclasses
import math
from typing import Any

from jax import Array

from jaxqp.backends.routes import DENSE_LIMIT, Route, choose_route
from jaxqp.backends.smooth import SmoothCost
from jaxqp.backends.sparse.analysis import Structure
from jaxqp.backends.split import choose_split_route
from jaxqp.batching import regrouping
from jaxqp.batching.chunks import map_chunks
from jaxqp.batching.primitive import Rule, batched_call
from jaxqp.data.objective import Objective
from jaxqp.loop.chunk import outcome_shapes, solve_chunk
from jaxqp.loop.inputs import Outcome, Settings, Stored, Vectors
from jaxqp.methods.mehrotra import Mehrotra


def solve_member(
    settings: Settings, structure: Structure | None, stored: Stored, vectors: Vectors, rule: Rule
) -> Outcome:
    """Solve one problem. Under `vmap`, the batch is solved in chunks."""
    return batched_call(_Solve(settings), structure, (stored, vectors), rule)


def route_for(
    settings: Settings,
    platform: str,
    batch: tuple[int, ...],
    dtype: Any,
    structure: Structure | None,
) -> Route:
    layout, sparse = settings.layout, settings.patterns is not None
    rows = layout.p + layout.m
    if sparse and not settings.method._needs_convexity:
        if layout.n * (layout.n + rows) > DENSE_LIMIT:
            raise ValueError(
                f"{type(settings.method).__name__} makes sparse matrices dense, and "
                f"{layout.n:,} variables with {rows:,} rows exceed the limit of {DENSE_LIMIT:,} "
                "entries"
            )
        structure = None
    choose = choose_split_route if settings.method._matrix_free else choose_route
    return choose(platform, math.prod(batch), layout.n, rows, dtype, sparse, structure)


@dataclasses.dataclass(frozen=True)
class _Solve:
    settings: Settings

    def shapes(self, operands: tuple[Stored, Vectors]) -> Outcome:
        return outcome_shapes(self.settings, operands[1].q.dtype)

    def run(self, platform: str, batch: tuple[int, ...], shared: Any, operands: Any) -> Outcome:
        settings, (stored, vectors) = self.settings, operands
        route = route_for(settings, platform, batch, vectors.q.dtype, shared)

        def solve(selections: Stored, vectors: Vectors, hasty: Array | None = None) -> Outcome:
            if isinstance(selections.P, Objective):
                cost = SmoothCost(selections.P, route)
                model = cost.expand(cost.start)
                vectors = vectors._replace(q=model.q)
                return solve_chunk(settings, model.matrices, route.reduce, vectors, False, cost)
            matrices = route.pack(selections, settings.patterns, shared)
            linear = stored.P is None
            return solve_chunk(settings, matrices, route.reduce, vectors, linear, hasty=hasty)

        # Other methods decide by chunk when to factor, and must count all that they did.
        if isinstance(settings.method, Mehrotra) and regrouping.pays(route, batch):
            return regrouping.solve_chunks(
                solve, self.shapes(operands), route, batch, stored, vectors
            )
        return map_chunks(solve, route, batch, stored, vectors)
