"""Krylov's constraint preconditioners on the CVXQP problems, and against Mehrotra on the clock.

    python benchmarks/preconditioners.py paper    CVXQP1-M and CVXQP3-M, n = 20,000, beside the
                                                  figures of Bellavia et al. (2015)
    python benchmarks/preconditioners.py large    CVXQP1_L, CVXQP2_L and CVXQP3_L, n = 10,000

The problems are built from their CUTEst formulas. Times leave out compilation and the analysis of
the pattern, which a second call does not repeat.
"""

import argparse
import time

import jax
import numpy as np
import scipy.sparse

import jaxqp

ROWS_PER_VARIABLE = {"CVXQP1": 0.5, "CVXQP2": 0.25, "CVXQP3": 0.75}
METHODS = {"Mehrotra": jaxqp.Mehrotra()} | {
    name: jaxqp.Krylov(preconditioner=name) for name in ("exact", "low_rank", "combined")
}
PUBLISHED_SIZE = 20_000
# The paper's Tables 1 and 6: systems, factorizations, SQMR iterations and seconds. They leave out
# the first ten steps, and each step is one system.
PUBLISHED = {
    ("CVXQP1-M", "exact"): (16, 16, 351, 60.3),
    ("CVXQP1-M", "low_rank"): (16, 5, 920, 63.3),
    ("CVXQP1-M", "combined"): (16, 5, 597, 49.0),
    ("CVXQP3-M", "exact"): (20, 20, 520, 405.0),
    ("CVXQP3-M", "low_rank"): (20, 5, 1066, 324.0),
    ("CVXQP3-M", "combined"): (20, 5, 943, 304.0),
}


def cvxqp(name, n):
    """The arguments of `solve`. A name that ends in -M has Ax ≥ 6 in place of Ax = 6."""

    def cyclic(rows, strides, values):
        i = np.arange(rows)
        places = np.repeat(i, 3), ((np.outer(i + 1, strides) - 1) % n).ravel()
        return scipy.sparse.csr_array((np.tile(values, rows), places), shape=(rows, n))

    sums = cyclic(n, [1, 2, 3], [1.0, 1, 1])
    rows = cyclic(int(n * ROWS_PER_VARIABLE[name[:6]]), [1, 4, 5], [1.0, 2, 3])
    P = sums.T @ scipy.sparse.diags_array(np.arange(1.0, n + 1)) @ sums
    constraints = {"G": rows, "h_lower": 6.0} if name.endswith("-M") else {"A": rows, "b": 6.0}
    return {"P": P, "q": np.zeros(n), "lb": 0.1, "ub": 10.0} | constraints


def error(problem, solution):
    """The largest of the relative residuals and gap, from the returned vectors alone."""
    x, z_box, equal = np.asarray(solution.x), np.asarray(solution.z_box), "A" in problem
    rows, y = (problem["A"], solution.y) if equal else (problem["G"], solution.z)
    Px, short, y = problem["P"] @ x, 6 - rows @ x, np.asarray(y)
    primal = max((np.abs(short) if equal else short).max(), 0.1 - x.min(), x.max() - 10)
    dual = max(np.abs(Px + rows.T @ y + z_box).max(), 0 if equal else y.max())
    gap = abs(x @ Px + 6 * y.sum() + np.where(z_box > 0, 10, 0.1) @ z_box)
    return max(primal / 6, dual / np.abs(Px).max(), gap / (x @ Px))


def measure(problem, method, repeats):
    """A solution, and the least time of `repeats` further calls."""
    solution, times = jax.block_until_ready(jaxqp.solve(**problem, method=method)), []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(jaxqp.solve(**problem, method=method))
        times.append(time.perf_counter() - start)
    return solution, min(times, default=np.nan)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("table", choices=["paper", "large"])
    parser.add_argument("--size", type=int, help="the number of variables")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--repeats", type=int, default=2, help="timed calls; 0 for counts alone")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    paper = arguments.table == "paper"
    n = arguments.size or (PUBLISHED_SIZE if paper else 10_000)

    print(f"n = {n:,}. Figures in brackets are published ones, without the first ten steps.\n")
    print(
        "| Problem | Method | Status | Error | Steps | Factorizations | SQMR | Seconds | Speed-up |"
    )
    print("|---|---|---|" + "---:|" * 6)
    for name in ("CVXQP1-M", "CVXQP3-M") if paper else ROWS_PER_VARIABLE:
        problem, baseline = cvxqp(name, n), np.nan
        for label, method in METHODS.items():
            if label not in arguments.methods:
                continue
            solution, seconds = measure(problem, method, arguments.repeats)
            baseline = seconds if label == "Mehrotra" else baseline
            counts = solution.iterations, solution.factorizations, solution.inner_iterations
            cells = [*(str(int(count)) for count in counts), f"{seconds:.2f}"]
            if n == PUBLISHED_SIZE and (name, label) in PUBLISHED:
                cells = [f"{a} ({b:g})" for a, b in zip(cells, PUBLISHED[name, label], strict=True)]
            status, accuracy = jaxqp.Status(int(solution.status)).name, error(problem, solution)
            row = name, label, status, f"{accuracy:.0e}", *cells, f"{baseline / seconds:.1f}"
            print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
