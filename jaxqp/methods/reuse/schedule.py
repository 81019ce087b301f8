"""What the methods that keep a seed factorization share: when to factor, and the state between.

A group factors all its members at once. So a member that needs a new seed waits, at no cost in
iterations, until every running member does. Each then takes the steps that it would take alone,
and the group factors no more often than the member that needs it most often.
"""

import dataclasses
from collections.abc import Callable
from typing import Generic, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqp.kkt.newton import Newton
from jaxqp.kkt.program import Point, Program
from jaxqp.kkt.seed import Seed, renew
from jaxqp.kkt.solver import Direct
from jaxqp.kkt.start import cold_start
from jaxqp.linalg.members import select
from jaxqp.methods.mehrotra.predictor_corrector import predictor_corrector
from jaxqp.methods.protocol import Method, Start, State, Step
from jaxqp.methods.reuse import thresholds
from jaxqp.methods.reuse.lagged import LaggedPairs, RightHandSide, rescaled, right_hand_side
from jaxqp.methods.reuse.step import shortened

#: The intervals of the settings of `SeedMethod`.
INTERVALS = {"mu_ratio": "(0, 1]", "step_sum": "(0, 2]"}


class LastStep(NamedTuple):
    """Where a step began, the right-hand side and mu there, and where it went."""

    point: Point
    rhs: RightHandSide
    mu: Array  # infinite before the first step
    direction: Point
    step_sum: Array


class ReuseState(NamedTuple, Generic[State]):
    lagged: LaggedPairs  # the pairs that the factor and its updates stand for
    last: LastStep
    age: Array  # the group's steps since it factored, not counting that one
    waiting: Array  # the members that need a new seed
    own: State  # the rest, which differs between the methods


@dataclasses.dataclass(frozen=True, kw_only=True)
class SeedMethod(Method):
    """The settings that `ModifiedNewton` and `QuasiNewton` share, which they document."""

    reuse: int = 8
    mu_ratio: float | None = 0.7
    step_sum: float | None = 0.8
    refinements: int = 4
    correctors: int = 0
    rescale: bool = True

    def init(self, program: Program, guess: Point | None) -> Start[ReuseState]:
        """The start's factor is the first seed. It fixes only s̄ / z̄, so it needs `rescale`."""
        point, seed = cold_start(program)
        x, z, inf = jnp.zeros_like(program.q), jnp.zeros_like(program.d), program.full(jnp.inf)
        last = LastStep(
            Point(x, z, z), RightHandSide(x, z, z), inf, Point(x, z, z), program.full(0)
        )
        lagged = LaggedPairs(jnp.where(program.inequality, 1 / seed.weights, 0), z + 1)
        waiting = program.full(not self.rescale, bool)
        return Start(point, seed, ReuseState(lagged, last, jnp.int32(0), waiting, ()))

    def _stalled(self, program: Program, system: Newton, state: ReuseState) -> Array:
        """The members whose last step reused the seed and fell short of a criterion, and those
        whose mu has no room to fall."""
        goal = 0 if program.smoothing is None else program.smoothing
        good = program.full(True, bool)
        at_floor = ~good
        if self.mu_ratio is not None:
            at_floor = system.sizes.mu <= thresholds.FLOOR_MU * system.sizes.least_mu
            good &= jnp.abs(system.sizes.mu - goal) < self.mu_ratio * jnp.abs(state.last.mu - goal)
        if self.step_sum is not None:
            good &= state.last.step_sum >= self.step_sum
        return (~good & (state.age > 0)) | at_floor

    def _lagged(self, program: Program, system: Newton, state: ReuseState) -> LaggedPairs:
        return rescaled(program, state.lagged, system.point) if self.rescale else state.lagged

    def _newton_step_or(
        self, other: Callable[[], Step], program: Program, system: Newton, seed: Seed, fresh: Array
    ) -> Step:
        """Mehrotra's step if the seed is `fresh`, or else the `other`."""

        def newton_step() -> Step:
            solver = Direct(program, system)
            step, _ = predictor_corrector(program, system, solver, seed, self.correctors)
            return shortened(program, system, step).in_full(program)

        step, sizes = lax.cond(fresh, newton_step, lambda: other().in_full(program)), system.sizes
        rounding = program.eps**thresholds.FINISH_MU_POWER * sizes.primal * sizes.dual
        return step._replace(
            may_finish=sizes.mu <= thresholds.FINISH_MU * sizes.least_mu + rounding
        )


def begin_step(
    program: Program, system: Newton, seed: Seed, state: ReuseState, due: Array
) -> tuple[Array, Newton, Seed, ReuseState]:
    """Factors if every running member is `due` for it, or must for another reason.

    It returns whether it did, and a system in which the members that wait are not running.
    """
    # The interior stage discards a step that is not finite, which leaves mu as it was.
    due |= state.waiting | (system.sizes.mu == state.last.mu)
    due |= system.sizes.mu == 0  # with no inequalities, one Newton step is the solution
    fresh = ~(system.running & ~due).any()
    here = LaggedPairs(system.point.s, jnp.where(program.inequality, system.point.z, 1))
    state = state._replace(
        lagged=select(fresh, here, state.lagged),
        age=jnp.where(fresh, 0, state.age + 1),
        waiting=due & ~fresh,
    )
    seed = renew(fresh, Direct(program, system).factor, seed)
    return fresh, system._replace(running=system.running & (fresh | ~due)), seed, state


def end_step(
    system: Newton, step: Step, seed: Seed, state: ReuseState
) -> tuple[Step, Seed, ReuseState]:
    lengths = step.primal_length + step.dual_length
    last = LastStep(system.point, right_hand_side(system), system.sizes.mu, step.direction, lengths)
    return step._replace(taken=system.running), seed, state._replace(last=last)
