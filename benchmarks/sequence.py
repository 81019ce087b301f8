"""Microseconds a step for control problems solved one after another, with PIQP in the same run.

    python benchmarks/sequence.py

jaxqp runs in one `lax.scan`, warm-started from the step before. PIQP's dense solver is set up once
and given only the data that changed. Both are held to 1e-8, and every answer is checked in NumPy.
"""

import batches_data
import jax
import numpy as np
import peers
from batches_data import best_times, worst_residuals
from checks import member, random_batch

import jaxqp

TOLERANCE = 1e-8
STEPS = 500


def sequences():
    """Stacked data, in time order. A matrix with two dimensions stays the same throughout."""
    for sizes in [(10, 20, 2), (32, 64, 8)]:
        problem = member(random_batch(1, *sizes), 0)
        wave = np.sin(np.linspace(0, 15, STEPS)[:, None] + np.arange(sizes[0]))
        limits = {name: np.tile(problem[name], (STEPS, 1)) for name in "hb"}
        yield f"moving cost, {sizes}", problem | limits | {"q": problem["q"] + wave}
    yield from batches_data.robot_batches()


def ours(data):
    fixed = {name: value for name, value in data.items() if name in "PGA" and value.ndim == 2}
    moving = {name: value for name, value in data.items() if name not in fixed}

    def solve(arrays, start=None):
        return jaxqp.solve(**arrays, atol=TOLERANCE, rtol=0, warm_start=start)

    @jax.jit
    def run(fixed, moving, first):
        def step(last, arrays):
            solution = solve(fixed | arrays, last)
            return solution, solution

        return jax.lax.scan(step, first, moving)[1]

    cold = jax.vmap(lambda arrays: solve(fixed | arrays))(moving)
    arguments = jax.device_put((fixed, moving, member(cold, 0)))
    return lambda: jax.block_until_ready(run(*arguments)), cold.iterations.mean()


def main():
    jax.config.update("jax_enable_x64", True)
    print(
        "| sequence | jaxqp | PIQP | PIQP / jaxqp | iterations, warm | cold |\n" + "|---" * 6 + "|"
    )
    for label, data in sequences():
        (run, cold), peer = ours(data), peers.piqp_sequence(data, TOLERANCE)
        solution = run()
        assert solution.solved.all()
        assert worst_residuals(data, solution.x, solution.y, solution.z).max() <= TOLERANCE
        right = np.mean(worst_residuals(data, *peer()) <= 1e-6)
        times = best_times({"jaxqp": run, "PIQP": peer})
        us = {name: 1e6 * time / len(data["q"]) for name, time in times.items()}
        share = f" ({right:.1%})" if right < 1 else ""
        print(
            f"| {label} | {us['jaxqp']:.1f} | {us['PIQP']:.1f}{share} "
            f"| {us['PIQP'] / us['jaxqp']:.2f} | {solution.iterations.mean():.1f} | {cold:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
