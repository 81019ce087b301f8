"""Microseconds per problem for `jit(vmap(solve))` and for its peers, core for core.

    python benchmarks/batches.py [families] [robots] [shared] [gradients] [--peers PEER ...]
        [--only TEXT ...] [--chart FILE]

Every solver has one core (Linux), and DAQP is timed by its own clock. A second process times jaxqp
on all cores. Every answer is checked in NumPy. A solver that leaves a residual or gap above 1e-6 on
any member has the share it solved beside its time, and does not count as the fastest peer. jaxqp is
held to 1e-8.
"""

import argparse
import json
import os
import subprocess
import sys
import time

import batches_data
import families
import jax
import jax.numpy as jnp
import numpy as np
import peers
from batches_data import best_times, worst_residuals

import jaxqp

TOLERANCE = 1e-8


def solver_for(data, **options):
    axes = {name: None if name in "PGA" and value.ndim == 2 else 0 for name, value in data.items()}
    return jax.vmap(lambda arrays: jaxqp.solve(**arrays, **options), in_axes=(axes,))


def prepare(function, data, dtype):
    """A function that runs it on the data, its result, and the seconds that the first call took."""
    arrays = {name: jnp.asarray(value, dtype) for name, value in data.items()}
    jax.clear_caches()
    start = time.perf_counter()
    compiled = jax.jit(function).lower(arrays).compile()
    result = jax.block_until_ready(compiled(arrays))
    return lambda: jax.block_until_ready(compiled(arrays)), result, time.perf_counter() - start


def checked_solver(data):
    """A function that runs jaxqp on the batch, and the seconds that its first call took."""
    run, found, first = prepare(solver_for(data, atol=TOLERANCE, rtol=0), data, "float64")
    z = batches_data.one_sided_multipliers(data, found.z, found.z_box)
    assert found.solved.all()
    assert worst_residuals(data, found.x, found.y, z).max() <= TOLERANCE
    return run, first


def compare_solves(batches, names, on_all_cores):
    """Prints the table, and returns the times of the solvers that were right."""
    rows, ratios = {}, []
    print(f"| batch | jaxqp | {' | '.join(names)} | fastest peer / jaxqp ", end="")
    print("| one core / all | first call, s |\n" + "|---" * (len(names) + 5) + "|")
    for label, data in batches:
        ours, first = checked_solver(data)
        runs = {name: peers.BATCH_PEERS[name](data, TOLERANCE) for name in names}
        right = {"jaxqp": 1} | {
            n: np.mean(worst_residuals(data, *r()) <= peers.TOLERANCE) for n, r in runs.items()
        }
        times = best_times({"jaxqp": ours} | runs)
        cells = [
            f"{time * 1e6 / len(data['q']):,.2f}" + (f" ({right[n]:.1%})" if right[n] < 1 else "")
            for n, time in times.items()
        ]
        fastest = min((times[name] for name in names if right[name] == 1), default=np.nan)
        ratios.append((fastest / times["jaxqp"], times["jaxqp"] / on_all_cores.get(label, np.nan)))
        cells += [f"{ratio:.2f}" for ratio in ratios[-1]]
        print(f"| {label} | {' | '.join(cells)} | {first:.1f} |", flush=True)
        rows[label] = {name: times[name] for name in ("jaxqp", *names) if right[name] == 1}
    means = " | ".join(f"{mean:.2f}" for mean in np.exp(np.log(ratios).mean(axis=0)))
    print(f"| geometric mean |{' |' * (len(names) + 1)} {means} | |\n")
    return rows


def compare_gradients(batches, with_qpax):
    print("| batch | value and gradient | / solve alone | qpax / jaxqp | first call, s |")
    print("|---" * 5 + "|")
    for label, data in batches:
        solve = solver_for(data, atol=TOLERANCE, rtol=0)

        def loss(arrays, solve=solve):
            return jnp.sum(solve(arrays).x ** 2)

        value, _, _ = prepare(loss, data, "float64")
        both, (_, gradient), first = prepare(jax.value_and_grad(loss), data, "float64")
        check_gradient(jax.jit(lambda arrays, solve=solve: solve(arrays).x), data, gradient)
        runs = {"value": value, "both": both}
        if with_qpax:
            runs["qpax"] = peers.qpax_gradient(data, TOLERANCE)
            runs["qpax"]()
        times = best_times(runs)
        print(
            f"| {label} | {times['both'] * 1e6 / len(data['q']):,.1f} "
            f"| {times['both'] / times['value']:.2f} "
            f"| {times.get('qpax', np.nan) / times['both']:.0f} | {first:.1f} |",
            flush=True,
        )


def check_gradient(solve, data, gradient, step=1e-6):
    """Against central differences, except on the rare member that sits at a kink."""
    rng = np.random.default_rng(0)
    change = {name: rng.normal(size=value.shape) for name, value in data.items()}
    up, down = ({k: data[k] + sign * step * change[k] for k in data} for sign in (1, -1))
    expected = np.sum(solve(up) ** 2 - solve(down) ** 2, axis=1) / (2 * step)
    found = sum((gradient[k] * change[k]).reshape(len(expected), -1).sum(1) for k in data)
    assert np.mean(np.isclose(found, expected, rtol=1e-4, atol=1e-4)) > 0.95


def main():
    sources = {
        "families": families.families,
        "robots": batches_data.robot_batches,
        "shared": batches_data.shared_batches,
        "gradients": batches_data.random_batches,
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="part", help=f"any of {', '.join(sources)}")
    parser.add_argument(
        "--peers", nargs="+", default=[*peers.BATCH_PEERS], choices=peers.BATCH_PEERS
    )
    parser.add_argument("--only", nargs="+", default=[""], help="batches with this in their name")
    parser.add_argument("--chart", metavar="FILE", help="draw the times; needs matplotlib")
    parser.add_argument("--all-cores", action="store_true", help="print only jaxqp's seconds")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(sources):
        parser.error(f"unknown part: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)

    def batches(*parts):
        asked = [part for part in parts if part in (arguments.parts or sources)]
        every = (batch for part in asked for batch in sources[part]())
        return [batch for batch in every if any(text in batch[0] for text in arguments.only)]

    if arguments.all_cores:
        every = batches("families", "robots", "shared")
        runs = {label: checked_solver(data)[0] for label, data in every}
        print(json.dumps(best_times(runs, seconds=0.5)))
        return
    on_all_cores = json.loads(subprocess.check_output([sys.executable, *sys.argv, "--all-cores"]))
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    if different := batches("families", "robots"):
        rows = compare_solves(different, arguments.peers, on_all_cores)
        if arguments.chart:
            import chart

            chart.draw(rows, on_all_cores, arguments.chart)
    if shared := batches("shared"):
        compare_solves(shared, arguments.peers, on_all_cores)
    if differentiated := batches("gradients"):
        compare_gradients(differentiated, "qpax" in arguments.peers)


if __name__ == "__main__":
    main()
