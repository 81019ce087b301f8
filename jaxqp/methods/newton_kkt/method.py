"""Local minima of indefinite problems."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqp.kkt.newton import Newton
from jaxqp.kkt.program import Iterate, Point, Program
from jaxqp.kkt.regularization import Errors
from jaxqp.kkt.seed import Seed
from jaxqp.linalg.members import select, where_needed
from jaxqp.linalg.reductions import dot, reduce
from jaxqp.methods.newton_kkt import feasibility, saddles, thresholds
from jaxqp.methods.newton_kkt.curvature import HessianCorrection, correct_hessian
from jaxqp.methods.newton_kkt.descent import (
    DescentStep,
    StepRules,
    descend,
    factor_definite,
    row_regularization,
)
from jaxqp.methods.newton_kkt.magnitudes import DataNorms, Magnitudes, data_norms, magnitudes_at
from jaxqp.methods.newton_kkt.rays import find_ray
from jaxqp.methods.protocol import Capabilities, Method, Start, Step, no_seed
from jaxqp.methods.settings import check_settings


class DescentState(NamedTuple):
    norms: DataNorms
    centre: Array  # the start, and later the first feasible point
    cost: Array  # that of the last feasible iterate; infinite until there is one
    correction: HessianCorrection
    degenerate: Array  # whether rows without a multiplier barred all negative curvature there


@dataclasses.dataclass(frozen=True, kw_only=True)
class NewtonKKT(Method):
    """A feasible descent method that finds a local minimum when P is indefinite.

    Absil and Tits, *Newton-KKT interior-point methods for indefinite quadratic programming*
    (2007). It starts from `warm_start` if there is one. `SOLVED` means a KKT point at which P is
    positive semidefinite along the active constraints; another start may find a lower one.
    `Solution.inner_iterations` counts the eigenvalue computations, each of which factors about ten
    times.

    >>> import jaxqp
    >>> P, method = [[1, 0], [0, -1]], jaxqp.NewtonKKT()
    >>> abs(jaxqp.solve(P, [0, 0], lb=-1, ub=1, method=method).x).round(4).tolist()
    [0.0, 1.0]

    Args:
        barrier: Algorithm A2, which keeps away from the boundary. Without it the method is A1,
            affine scaling, which takes more iterations.
        published: What `NewtonKKT.published()` sets: no scaling, the paper's constants in the units
            of the data, and no active-set stage. Only a cap on μ is added.
    """

    barrier: bool = True
    published: bool = False

    def __post_init__(self) -> None:
        check_settings(self)

    @property
    def capabilities(self) -> Capabilities:
        own = not self.published
        return Capabilities(
            smoothing=False, indefinite=True, starts_from_guess=True, finish=own, scaling=own
        )

    def init(self, program: Program, guess: Point | None) -> Start[DescentState]:
        norms, unknown = data_norms(program), program.full(jnp.inf)
        point = feasibility.first_point(program, norms, None if guess is None else guess.x)
        correction = HessianCorrection(unknown, jnp.zeros_like(program.d))
        state = DescentState(norms, point.x, unknown, correction, program.full(False, bool))
        return Start(point, no_seed(program), state, factorizations=0)

    def accept(
        self, program: Program, iterate: Iterate, merit: Array, state: DescentState
    ) -> Array:
        def judged() -> Array:
            (x, _, z), units = iterate.point, magnitudes_at(state.norms, iterate.sizes)
            active = saddles.active_rows(program, state.norms, units, iterate.slack, z)
            held = jnp.where(state.degenerate, active.every, active.strong)
            # The active-set stage may land on any stationary point, even one above its start.
            cost = _cost(program, x, program.operator.multiply(x, z)[0])
            terms = jnp.abs(cost) + units.gradient * units.length
            lower = cost <= state.cost + program.eps**thresholds.ZERO_POWER * terms
            accepted = lower & saddles.is_convex_along(program, state.norms, held)
            return jnp.where(accepted, merit, thresholds.REFUSED_MERIT)

        return where_needed(merit <= 1, judged, merit)

    def step(
        self, program: Program, system: Newton, seed: Seed, state: DescentState
    ) -> tuple[Step, Seed, DescentState]:
        norms, units = state.norms, magnitudes_at(state.norms, system.sizes)
        error = feasibility.infeasibility(program, norms, units, system)
        feasible = jnp.isfinite(state.cost) | (error <= 1)
        seeking = system.running & ~feasible
        system = system._replace(running=system.running & ~seeking)
        zero, still = program.full(0), jax.tree.map(jnp.zeros_like, system.point)
        step, state = where_needed(
            system.running,
            lambda: self._descent_step(program, system, state, units, error),
            (Step(still, zero, zero, Errors(*[zero] * 4)).in_full(program), state),
        )

        def seek() -> Step:
            found = feasibility.feasibility_step(program, norms, system, state.centre)
            return found._replace(may_finish=False).in_full(program)

        return where_needed(seeking, seek, step), seed, state

    def _descent_step(
        self, program: Program, system: Newton, state: DescentState, units: Magnitudes, error: Array
    ) -> tuple[Step, DescentState]:
        norms, point, eps = state.norms, system.point, program.eps
        interior = system.running
        constants, margin = units, eps**thresholds.MARGIN_POWER * units.curvature
        if self.published:
            constants = Magnitudes(program.full(1), program.full(1))
            margin = program.full(thresholds.PUBLISHED_MARGIN)

        first = interior & jnp.isinf(state.cost)
        z = where_needed(
            first,
            lambda: feasibility.first_multipliers(program, norms, point.x, constants.gradient),
            point.z,
        )
        Px, _, Ctz = program.operator.multiply(point.x, z)
        gradient = Px + program.q
        system = _restate(program, system, units, z, gradient + Ctz)
        correction, correcting = correct_hessian(
            program, norms, state.correction, system, constants.curvature, margin, interior
        )
        system = system._replace(primal_shift=jnp.where(interior, correction.shift, margin))
        factor, sound, shift, attempts = factor_definite(program, norms, system, margin, interior)
        system = system._replace(primal_shift=shift)
        extrapolate = (shift > 0) & (error <= thresholds.EXTRAPOLATION_ERROR) & (not self.published)
        delta = None if self.published else row_regularization(program, units)
        rules = StepRules(constants, self.barrier, delta, extrapolate)
        move = descend(program, system, factor, gradient, rules)

        shift_term = 0 if self.published else thresholds.SLOW_DECREASE * shift * units.length**2
        negligible = eps**thresholds.DECREASE_POWER * units.gradient * units.length
        slow = interior & (move.decrease <= shift_term + negligible)
        active = saddles.active_rows(program, norms, units, system.point.s, z)
        search = saddles.find_negative_curvature(program, norms, active, slow)

        def better() -> DescentStep:
            other = saddles.escape(program, units, system.point, gradient, active, search)
            return select(other.decrease > move.decrease, other, move)

        move = where_needed(search.found, better, move)
        centre = jnp.where(jnp.isinf(state.cost), point.x, state.centre)
        ray, unbounded = find_ray(program, norms, point, gradient, move, centre, interior)
        direction = _guarded(program, point, move, units)
        cost = _cost(program, point.x, Px)
        rounding = thresholds.ROUNDINGS * eps * jnp.abs(cost)
        step = Step(
            direction=direction._replace(
                x=jnp.where(sound, jnp.where(unbounded, ray, direction.x), jnp.nan)
            ),
            primal_length=move.length,
            dual_length=program.full(1),
            errors=Errors(*[program.full(0)] * 4),
            factorizations=first.astype(jnp.int32) + correcting + attempts + search.factorizations,
            inner_iterations=(correcting > 0).astype(jnp.int32) + search.eigenvalues,
            unbounded=sound & unbounded,
            descends=interior & (jnp.isinf(state.cost) | (move.decrease > rounding)),
            may_finish=slow | (shift <= saddles.slight_curvature(program, norms)),
        )
        # If the way out gains nothing, rows just off their limit bar it, and count as active.
        degenerate = jnp.where(search.found, move.decrease <= negligible, search.branched)
        after = DescentState(norms, centre, cost - move.decrease, correction, degenerate)
        return step.in_full(program), select(interior & jnp.isfinite(move.decrease), after, state)


def _published(cls: type[NewtonKKT], *, barrier: bool = True) -> NewtonKKT:
    """Algorithm A2 as in the paper's experiments, or with `barrier=False`, A1."""
    return cls(barrier=barrier, published=True)


