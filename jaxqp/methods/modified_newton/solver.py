"""Solves with a seed in which some pairs of the lagged point have been refreshed.

Refreshing pair i changes one diagonal entry of the KKT matrix, by the change in s̄ / z̄.
"""

import dataclasses

import chex
import jax.numpy as jnp
from jax import Array, lax

from jaxqp.kkt import updates
from jaxqp.kkt.seed import Seed
from jaxqp.kkt.solver import Direct, Stats
from jaxqp.linalg.blocks import Pair


@dataclasses.dataclass(frozen=True)
class LowRankSolver(Direct):
    change: Array  # in s̄ / z̄, for each row
    order: Array  # 1 for the row that a member updates first, 2 for the next, 0 for those it leaves

    def update(self, seed: Seed[updates.RankOneTerms]) -> Seed[updates.RankOneTerms]:
        """Each row costs one solve."""
        chex.assert_equal_shape([self.change, self.order, seed.weights])

        def add_term(place: Array, seed: Seed) -> Seed:
            chosen = self.order == place + 1
            row = lax.argmax(chosen.astype(self.change.dtype), 0, jnp.int32)[None]
            change = jnp.where(chosen, self.change, 0)
            return updates.soften(self.program.operator, seed, row, change)

        if not len(seed.indices):
            return seed
        return lax.fori_loop(jnp.int32(0), self.order.max(), add_term, seed)

    def solve(
        self, seed: Seed, rx: Array, rz: Array, refining: Stats | None = None
    ) -> tuple[Pair, Stats]:
        return updates.solve(self.program.operator, seed, rx, rz), Stats()
