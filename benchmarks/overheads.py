"""What a solve costs besides its arithmetic.

    python benchmarks/overheads.py compile|call|shapes|waits [--tests]

compile  The first call in a new process, beside qpax's: tracing, compiling and one run.
call     A jitted call on one small problem, beside a call of PIQP.
shapes   1,000 different shapes in one process, each checked, and the memory that they leave behind.
waits    What a person waits for: eager calls, a new batch size, a second process, a loop's second
         tick, Ctrl-C, and with --tests the test suite, which takes minutes.
"""

import argparse
import contextlib
import itertools
import multiprocessing
import os
import resource
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import peers
from batches import TOLERANCE, solver_for
from batches_data import best_times, worst_residuals
from checks import member, random_batch, residuals

import jaxqp

SIZES = 10, 20, 2
SHAPES = 1000
REPEATS = 3


def first_call(solver, gradient):
    jax.config.update("jax_enable_x64", True)
    data = jax.device_put(random_batch(16, *SIZES))
    if solver == "qpax":
        run = (peers.qpax_gradient if gradient else peers.qpax_batch)(data, TOLERANCE)
    else:
        solve = solver_for(data, atol=TOLERANCE, rtol=0)
        loss = jax.value_and_grad(lambda arrays: jnp.sum(solve(arrays).x ** 2))
        run = jax.tree_util.Partial(jax.jit(loss if gradient else solve), data)
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def compare_compilation():
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for gradient in (False, True):
            times = [
                [pool.apply(first_call, (solver, gradient)) for solver in ("jaxqp", "qpax")]
                for _ in range(REPEATS)
            ]
            ours, theirs = map(min, zip(*times, strict=True))
            label = "value and gradient" if gradient else "solve"
            print(f"{label}: jaxqp {ours:.2f} s, qpax {theirs:.2f} s, ratio {ours / theirs:.2f}")


def compare_calls():
    problem = member(random_batch(1, *SIZES), 0)
    arrays, piqp = jax.device_put([problem[name] for name in "PqGhAb"]), peers.piqp_loop
    whole = jax.jit(lambda *data: jaxqp.solve(*data, atol=TOLERANCE, rtol=0))
    only_x = jax.jit(lambda *data: whole(*data).x)
    assert max(residuals(problem, whole(*arrays))) <= TOLERANCE
    assert (only_x(*arrays) == whole(*arrays).x).all()
    runs = {
        "jaxqp, the whole Solution": lambda: whole(*arrays).x.block_until_ready(),
        "jaxqp, x alone": lambda: only_x(*arrays).block_until_ready(),
        "PIQP": piqp(random_batch(1, *SIZES), TOLERANCE),
    }
    for name, seconds in best_times(runs).items():
        print(f"{name}: {1e6 * seconds:.1f} µs")


def solve_many_shapes():
    shapes = itertools.product(range(3, 28), range(1, 21), range(2))
    for count, sizes in enumerate(itertools.islice(shapes, SHAPES), 1):
        data = random_batch(1 + count % 3, *sizes)
        found = jax.jit(solver_for(data))(data)
        assert worst_residuals(data, found.x, found.y, found.z).max() <= 1e-6
        if count % 100 == 0:
            maps = len(Path("/proc/self/maps").read_text().splitlines())
            memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
            print(f"{count:,} shapes: {maps:,} memory maps, {memory:,.0f} MB", flush=True)


def eager_calls():
    """The seconds of a plain and a warm-started call, each with those of an empty jitted call."""
    problem = member(random_batch(1, *SIZES), 0)
    arrays = [np.array(problem[name]) for name in "PqGhAb"]
    earlier = jaxqp.solve(*arrays, keep_seed=True)
    assert max(residuals(problem, earlier)) <= TOLERANCE
    empty = jax.jit(lambda *given: given[1], keep_unused=True)
    runs = {
        "plain": lambda: jaxqp.solve(*arrays).x.block_until_ready(),
        "empty": lambda: empty(*arrays).block_until_ready(),
        "warm": lambda: jaxqp.solve(
            *arrays, warm_start=earlier, keep_seed=True
        ).x.block_until_ready(),
        "empty, warm": lambda: empty(*arrays, earlier).block_until_ready(),
    }
    for run in runs.values():
        run()
    times = best_times(runs)
    return (times["plain"], times["empty"]), (times["warm"], times["empty, warm"])


