"""Ek and Forsgren's structured modified Newton method."""

import dataclasses
import math
from functools import partial
from typing import Literal, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxqp.kkt.newton import Newton
from jaxqp.kkt.program import Iterate, Point, Program
from jaxqp.kkt.seed import Seed
from jaxqp.kkt.updates import with_buffers
from jaxqp.linalg.members import select
from jaxqp.linalg.reductions import reduce, steepest_fall
from jaxqp.methods.modified_newton import barrier, thresholds
from jaxqp.methods.modified_newton.solver import LowRankSolver
from jaxqp.methods.protocol import Capabilities, Start, Step
from jaxqp.methods.reuse.lagged import LaggedPairs, lagged_inverse
from jaxqp.methods.reuse.schedule import INTERVALS, ReuseState, SeedMethod, begin_step, end_step
from jaxqp.methods.reuse.step import reuse_step
from jaxqp.methods.settings import check_count, check_settings

Heuristic = Literal["H1", "H2"]


class RankAndMu(NamedTuple):
    rank: Array  # of each member's updates, which `max_rank` lets grow
    mu: Array  # of the barrier loop


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModifiedNewton(SeedMethod):
    """Keeps a factorization over several steps, and updates it for the pairs that changed most.

    Each step solves with the Jacobian at a lagged point. Refreshing those r of its (slack,
    multiplier) pairs that are farthest from the iterate is the best rank-r update of that Jacobian.
    Ek and Forsgren, *A structured modified Newton approach for solving systems of nonlinear
    equations arising in interior-point methods for quadratic programming* (2023).

    >>> import jaxqp
    >>> method = jaxqp.ModifiedNewton()
    >>> solution = jaxqp.solve([[1, 0], [0, 1]], [-3, -1], G=[[1, 0]], h=[1], method=method)
    >>> solution.x.round(4).tolist(), bool(solution.factorizations < solution.iterations)
    ([1.0, 1.0], True)

    Args:
        rank: The pairs refreshed at each step, for one solve each. 0 is simplified Newton.
        heuristic: "H1" first takes the pairs that limited the last step. "H2" first takes, of those
            that would have cut a full step, the ones whose z / s is most wrong. None does neither.
        max_rank: If given, a step that stalls doubles the rank, and only at this rank refactors.
        reuse: The most steps between two that factor.
        budget: The paper's schedule, in place of `reuse`: refactor once the ranks add up to this
            share of the inequalities.
        mu_ratio, step_sum: A step stalls unless mu falls by this factor, and the primal and dual
            step lengths add up to this much. None turns a test off.
        refinements: The most solves per step spent on the error of the lagged Jacobian.
        correctors: The most centrality correctors per step.
        rescale: Whether to scale each pair of the lagged point toward the iterate, which is free.
        barrier: If given, the paper's basic loop on the unscaled problem takes the place of the
            predictor-corrector. Newton steps lead to this mu, where the updates begin.
        barrier_tolerance: If given, a solution must also have a KKT residual of at most this
            2-norm, which is the paper's test.
    """

    rank: int = 2
    heuristic: Heuristic | None = "H1"
    max_rank: int | None = None
    budget: float | None = None
    barrier: float | None = None
    barrier_tolerance: float | None = None

    def __post_init__(self) -> None:
        positive = "(0, inf)"
        check_settings(
            self, **INTERVALS, budget="(0, 1]", barrier=positive, barrier_tolerance=positive
        )
        if self.max_rank is not None:
            check_count(self, "max_rank", self.rank)
        if self.budget is not None and not self.rank:
            raise ValueError("ModifiedNewton: budget needs a rank of at least 1; use reuse instead")
        if self.barrier_tolerance is not None and self.barrier is None:
            raise ValueError("ModifiedNewton: barrier_tolerance was given without barrier")

    @classmethod
    def published(
        cls,
        *,
        rank: int = 2,
        heuristic: Heuristic | None = "H1",
        budget: float = 0.5,
        barrier: float = 1.0,
        barrier_tolerance: float = 1e-6,
    ) -> Self:
        """The method of the paper's Tables 3 to 10, by default with the settings of Table 3."""
        plain = cls(rank=rank, heuristic=heuristic, mu_ratio=None, step_sum=None, rescale=False)
        return dataclasses.replace(
            plain, budget=budget, barrier=barrier, barrier_tolerance=barrier_tolerance
        )

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(finish=self.barrier is None, scaling=self.barrier is None)

    @property
    def judges(self) -> bool:
        return self.barrier_tolerance is not None

    def accept(self, program: Program, iterate: Iterate, merit: Array, state: ReuseState) -> Array:
        if self.barrier_tolerance is None:
            return merit
        goal = 0 if program.smoothing is None else program.smoothing
        # The last test of a point comes without slack variables, so the true slacks stand in.
        s = jnp.where(iterate.point.s > 0, iterate.point.s, jnp.maximum(iterate.slack, 0))
        s = jnp.where(program.inequality, s, 0)
        iterate = iterate._replace(point=iterate.point._replace(s=s))
        return barrier.residual_norm(program, iterate, goal) / self.barrier_tolerance

    def init(self, program: Program, guess: Point | None) -> Start[ReuseState[RankAndMu]]:
        point, seed, state = super().init(program, guess)[:3]
        steps = self.reuse
        if self.budget is not None:
            steps = math.ceil(self.budget * program.layout.rows / self.rank)
        seed = with_buffers(seed, steps * self._largest_rank(program))
        own = RankAndMu(program.full(self.rank, jnp.int32), program.full(jnp.inf))
        return Start(point, seed, state._replace(own=own))

    def step(
        self, program: Program, system: Newton, seed: Seed, state: ReuseState[RankAndMu]
    ) -> tuple[Step, Seed, ReuseState[RankAndMu]]:
        (rank, mu), stalled = state.own, self._stalled(program, system, state)
        largest_rank = self._largest_rank(program)
        due = (state.age >= self._most_steps(program)) | (stalled & (rank >= largest_rank))
        if self.barrier is not None:
            due |= barrier.is_above(mu, self.barrier)
            mu = barrier.next_mu(program, system, mu, self.barrier)
        fresh, system, seed, state = begin_step(program, system, seed, state, due)
        rank = jnp.where(stalled, jnp.maximum(2 * rank, 1), rank)
        rank = jnp.minimum(jnp.where(fresh, self.rank, rank), largest_rank)

        priority = pair_priority(program, system.point, state, self.heuristic)
        order = _order_of_first(priority, jnp.where(system.running & ~fresh, rank, 0))
        old, new = state.lagged, select(order > 0, LaggedPairs(*system.point[1:]), state.lagged)
        solver = LowRankSolver(program, system, new.s / new.z - old.s / old.z, order)
        seed, state = solver.update(seed), state._replace(lagged=new, own=RankAndMu(rank, mu))

        inverse = lagged_inverse(program, self._lagged(program, system, state), solver, seed)
        if self.barrier is None:
            other = partial(reuse_step, program, system, inverse, self.refinements, self.correctors)
            step = self._newton_step_or(other, program, system, seed, fresh)
        else:
            step = barrier.barrier_step(program, system, inverse, mu, fresh)
        step = step._replace(inner_iterations=jnp.where(fresh, 0, rank))
        return end_step(system, step, seed, state)

    def _largest_rank(self, program: Program) -> int:
        return min(self.max_rank or self.rank, program.layout.rows - program.layout.p)

    def _most_steps(self, program: Program) -> Array | int:
        """Between two that factor. The paper rounds its number to the nearest integer."""
        if self.budget is None:
            return self.reuse
        return jnp.ceil(self.budget * program.count / self.rank - 0.5).astype(jnp.int32)


