"""`jaxqp demo`."""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxqp import control
from jaxqp.cli import arguments, report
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
        "force and speed. One call of jaxqp.control.solve under jit and vmap solves them all.\n",
        flush=True,
    )
    masses, starts = jax.device_put(random_carts(options.batch))
    solve = jax.jit(jax.vmap(steer))

    def timed() -> tuple[Solution, float]:
        started = time.perf_counter()
        return jax.device_get(solve(masses, starts).solution), time.perf_counter() - started

    (_, first), (solution, second) = timed(), timed()
    each = second / options.batch
    report.print_table(
        {
            "problem": report.sizes(solution),
            **report.outcome(solution),
            "first call": f"{first:.2f} s, compilation included",
            "second call": f"{1e3 * second:.1f} ms, {1e6 * each:.1f} us a problem",
        }
    )
    return bool(solution.solved.all())


def random_carts(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Masses, and positions with speeds. Coasting is within the limits, so all are feasible."""
    random = np.random.default_rng(0)
    masses = random.uniform(0.5, 2, count)
    return masses, random.uniform([-2, -_TOP_SPEED], [2, _TOP_SPEED], (count, 2))


def steer(mass: ArrayLike, start: ArrayLike) -> control.Plan:
    """The plan of one cart, whose state is its position and its speed."""
    return control.solve(
        A=[[1, _TIME_STEP], [0, 1]],
        B=jnp.array([[_TIME_STEP**2 / 2], [_TIME_STEP]]) / mass,
        Q=[1, _SPEED_WEIGHT],
        R=_FORCE_WEIGHT,
        x0=start,
        horizon=_HORIZON,
        x_lb=[-np.inf, -_TOP_SPEED],
        x_ub=[np.inf, _TOP_SPEED],
        u_lb=-_TOP_FORCE,
        u_ub=_TOP_FORCE,
    )