def two_batch_sizes(cache):
    """The seconds of the first call in this process, and of one with another batch size."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_compilation_cache_dir", cache)
    times = []
    for size in (16, 24):
        data = jax.device_put(random_batch(size, *SIZES))
        start = time.perf_counter()
        assert jax.device_get(jaxqp.solve(**data)).solved.all()
        times.append(time.perf_counter() - start)
    return times


def compilations_in_a_loop():
    """How many programs each of three ticks compiles, in a loop that begins with a blank."""
    problem = member(random_batch(1, *SIZES), 0)
    P, q, *rows = (np.array(problem[name]) for name in "PqGhAb")

    def tick(q, previous=None):
        return jaxqp.solve(P, q, *rows, warm_start=previous, keep_seed=True)

    events, counts, solution = [], [], jaxqp.blank(tick, q)
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    for step in range(3):
        events.clear()
        solution = tick(q + 0.01 * step, solution)
        counts.append(events.count("/jax/core/compile/backend_compile_duration"))
        assert int(solution.status) == jaxqp.Status.SOLVED
    assert counts[0], "JAX reported no compilation of the first tick"
    return counts


def run_the_tests():
    """The seconds of the README's test command, and pytest's last line."""
    start, root = time.perf_counter(), Path(__file__).parents[1]
    command = sys.executable, "-m", "pytest", "-n", "2", "-q"
    output = subprocess.run(command, cwd=root, stdout=subprocess.PIPE, text=True).stdout
    return time.perf_counter() - start, output.splitlines()[-1]


def wait_after_interrupt(batch, n):
    """The seconds from Ctrl-C, half a second into a solve, until the solve has stopped."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    rng = np.random.default_rng(0)
    G, q = rng.normal(size=(2 * n, n)), 30 * rng.normal(size=(batch, n))
    data = jax.device_put((np.eye(n) + 0.5, q, G, np.ones(2 * n)))
    solve, sent = jax.jit(jaxqp.solve).lower(*data).compile(), []

    def interrupt():
        sent.append(time.perf_counter())
        os.kill(os.getpid(), signal.SIGINT)

    timer = threading.Timer(0.5, interrupt)
    timer.start()
    result = solve(*data).x
    try:
        result.block_until_ready()
    except KeyboardInterrupt:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            result.block_until_ready()
        return time.perf_counter() - sent[0]
    timer.cancel()
    raise AssertionError("the solve ended before it could be interrupted")


def measure_waits(tests):
    def row(wait, measured, target):
        print(f"| {wait} | {measured} | {target} |", flush=True)

    def ratio(ours, base, unit="s", scale=1):
        return f"{ours / base:.2f} ({scale * ours:.3g} {unit} over {scale * base:.3g})"

    print("| Wait | Measured | Target |\n|---|---|---|")
    plain, warm = (ratio(*times, "µs", 1e6) for times in eager_calls())
    row("One plain `jaxqp.solve` on NumPy arrays, over an empty jitted call", plain, 3)
    row("The same with `warm_start` and `keep_seed`", warm, 4)

    runs = []
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for _ in range(REPEATS):
            with tempfile.TemporaryDirectory() as cache:
                first, second = (pool.apply(two_batch_sizes, (cache,)) for _ in range(2))
            runs.append((*first, second[0]))
        ticks = pool.apply(compilations_in_a_loop)
    first, new_size, second = np.min(runs, axis=0)
    row("A new batch size, over the first call", ratio(new_size, first), 0.25)
    row("The first call of a second process, with the persistent cache", ratio(second, first), 0.35)
    row("Compilations in the first three ticks of a loop", ", ".join(map(str, ticks)), "1, 0, 0")
    row("Ctrl-C in a long batch", f"{wait_after_interrupt(20_000, 150):.2f} s", "1 s")
    row("Ctrl-C in one long solve", f"{wait_after_interrupt(1, 3000):.2f} s", "1 s")
    if tests:
        seconds, summary = run_the_tests()
        row("The test suite in two processes", f"{seconds / 60:.1f} min ({summary})", "9 min")


if __name__ == "__main__":
    parts = {
        "compile": compare_compilation,
        "call": compare_calls,
        "shapes": solve_many_shapes,
        "waits": lambda: measure_waits(arguments.tests),
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=parts)
    parser.add_argument("--tests", action="store_true", help="with waits, time the test suite too")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    parts[arguments.part]()