def pair_priority(
    program: Program, point: Point, state: ReuseState, heuristic: Heuristic | None
) -> Array:
    """Orders the pairs for refreshing: a heuristic's choices score 0 or more, the others less."""
    (_, s, z), lagged, changes = point, state.lagged, state.last.direction[1:]
    distance = jnp.hypot(s - lagged.s, z - lagged.z)
    priority = -1 / (distance + jnp.finfo(distance.dtype).tiny ** 0.5)
    if heuristic is not None:
        values = [jnp.where(program.inequality, value, 0) for value in state.last.point[1:]]
        falls = [-change / value for change, value in zip(changes, values, strict=True)]
        blocks = [fall > 1 for fall in falls]
        if heuristic == "H1":
            steepest = reduce(*map(steepest_fall, changes, values))
            tie = 1 - thresholds.TIE_ROUNDINGS * program.eps
            blocks = [b & (f >= tie * m) for b, f, m in zip(blocks, falls, steepest, strict=True)]
        ratio_error = jnp.abs(1 - lagged.z / lagged.s * s / z)
        priority = jnp.where(blocks[0] | blocks[1], ratio_error, priority)
    return jnp.where(program.inequality, priority, -jnp.inf)


def _order_of_first(priority: Array, count: Array) -> Array:
    """1 to `count` on the rows of highest priority, and 0 on the rest."""
    rows = jnp.arange(len(priority), dtype=jnp.int32)[:, None]
    order = jnp.zeros(priority.shape, jnp.int32)

    def take_next(place: Array, order: Array) -> Array:
        left = jnp.where(order > 0, -jnp.inf, priority)
        best = (rows == lax.argmax(left, 0, jnp.int32)[None]) & (left > -jnp.inf)
        return jnp.where(best & (place < count), place + 1, order)

    return lax.fori_loop(jnp.int32(0), count.max(), take_next, order) if len(rows) else order
