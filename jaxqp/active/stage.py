"""The active-set stage on one seed: passes of the dual method, each verified on the user's data.

A pass solves for a step from the last point, with the residuals there as its data. So the passes
are iterative refinement, and where the seed has a proximal term, they are also the proximal point
method. Neither leaves a bias.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqp.active import verify
from jaxqp.active.pivots import Pivoted, Rules, Tally, pivot
from jaxqp.active.problem import Problem, Units
from jaxqp.active.working_set import Origin, Seed, WorkingSet
from jaxqp.kkt.program import Report
from jaxqp.linalg.members import select

#: A point is exact if its errors, as shares of their terms, are the rounding unit to this power:
#: about a hundred roundings in float64. Under the user's own atol, the second power will do.
_EXACT, _CLOSE = 0.87, 0.6
#: An entry of x below this power of the rounding unit, times the step, is taken for zero. At the
#: tip of a cone the rows have no other terms, and no noise would be small beside them.
_LOST = 0.8
#: A pass gains nothing if its step is this share of the one before, on the same working set,
#: and may be along a ray if it is the second share.
_STALLED, _DRIFTING = 0.3, 0.9
_MOST_PASSES = 12
#: Multipliers whose terms are this power of the rounding unit beyond the gradient have been blown
#: up by dependent rows. Their rounding would excuse a wrong x. So have those that turn the
#: rounding of the rows into this share of the gradient. Those of a guess are doubted sooner.
_INFLATED, _INFLATED_SHARE, _INFLATED_GUESS = -0.5, 0.05, 1e3

#: Given the record so far, who has reached a point, their round, and the point, it gives the next.
Recorder = Callable[[Any, Array, Array, Array, Report], Any]


class Guess(NamedTuple):
    """A point, and the inequalities that are taken to be active there."""

    x: Array
    z: Array
    held: Array


class Demands(NamedTuple):
    """What a solution must meet.

    Attributes:
        own_tolerance: Whether the user gave atol, and so asked for no more than that.
        consistency: The share of its terms by which a dependent row may be violated.
        flat: The share of P's diagonal below which curvature may be nothing but rounding.
        blur, shift: The share by which rounding has blurred a singular P, and made it indefinite.
            Along its null space there is then no exact solution to be near, or none at all.
        wary: Whether the guess comes from elsewhere, and may have run off along a ray.
    """

    atol: Array
    rtol: Array
    own_tolerance: bool
    consistency: Array
    flat: Array
    blur: Array
    shift: Array
    wary: Array


class Ending(NamedTuple):
    """How a member's passes ended.

    Attributes:
        exact: The point is verified.
        stalled: No row is violated, but this seed gets no nearer.
        passable: Such a point is as near as the precision of the data or the tolerance asks.
        close: It is verified, but only to about half the digits.
        within: It meets the tolerances.
        biased, broken: The proximal term held it back; or the factor or the step was unsound.
        drifting: Its steps go on unabated, as they would along a ray.
        inflated: Dependent rows have blown the multipliers up.
        conflict: z is a combination of rows that no point can meet.
    """

    exact: Array
    stalled: Array
    passable: Array
    close: Array
    within: Array
    biased: Array
    broken: Array
    drifting: Array
    inflated: Array
    conflict: Array


class Result(NamedTuple):
    """`touching` has the inequalities at their limit, and `size` is that of the last step, dx."""

    seed: Seed
    x: Array
    dx: Array
    origin: Origin
    touching: Array | None
    report: Report
    ending: Ending
    tally: Tally
    size: Array
    passes: Array
    measured: Array
    running: Array


def run(
    problem: Problem,
    units: Units,
    system: WorkingSet,
    seed: Seed,
    guess: Guess,
    wanted: Array,
    demands: Demands,
    rules: Rules,
    tally: Tally,
    record: Recorder | None,
    touching: bool,
) -> Result:
    """`seed` holds the rows of the guess. With `touching`, the result has that mask."""
    program, eps = problem.program, problem.program.eps

    def one_pass(last: Result) -> Result:
        def observe(so_far: Any, who: Array, round: Array, dx: Array, z: Array) -> Any:
            assert record is not None
            return record(so_far, who, round, last.x + dx, verify.report(problem, last.x + dx, z))

        # A member that starts from a guess sits out the first pass, after which it is measured.
        stepping, refining = last.running & last.measured, last.passes > 0
        step = pivot(
            problem, units, system, last.seed, last.origin, stepping, rules, last.tally,
            record and observe,
        )  # fmt: skip
        noise, bias = system.accuracy(step.seed)
        x, lost = last.x + step.dx, jnp.where(stepping, eps**_LOST * step.size, 0)
        x = jnp.where(jnp.abs(x) < lost * units.variables, 0, x)
        point = verify.evaluate(problem, x, jnp.where(stepping, step.z, last.origin.z))
        arrival = verify.Arrival(step.dx, jnp.where(refining, noise * step.size, 0), bias)
        errors, report = verify.judge(problem, units, point, demands[:2], demands.flat, arrival)

        ending = _ending(system, demands, last, step, errors, jnp.isfinite(report.gap))
        going = ~(ending.exact | ending.stalled) & step.complete & jnp.isfinite(report.gap)
        # From the origin, passes reach a solution that is far out, or show the ray that leads
        # there.
        disowned = ~stepping & errors.far_out & demands.wary & ~verify.is_origin(last.x, last.x)
        origin = point.as_origin()._replace(z=jnp.where(step.conflict, step.z, point.z))
        after = last._replace(
            x=jnp.where(disowned, 0, point.x),
            dx=step.dx,
            origin=origin,
            touching=verify.touching(units, point) if touching else None,
            report=report,
            ending=ending,
            size=jnp.where(stepping, step.size, jnp.inf),
            passes=last.passes + stepping.astype(last.passes.dtype),
            measured=~disowned,
            running=(going | ~stepping) & ~ending.inflated,
        )
        after = select(last.running, after, last)
        return after._replace(seed=step.seed, tally=step.tally)

    zero, no = program.full(0), jnp.zeros_like(wanted)
    sound, (x, z, _) = system.is_sound(seed), guess
    start = Result(
        seed=seed,
        x=x,
        dx=jnp.zeros_like(x),
        origin=Origin(z, program.q, problem.limits, jnp.abs(program.d)),
        touching=jnp.zeros_like(program.inequality) if touching else None,
        report=Report(zero, zero, zero, zero),
        ending=Ending(*[no] * len(Ending._fields))._replace(broken=~sound),
        tally=tally,
        size=program.full(jnp.inf),
        passes=zero,
        measured=verify.is_origin(x, z) & program.cost.is_quadratic,
        running=wanted & sound,
    )
    return lax.while_loop(lambda result: result.running.any(), one_pass, start)


def _ending(
    system: WorkingSet,
    demands: Demands,
    last: Result,
    step: Pivoted,
    errors: verify.Errors,
    finite: Array,
) -> Ending:
    """What the `errors` after this step make of a member's passes."""
    eps, consistency = system.problem.program.eps, demands.consistency
    most = jnp.minimum(eps**_INFLATED, _INFLATED_SHARE / consistency)
    most = jnp.where(last.measured | ~demands.wary, most, jnp.minimum(most, _INFLATED_GUESS))
    inflated = errors.inflation > most
    sound = step.complete & finite & ~inflated
    trusted, on_rows = sound & ~errors.on_a_ray, jnp.maximum(errors.held, errors.free)

    # In a pass that refines, a row is left violated only if it depends on the working set.
    biased = ~(errors.bias <= 2 * eps)
    exact = (jnp.maximum(errors.held, errors.dual) <= eps**_EXACT) & ~biased
    exact &= errors.free <= jnp.where(last.passes > 0, consistency, 2 * eps)
    close = jnp.maximum(on_rows, errors.dual) <= eps**_CLOSE
    exact = (exact | (close & demands.own_tolerance)) & trusted & errors.within

    unchanged = step.tally.changes == last.tally.changes
    stalled = (~(step.size < _STALLED * last.size) & unchanged) | (step.size == 0)
    stalled = sound & ~exact & (stalled | (last.passes >= _MOST_PASSES))
    held_back = ~(errors.bias <= 8 * eps)
    unabated = step.size > _DRIFTING * last.size
    drifting = errors.on_a_ray | (held_back & unabated)
    drifting |= errors.far_out & ~errors.within & (system.accuracy(step.seed).bias > eps)

    settled = (errors.dual <= eps**_EXACT + consistency / 100) & ~held_back & ~drifting
    blurred = (errors.dual <= 4 * demands.shift) | ((errors.slope <= 32 * demands.blur) & unabated)
    blurred &= ~errors.far_out & (errors.within | (errors.dual <= consistency))
    passable = (on_rows <= consistency) & (settled | blurred)
    passable &= errors.within | (errors.plain <= consistency)
    passable |= errors.within & demands.own_tolerance
    return Ending(
        exact=exact,
        stalled=stalled,
        passable=stalled & trusted & passable,
        close=stalled & trusted & close & errors.within & ~drifting,
        within=trusted & errors.within,
        biased=biased,
        broken=~(system.is_sound(step.seed) & finite),
        drifting=stalled & drifting,
        inflated=inflated,
        conflict=step.conflict,
    )
