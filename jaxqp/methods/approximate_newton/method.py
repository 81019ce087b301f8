"""An interior-point method for bounds alone, which solves only for the variables off them."""

import dataclasses
from typing import Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxqp.kkt import newton
from jaxqp.kkt.newton import Newton
from jaxqp.kkt.program import Iterate, Point, Program
from jaxqp.kkt.seed import Seed
from jaxqp.linalg.members import select
from jaxqp.linalg.reductions import dot, largest, reduce
from jaxqp.methods.approximate_newton import barrier, directions, saddles, search, thresholds
from jaxqp.methods.approximate_newton.directions import hessian_times, on_rows, on_variables
from jaxqp.methods.approximate_newton.reduced import solve_reduced
from jaxqp.methods.approximate_newton.search import ScaledStep
from jaxqp.methods.protocol import Capabilities, Method, MethodSettings, Start, Step, no_seed
from jaxqp.methods.settings import check_settings

StepKind = Literal["approximate", "newton", "intermediate", "higher_order"]
PartialSolution = Literal["schur", "complementarity"]
InactiveMultipliers = Literal["coupled", "partial"]


class BarrierState(NamedTuple):
    mu: Array
    first_mu: Array
    tries: Array  # the steps taken at this mu; from `patience` on, they are Newton's
    shift: Array  # the last nonzero shift of the Hessian
    shifted: Array  # whether the last step needed one
    ceiling: Array  # the highest cost at which the active-set stage may end: it has no line search


class _BoxDirection(NamedTuple):
    intermediate: Point  # the step to the point of `system`, from which `step` is taken
    system: Newton
    step: Point
    approximate: Array
    size: Array  # of the system solved
    shift: Array
    attempts: Array  # the shifts tried, zero included