# Set here, as it shares its name with a field. An instance's own value hides it.
NewtonKKT.published = classmethod(_published)  # type: ignore[assignment]


def _restate(
    program: Program, system: Newton, units: Magnitudes, z: Array, dual_residual: Array
) -> Newton:
    """The system for the multipliers z, with a δ only where a large weight would bring rounding."""
    (x, s, _), interior = system.point, system.inverse_z > 0
    inverse_z = jnp.where(interior, 1 / z, 0)
    exact = interior & program.layout.mask("ub", "lb")
    delta = jnp.where(exact, 0, row_regularization(program, units))
    return system._replace(
        point=Point(x, s, z),
        rx=-dual_residual,
        softness=s * inverse_z,
        inverse_z=inverse_z,
        dual_shift=delta,
        weights=jnp.where(system.held, 1 / (s * inverse_z + delta), system.weights),
    )


def _guarded(program: Program, point: Point, move: DescentStep, units: Magnitudes) -> Point:
    """The direction from `point`, such that rounding takes no slack or multiplier to zero.

    This is the paper's guard: a constraint that is met to rounding recedes by that much. Its slack
    may still fall a little, since an active row is known by its falling s / z.
    """
    positive, rounding = point.s > 0, thresholds.ROUNDINGS / 2 * program.eps
    least_length = program.eps ** (thresholds.ZERO_POWER / 2) * units.length
    least = rounding * jnp.maximum(point.s, jnp.abs(program.d) + least_length)
    least = jnp.clip(thresholds.SLACK_DECAY * point.s, program.eps * least, least)
    ds = jnp.where(positive, jnp.maximum(move.ds, (least - point.s) / move.length), 0)
    z = jnp.where(positive, jnp.maximum(move.z, rounding * point.z), move.z)
    return Point(move.dx, ds, z - point.z)


def _cost(program: Program, x: Array, Px: Array) -> Array:
    return reduce(dot(x, Px / 2 + program.q))[0]
