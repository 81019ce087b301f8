"""`jaxqp demo`."""

import argparse
import time

import jax
import numpy as np

from jaxqp.api.solve import solve_problem
from jaxqp.cli import arguments, info, report
from jaxqp.data.problem import Problem
from jaxqp.data.solution import Solution

SUMMARY = "generate a batch of control problems, solve it and summarize the result"

_HORIZON = 10
_TIME_STEP = 0.25
_TOP_SPEED = 1.0
_TOP_FORCE = 1.0
_SPEED_WEIGHT, _FORCE_WEIGHT = 0.1, 0.01


def configure(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(run=run)
    parser.add_argument(
        "--batch",
        type=arguments.at_least(1),
        default=4096,
        metavar="N",
        help="how many problems (default: %(default)s)",
    )


def run(options: argparse.Namespace) -> bool:
    print(
        f"Each cart plans {_HORIZON} forces that bring it to rest at the origin, within limits on\n"
        "force and speed. One call of jax.jit(jax.vmap(jaxqp.solve_problem)) solves them all.\n",
        flush=True,
    )
    problems = jax.device_put(carts(options.batch))
    solve = jax.jit(jax.vmap(solve_problem))

    def timed() -> tuple[Solution, float]:
        started = time.perf_counter()
        return jax.device_get(solve(problems)), time.perf_counter() - started

    (_, first), (solution, second) = timed(), timed()
    each = second / options.batch
    report.print_table(
        {
            "problem": report.sizes(solution),
            "route": info.describe_route(options.batch, _HORIZON, _HORIZON),
            **report.outcome(solution),
            "first call": f"{first:.2f} s, compilation included",
            "second call": f"{1e3 * second:.1f} ms, {1e6 * each:.1f} us a problem",
        }
    )
    return bool(solution.solved.all())


def carts(count: int) -> Problem:
    """Carts of random mass, position and speed. Coasting is within the limits, so all are feasible.

    The cost is half the weighted sum of squared positions, speeds and forces over the horizon.
    """
    random = np.random.default_rng(0)
    mass = random.uniform(0.5, 2, (count, 1, 1))
    position = random.uniform(-2, 2, (count, 1))
    speed = random.uniform(-_TOP_SPEED, _TOP_SPEED, (count, 1))

    # The state after each step is that of a coasting cart, plus these matrices times the forces.
    steps = np.arange(1, _HORIZON + 1)
    to_speed = np.tri(_HORIZON) * _TIME_STEP / mass
    to_position = to_speed * (steps[:, None] - steps + 0.5) * _TIME_STEP
    speeds = np.repeat(speed, _HORIZON, axis=1)
    positions = position + speed * steps * _TIME_STEP

    root = np.sqrt(_SPEED_WEIGHT)
    effect = np.concatenate([to_position, root * to_speed], axis=1)
    coasting = np.concatenate([positions, root * speeds], axis=1)
    top_force = np.full((count, _HORIZON), _TOP_FORCE)
    return Problem(
        P=effect.mT @ effect + _FORCE_WEIGHT * np.eye(_HORIZON),
        q=np.einsum("bij,bi->bj", effect, coasting),
        constant=np.sum(coasting**2, axis=1) / 2,
        G=to_speed,
        h=_TOP_SPEED - speeds,
        h_lower=-_TOP_SPEED - speeds,
        lb=-top_force,
        ub=top_force,
    )
