"""Takes gradients of a large batch many times over, to show that they never hang.

jaxlib can deadlock when independent batched LAPACK calls fill its thread pool, so each call here
takes two unrelated gradients. Every route runs in a process of its own, which ends with a
traceback and a failure if one call stalls.

    python benchmarks/hang.py [--route kernels|jax] [--runs 200] [--batch 1024]
"""

import argparse
import faulthandler
import os
import subprocess
import sys

ROUTES = ("kernels", "jax")
SHAPE = 32, 64, 8  # variables, inequalities, equalities


def repeat_gradients(route, batch, runs, patience):
    if route == "jax":
        os.environ["JAXQP_KERNELS"] = "off"
    import jax
    import numpy as np
    from batches_data import random_batch

    import jaxqp
    from jaxqp.kernels import library

    if route == "kernels" and not library.available():
        sys.exit(f"the kernel route cannot run: {library.load().reason}")
    jax.config.update("jax_enable_x64", True)

    def losses(problems):
        solutions = jax.vmap(lambda problem: jaxqp.solve(**problem))(problems)
        return ((solutions.x**2).sum(), solutions.z.sum()), solutions.solved.all()

    @jax.jit
    def gradients(problems):
        _, backward, solved = jax.vjp(losses, problems, has_aux=True)
        return solved, backward((1.0, 0.0)), backward((0.0, 1.0))

    problems, first = jax.device_put(random_batch(batch, *SHAPE)), None
    for _ in range(runs):
        faulthandler.dump_traceback_later(patience, exit=True)
        solved, (of_x,), (of_z,) = jax.block_until_ready(gradients(problems))
        latest = np.stack([of_x["q"], of_z["q"]])
        first = latest if first is None else first
        if not (solved and np.array_equal(latest, first)):
            sys.exit(f"{route}: a problem was not solved, or a gradient changed or is NaN")
    faulthandler.cancel_dump_traceback_later()
    print(f"{route}: {runs} runs of {batch} × {SHAPE}, no hang")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--route", choices=ROUTES, help="default: both")
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--batch", type=int, default=1024)
    parser.add_argument("--patience", type=float, default=200, help="seconds allowed for one call")
    options = parser.parse_args()
    if options.route:
        return repeat_gradients(options.route, options.batch, options.runs, options.patience)
    commands = [[sys.executable, *sys.argv, "--route", route] for route in ROUTES]
    sys.exit(max(abs(subprocess.call(command)) for command in commands))


if __name__ == "__main__":
    main()
