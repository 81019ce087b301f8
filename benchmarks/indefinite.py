"""NewtonKKT on the problems of Absil and Tits (2007), and on the BoxQP instances.

    python benchmarks/indefinite.py table        iterations beside the paper's Table 1
    python benchmarks/indefinite.py defaults     the same problems with the default settings
    python benchmarks/indefinite.py boxqp        gaps to the global optima; needs JAXQP_DATA

All results are counts and gaps, which do not depend on the machine's speed.
"""

import argparse
import csv
import functools
import itertools
import os
from pathlib import Path

import jax
import numpy as np
import scipy.optimize

import jaxqp

N, PER_CLASS, STARTS = 100, 10, 64
NCOND, NEGEIG = (0, 3, 6, 9, 12), (0, 10, 50, 90, 100)
LEAST_DECREASE = 1e-8  # the paper's stopping rule
STALL = 1e-5  # a relative difference in cost
PADDED_SIZES = (50, 100)

# Mean iterations in the paper's Table 1: a row for each ncond, a column for each negeig.
PUBLISHED = {
    "A1": [
        [22.0, 74.4, 89.8, 96.9, 89.7],
        [29.9, 72.3, 81.9, 85.3, 81.1],
        [34.4, 91.0, 92.1, 90.1, 98.3],
        [42.1, 117.2, 104.7, 107.3, 107.5],
        [47.0, 111.1, 130.5, 138.6, 120.4],
    ],
    "A2": [
        [21.2, 26.5, 33.9, 37.8, 38.1],
        [91.6, 25.8, 29.9, 24.8, 27.0],
        [31.2, 23.1, 25.8, 27.4, 27.4],
        [33.6, 39.4, 35.6, 42.2, 36.2],
        [31.9, 47.7, 45.4, 45.3, 47.2],
    ],
}


def generate(rng, ncond, negeig):
    """P, q, G and h of a problem on x ≥ 0. Rows are padded to 2n with infinite limits."""
    rows = rng.integers(1, 2 * N + 1)
    G = rng.uniform(1e-6, 1 + 1e-6, (2 * N, N))
    h = np.where(np.arange(2 * N) < rows, G.sum(axis=1) + 1, np.inf)
    # Moré and Toraldo's Hessian: a reflection of eigenvalues evenly spaced in their logarithm.
    y = rng.uniform(-1, 1, N)
    reflection = np.eye(N) - 2 * np.outer(y, y) / (y @ y)
    signs = np.where(rng.uniform(size=N) < negeig / N, -1, 1)
    P = reflection * (signs * np.logspace(0, ncond, N)) @ reflection
    return P, -P @ rng.normal(size=N), G, h


def solve_classes(**options):
    """The solutions of all 250 problems from x = 1, with leading axes (ncond, negeig, problem)."""
    rng = np.random.default_rng(0)
    solve = jax.jit(
        jax.vmap(functools.partial(jaxqp.solve, lb=0, warm_start=np.ones(N), **options))
    )
    solutions = []
    for ncond in NCOND:
        problems = [generate(rng, ncond, k) for k in NEGEIG for _ in range(PER_CLASS)]
        solutions.append(solve(*map(np.stack, zip(*problems, strict=True))))
    shape = len(NCOND), len(NEGEIG), PER_CLASS
    return jax.tree.map(lambda *a: np.stack(a).reshape(*shape, *a[0].shape[1:]), *solutions)


def print_classes(title, iterations, inner, published=None):
    print(f"\n{title}\n\n| ncond \\ negeig | " + " | ".join(map(str, NEGEIG)) + " |")
    print("|---" * (len(NEGEIG) + 1) + "|")
    for row, ncond in enumerate(NCOND):
        cells = [f"{mean:.1f}" for mean in iterations[row].mean(axis=-1)]
        if published:
            cells = [f"{a} ({b})" for a, b in zip(cells, published[row], strict=True)]
        print(f"| {ncond} | " + " | ".join(cells) + " |")
    beside = f" (paper {np.mean(published):.1f})" if published else ""
    print(
        f"\nmean iterations {iterations.mean():.1f}{beside}, nonconvex classes "
        f"{iterations[:, 1:].mean():.1f}; mean inner iterations {inner.mean():.1f}"
    )


def table():
    """The solver's tolerance is out of reach, and the paper's rule is applied to its history."""
    for name, published in PUBLISHED.items():
        method = jaxqp.NewtonKKT.published(barrier=name == "A2")
        history = solve_classes(method=method, atol=1e-30, rtol=0, history=True).history
        cost = history.objective
        stops = -np.diff(cost) / (1 + np.abs(cost[..., :-1])) < LEAST_DECREASE
        stopped = stops.any(axis=-1)
        iterations = np.where(stopped, stops.argmax(axis=-1) + 1, np.isfinite(cost).sum(-1) - 1)
        counted = np.arange(cost.shape[-1]) <= iterations[..., None]
        title = f"{name}: mean iterations, the paper's in brackets"
        print_classes(title, iterations, (history.inner * counted).sum(axis=-1), published)
        # A stall also meets the rule, and would flatter the counts.
        at_stop = np.take_along_axis(cost, iterations[..., None], axis=-1)[..., 0]
        final = np.nanmin(cost, axis=-1)
        stalled = at_stop - final > STALL * (1 + np.abs(final))
        print(
            f"{stopped.sum()} of {stopped.size} met the stopping rule; {stalled.sum()} did so "
            f"more than {STALL:g} above the cost that they went on to reach"
        )