@dataclasses.dataclass(frozen=True, kw_only=True)
class ApproximateNewton(MethodSettings):
    """A method for problems whose only constraints are bounds. It pays when most are active.

    A variable at an active bound gets its step from its own equation, with an error of O(μ²), and
    only the rest enter a linear system. `Solution.inner_iterations` sums the sizes of those.

    Ek and Forsgren, *Approximate solution of system of equations arising in interior-point methods
    for bound-constrained optimization* (2021).

    >>> import jaxqp
    >>> method = jaxqp.ApproximateNewton()
    >>> jaxqp.solve([[2, 1], [1, 2]], [-9, -2], lb=0, ub=1, method=method).x.round(4).tolist()
    [1.0, 0.5]

    Args:
        step: "approximate" solves the reduced system. The others solve the full one: "newton" as
            it is, "intermediate" after a step to the partial solution, and "higher_order" with
            that point's slacks and multipliers in the matrix.
        partial: Whether an active variable's step comes from the diagonal of the "schur"
            complement or from the "complementarity" equation.
        active_multipliers: Whether they follow from "stationarity" alone, or by "least_squares"
            from that and complementarity.
        inactive_multipliers: Whether their step is "coupled" to that of x, or is the "partial"
            solution, which ignores it. Only the latter is part of an intermediate point.
        exponent: A bound is active if its slack is below its multiplier and, if this is given,
            below μ to this power.
        patience: The most steps at one μ before Newton's take over until it falls.
        linear_solver: "direct" factors; "cg" needs only products with the Hessian. "auto" is
            direct, except for a smooth function of many variables.
        barrier: A first μ. Giving one selects the published algorithm: no scaling, no crossover,
            μ lowered when ‖F_μ‖ < μ, thresholds from the previous μ, and one step length for all
            variables.
    """

    step: StepKind = "approximate"
    partial: PartialSolution = "schur"
    active_multipliers: Literal["least_squares", "stationarity"] = "least_squares"
    inactive_multipliers: InactiveMultipliers = "coupled"
    exponent: float | None = None
    patience: int = 4
    linear_solver: Literal["auto", "direct", "cg"] = "auto"
    barrier: float | None = None

    def __post_init__(self) -> None:
        check_settings(self, patience=1, exponent="(0, 1)", barrier="(0, inf)")

    @classmethod
    def published(
        cls,
        *,
        step: StepKind = "approximate",
        partial: PartialSolution = "schur",
        inactive_multipliers: InactiveMultipliers = "coupled",
    ) -> Self:
        """One of the paper's Algorithms 1 to 4, with the threshold that its experiments give it."""
        exponent = 3 / 4 if partial != "schur" else 2 / 3 if step == "approximate" else 1 / 2
        method = cls(step=step, partial=partial, inactive_multipliers=inactive_multipliers)
        return dataclasses.replace(method, exponent=exponent, patience=50, barrier=100.0)

    @property
    def capabilities(self) -> Capabilities:
        own, matrix_free = self.barrier is None, self.linear_solver == "cg"
        return Capabilities(
            rows=False, matrix_free=matrix_free, starts_from_guess=True, finish=own, scaling=own
        )

    def choose(self, program: Program) -> Method:
        return _Algorithm(settings=self)  # A class of its own, as `step` names a setting here.


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Algorithm(Method[BarrierState]):
    settings: ApproximateNewton

    @property
    def capabilities(self) -> Capabilities:
        return self.settings.capabilities

    @property
    def _published(self) -> bool:
        return self.settings.barrier is not None

    def init(self, program: Program, guess: Point | None) -> Start[BarrierState]:
        given = None if self.settings.barrier is None else program.full(self.settings.barrier)
        point, mu = barrier.first_point(program, guess, given)
        # The published algorithm begins on the central path, and Newton's steps take it there.
        tries = program.full(self.settings.patience if self._published else 0, jnp.int32)
        zero = program.full(0)
        state = BarrierState(mu, mu, tries, zero, zero > 0, program.full(jnp.inf))
        return Start(point, no_seed(program), state, factorizations=0)

    def accept(
        self, program: Program, iterate: Iterate, merit: Array, state: BarrierState
    ) -> Array:
        if program.cost.is_quadratic:
            return merit
        saddle, _ = saddles.find_saddle(program, iterate, merit <= 1)
        refused = saddle | (program.cost.value > state.ceiling)
        return jnp.where(refused, jnp.maximum(merit, thresholds.REFUSED_MERIT), merit)

    def step(
        self, program: Program, system: Newton, seed: Seed, state: BarrierState
    ) -> tuple[Step, Seed, BarrierState]:
        program = program.at(system.point.x)
        test = barrier.within_mu if self._published else barrier.near_path
        centred = test(program, system, state.mu)
        mu = jnp.where(centred, barrier.lowered(program, system, state.mu), state.mu)
        lowered = state._replace(mu=mu, tries=jnp.where(mu < state.mu / 2, 0, state.tries))
        direction = self._direction(program, system, lowered)
        shifted, escaping = direction.shift > 0, program.full(False, bool)
        if not program.cost.is_quadratic:
            escaping, away = saddles.escape(program, system, mu, centred, shifted | state.shifted)
            zero = jax.tree.map(jnp.zeros_like, away)
            direction = direction._replace(
                intermediate=select(escaping, zero, direction.intermediate),
                step=select(escaping, away, direction.step),
                approximate=direction.approximate & ~escaping,
            )
        move, found = self._move(program, system, mu, direction)

        stalled = jnp.minimum(move.primal_length, move.dual_length) < thresholds.STALLED_LENGTH
        after = lowered._replace(
            tries=jnp.where(stalled, self.settings.patience, lowered.tries + 1),
            shift=jnp.where(shifted, direction.shift, state.shift),
            shifted=shifted,
        )
        step = self._report(program, system, direction, move)
        step = step._replace(mu=mu)
        if found is not None and not program.cost.is_quadratic:
            margin = program.count * mu + search.cost_rounding(program, system)
            # Past a saddle the minimum is far again, so mu rises to match the cost gained.
            raised = jnp.maximum(mu, -thresholds.MU_REDUCTION * found.rise / program.count)
            after = after._replace(
                mu=jnp.where(escaping, raised, mu),
                ceiling=program.cost.value + found.rise + margin,
            )
            trusted = centred & ~shifted & ~escaping & (found.length == 1)
            step = step._replace(descends=found.descended, may_finish=trusted)
        return step, seed, select(system.running, after, state)

    def _direction(self, program: Program, system: Newton, state: BarrierState) -> _BoxDirection:
        settings, mu, point = self.settings, state.mu, system.point
        diagonal = jnp.abs(program.matrices.diagonal())
        units = directions.ReferenceSizes(on_rows(program, diagonal, 1), state.first_mu)
        level = mu  # whose powers are the thresholds of the active and inactive sets
        if self._published:
            units = directions.ReferenceSizes(program.full(1), program.full(1))
            level = mu / thresholds.MU_REDUCTION  # the paper's tables use the previous μ
        patient = state.tries < settings.patience
        trusted = patient & (settings.step != "newton")
        active = directions.estimate_active(program, point, units, level, settings.exponent)
        active &= trusted
        (approximate,) = reduce(largest(active.astype(mu.dtype)))
        schur = diagonal if settings.partial == "schur" else None
        coupled = settings.inactive_multipliers == "coupled"

        intermediate = jax.tree.map(jnp.zeros_like, point)
        condensed = directions.condense(program, system, mu, point)
        if settings.step in ("intermediate", "higher_order"):
            dx, _ = directions.partial_solution(program, system, condensed, active, schur)
            small = directions.estimate_inactive(
                program, point, units, level, thresholds.INACTIVE_EXPONENT
            )
            dx = jnp.where(trusted, dx, 0)
            dz = jnp.where(trusted & small & (not coupled), condensed.offset, 0)
            partial = Point(dx, jnp.where(condensed.interior, -on_rows(program, dx), 0), dz)
            change = search.scaled_to_boundary(program, system, partial).change
            point = jax.tree.map(jnp.add, point, change)
            if settings.step == "intermediate":
                rx = system.rx - hessian_times(program, change.x) - on_variables(program, change.z)
                intermediate, system = change, system._replace(point=point, rx=rx)
            condensed = directions.condense(program, system, mu, point)
            active = jnp.zeros_like(active)

        dx, known = directions.partial_solution(program, system, condensed, active, schur)
        rhs, accuracy = condensed.rhs - hessian_times(program, dx), None
        if settings.linear_solver == "cg":
            full = program.eps**thresholds.FULL_ACCURACY_POWER
            accuracy = program.full(full if self._published else thresholds.INTERIOR_ACCURACY)
        rest = solve_reduced(
            program, system, ~known, condensed.diagonal, rhs, state.shift, accuracy
        )
        least_squares = units if settings.active_multipliers == "least_squares" else None
        coupling = coupled | ~trusted | (settings.step != "approximate")
        step = directions.complete(
            program, system, condensed, dx + rest.dx, active, least_squares, coupling
        )
        (size,) = reduce(dot((~known).astype(dx.dtype), jnp.ones_like(dx)))
        return _BoxDirection(
            intermediate, system, step, approximate > 0, size, rest.shift, rest.attempts
        )

    def _move(
        self, program: Program, system: Newton, mu: Array, direction: _BoxDirection
    ) -> tuple[ScaledStep, search.LineSearch | None]:
        one = program.full(1)
        move = ScaledStep(direction.step, one, one)
        if self._published:
            move = search.scaled_to_boundary(program, direction.system, direction.step)
        whole = move._replace(change=jax.tree.map(jnp.add, direction.intermediate, move.change))
        (dx, _, dz), primal, dual = whole
        found = None
        if not program.cost.is_quadratic or not self._published:
            most = thresholds.APPROXIMATE_TRIALS, thresholds.NEWTON_TRIALS
            trials = jnp.where(direction.approximate, *most)
            found = search.search(program, system, mu, dx, trials)
            dx, primal = found.dx, primal * found.length
        ds = search.slack_change(program, system, dx)
        if not self._published:
            dual = (primal > 0).astype(dual.dtype)
            dz = search.kept_central(system, mu, ds, dz)
        return ScaledStep(Point(dx, ds, dz), primal, dual), found

    def _report(
        self, program: Program, system: Newton, direction: _BoxDirection, move: ScaledStep
    ) -> Step:
        (dx, ds, dz), primal, dual = move
        # The interior stage multiplies by the lengths again.
        along = Point(
            *(jnp.where(a > 0, v / a, 0) for v, a in ((dx, primal), (ds, primal), (dz, dual)))
        )
        # The bounds are eliminated exactly, so the only error to weigh is the bias of ρ.
        exact, step = system._replace(dual_shift=program.full(0)), direction.step
        left = system.primal_shift * step.x, jnp.zeros_like(dz)
        errors = newton.solve_errors(program, exact, step.x, step.z, left)
        factorizations = 0 if self.settings.linear_solver == "cg" else direction.attempts
        return Step(along, primal, dual, errors, factorizations, direction.size.astype(jnp.int32))
