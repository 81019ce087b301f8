"""Diagonal and low-rank costs, beside the fastest peers.

    taskset -c 0 python benchmarks/structured.py [simplex] [gram] [lp] [--largest N]

simplex  Microseconds for each projection of a batch, and for its gradient too, beside optax.
gram     A long-only portfolio with 10 factors, beside PIQP on the lifted sparse form.
lp       An LP with 10 dense rows and bounds on its variables, beside PIQP's sparse solver.

PIQP's time includes its set-up, as jaxqp's does. Memory is what one solve adds to the peak of a new
process, compilation included. Every answer is checked in NumPy.
"""

import argparse
import concurrent.futures
import multiprocessing
import resource
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import peers
import scipy.sparse
from batches_data import best_times

import jaxqp

TOLERANCE = 1e-8
BATCH = 32
ROWS = 10
SIMPLEX_SIZES = (100, 1_000, 10_000)
SIZES = (400, 4_000, 40_000)


def project(point):
    return jaxqp.solve(1.0, -point, A=jnp.ones_like(point), b=1.0, lb=0.0).x


def projections(points):
    """By sorting."""
    sums = np.cumsum(-np.sort(-points), axis=1) - 1
    levels = (sums / np.arange(1, points.shape[1] + 1)).max(axis=1, keepdims=True)
    return np.maximum(points - levels, 0)


def simplex(sizes):
    print("| n | jaxqp | optax | optax / jaxqp | with the gradient | optax | optax / jaxqp |")
    print("|---" * 7 + "|")
    for n in sizes:
        points, slopes = np.random.default_rng(0).normal(size=(2, BATCH, n))
        exact = projections(points)
        inside = exact > 0
        mean = np.mean(slopes, axis=1, where=inside, keepdims=True)
        expected = {"value": exact, "gradient": np.where(inside, slopes - mean, 0)}
        runs, given = {}, jax.device_put((points, slopes))
        for name, one in (("jaxqp", project), ("optax", optax.projections.projection_simplex)):

            def value(point, _, one=one):
                return one(point)

            def gradient(point, slope, one=one):
                return jax.vjp(one, point)[1](slope)[0]

            for kind, function in (("value", value), ("gradient", gradient)):
                run = jax.jit(jax.vmap(function))
                np.testing.assert_allclose(run(*given), expected[kind], atol=1e-6)
                runs[kind, name] = lambda run=run, given=given: run(*given).block_until_ready()
        times, cells = best_times(runs, seconds=0.3, rounds=3), []
        for kind in expected:
            ours, theirs = (1e6 * times[kind, name] / BATCH for name in ("jaxqp", "optax"))
            cells += [f"{ours:,.1f}", f"{theirs:,.1f}", f"{theirs / ours:.2f}"]
        print(f"| {n:,} | {' | '.join(cells)} |", flush=True)


def gram(n):
    rng = np.random.default_rng(0)
    P = jaxqp.Gram(rng.normal(size=(ROWS, n)), rng.uniform(0.1, 1, n))
    limits = {"A": np.ones((1, n)), "b": np.ones(1), "lb": np.zeros(n), "ub": np.full(n, 20 / n)}
    return jaxqp.Problem(P, rng.normal(size=n), **limits)


def lp(n):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(ROWS, n))
    limits = {"A": A, "b": A @ rng.uniform(size=n), "lb": np.zeros(n), "ub": np.ones(n)}
    return jaxqp.Problem(None, rng.normal(size=n), **limits)


def lifted(problem):
    """The sparse problem in x and Fx."""
    n = len(problem.q)
    cost = problem.P or jaxqp.Gram(np.zeros((0, n)), np.zeros(n))
    k = len(cost.F)
    A = np.block([[problem.A, np.zeros((len(problem.A), k))], [cost.F, -np.eye(k)]])
    return jaxqp.Problem(
        scipy.sparse.diags_array(np.r_[cost.diagonal, np.ones(k)], format="csc"),
        np.pad(problem.q, (0, k)),
        A=scipy.sparse.csc_array(A),
        b=np.pad(problem.b, (0, k)),
        lb=np.pad(problem.lb, (0, k), constant_values=-np.inf),
        ub=np.pad(problem.ub, (0, k), constant_values=np.inf),
    )


def error(problem, x, y):
    """The larger of the violation and a bound on the excess cost, each beside its terms."""
    P, q, A, b = problem.P, problem.q, problem.A, problem.b
    gradient = q if P is None else q + P.diagonal * x + P.F.T @ (P.F @ x)
    reduced = gradient + A.T @ y
    excess = reduced @ (x - np.where(reduced > 0, problem.lb, problem.ub))
    outside = max((problem.lb - x).max(), (x - problem.ub).max(), abs(A @ x - b).max())
    return max(outside / max(1, abs(b).max()), abs(excess) / max(1, abs(q @ x)))


def solve(problem):
    return jaxqp.solve_problem(problem, atol=TOLERANCE, rtol=TOLERANCE)


def added_megabytes(make, n):
    def peak():
        unit = 1 if sys.platform == "darwin" else 1024
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6

    jax.config.update("jax_enable_x64", True)
    problem = jax.device_put(make(n))
    before = peak()
    jax.block_until_ready(solve(problem))
    return peak() - before


def one_at_a_time(make, sizes):
    print(f"| {make.__name__}: n | jaxqp, ms | PIQP, ms | PIQP / jaxqp | iterations | added MB |")
    print("|---" * 6 + "|")
    for n in sizes:
        problem = make(n)
        given, run = jax.device_put(problem), jax.jit(solve)
        piqp = peers.piqp_problem(lifted(problem))
        found, peer = jax.device_get(run(given)), piqp(TOLERANCE)
        assert found.solved
        for answer in (found, peer):
            assert error(problem, answer.x[:n], answer.y[: len(problem.b)]) <= peers.TOLERANCE
        runs = {
            "jaxqp": lambda run=run, given=given: jax.block_until_ready(run(given)),
            "PIQP": lambda piqp=piqp: piqp(TOLERANCE),
        }
        ours, theirs = (1e3 * time for time in best_times(runs, seconds=0.3, rounds=3).values())
        # A process that is started from this one would inherit its peak.
        context = multiprocessing.get_context("forkserver")
        with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
            megabytes = pool.submit(added_megabytes, make, n).result()
        print(
            f"| {n:,} | {ours:,.2f} | {theirs:,.2f} | {theirs / ours:.1f} | {found.iterations} "
            f"| {megabytes:,.0f} |",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", default=["simplex", "gram", "lp"])
    parser.add_argument("--largest", type=int, default=max(SIZES), help="leave out any larger n")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if "simplex" in options.tables:
        simplex([n for n in SIMPLEX_SIZES if n <= options.largest])
    for make in (gram, lp):
        if make.__name__ in options.tables:
            one_at_a_time(make, [n for n in SIZES if n <= options.largest])


if __name__ == "__main__":
    main()