def defaults():
    solutions = solve_classes(method=jaxqp.NewtonKKT())
    print_classes("NewtonKKT(): mean iterations", solutions.iterations, solutions.inner_iterations)
    print(f"mean factorizations {solutions.factorizations.mean():.1f}")
    print(f"{solutions.solved.sum()} of {solutions.solved.size} solved")


def read_boxqp(folder):
    """(name, P, q, the global minimum) of each instance, as a minimization over [0, 1]ⁿ."""
    with open(folder / "reference.csv") as file:
        for row in csv.DictReader(file):
            n, *numbers = (folder / f"{row['name']}.in").read_text().split()
            q, P = np.split(-np.array(numbers, float), [int(n)])
            yield row["name"], P.reshape(int(n), -1), q, -float(row["objective"])


def is_local_minimum(P, q, x, tolerance=1e-6):
    """A KKT point of the box at which no feasible direction of zero slope curves downward."""
    gradient = P @ x + q
    if np.abs(x - np.clip(x - gradient, 0, 1)).max() > tolerance:
        return False
    inward = (x < tolerance).astype(int) - (x > 1 - tolerance)
    free = np.flatnonzero(inward == 0)
    loose = np.flatnonzero((inward != 0) & (np.abs(gradient) <= tolerance))
    # Such a direction is an eigenvector of some face, pointing inward (Kaplan's criterion).
    for count in range(len(loose) + 1):
        for leaving in itertools.combinations(loose, count):
            face = np.concatenate([free, leaving]).astype(int)
            values, vectors = np.linalg.eigh(P[np.ix_(face, face)])
            rates = inward[face, None] * vectors[:, values < -tolerance]
            if ((rates >= 0).all(axis=0) | (rates <= 0).all(axis=0)).any():
                return False
    return True


@jax.jit
def solve_box(P, q, ub, start):
    return jaxqp.solve(P, q, lb=0, ub=ub, method=jaxqp.NewtonKKT(), warm_start=start)


def lbfgsb_cost(P, q, start):
    def cost_and_gradient(x):
        return x @ P @ x / 2 + q @ x, P @ x + q

    bounds = [(0, 1)] * len(q)
    return scipy.optimize.minimize(
        cost_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds
    ).fun


def boxqp():
    if not os.environ.get("JAXQP_DATA"):
        raise SystemExit("set JAXQP_DATA to the folder that holds boxqp/")
    rng, rows, checked, iterations = np.random.default_rng(0), [], [], []
    print(f"| instance | L-BFGS-B | NewtonKKT | L-BFGS-B, {STARTS} starts | NewtonKKT, the same |")
    print("|---" * 5 + "|")
    for name, P, q, optimum in read_boxqp(Path(os.environ["JAXQP_DATA"]) / "boxqp"):
        # Variables fixed at zero pad each instance, so that few shapes are compiled.
        n = len(q)
        extra = min(size for size in (*PADDED_SIZES, max(n, *PADDED_SIZES)) if size >= n) - n
        padded = [np.pad(array, (0, extra)) for array in (P, q, np.ones(n))]
        one = solve_box(*padded, None)
        starts = rng.uniform(size=(STARTS, n + extra))
        many = jax.vmap(solve_box, (None, None, None, 0))(*padded, starts)
        for x, solved in [
            (one.x, one.solved),
            *zip(*map(np.asarray, (many.x, many.solved)), strict=True),
        ]:
            checked.append(bool(solved) and is_local_minimum(P, q, np.asarray(x)[:n]))
        centre, *others = (lbfgsb_cost(P, q, start) for start in (np.full(n, 0.5), *starts[:, :n]))
        costs = np.array([centre, one.objective, min(others), np.min(many.objective)])
        rows.append(np.maximum(100 * (costs - optimum) / abs(optimum), 0))
        iterations.append(int(one.iterations))
        print(f"| {name} | " + " | ".join(f"{gap:.3f}%" for gap in rows[-1]) + " |")
    print("| mean | " + " | ".join(f"{gap:.3f}%" for gap in np.mean(rows, axis=0)) + " |")
    print("| global | " + " | ".join(map(str, (np.array(rows) < 1e-4).sum(axis=0))) + " |")
    print(f"\n{sum(checked)} of {len(checked)} results are solved and checked local minima")
    print(f"mean iterations from one start: {np.mean(iterations):.1f}")


if __name__ == "__main__":
    runs = {run.__name__: run for run in (table, defaults, boxqp)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("run", choices=runs)
    jax.config.update("jax_enable_x64", True)
    runs[parser.parse_args().run]()
