"""ApproximateNewton on bound-constrained QPs.

python benchmarks/bound_constrained.py table     steps/sizes for each mu, beside the published ones
python benchmarks/bound_constrained.py totals    all variants on the same problems
python benchmarks/bound_constrained.py dense     time against Mehrotra on a dense problem
"""

import argparse
import time

import jax
import numpy as np
import scipy.sparse

import jaxqp

SHOWN_POWERS = (1, 0, -2, -3, -5, -6, -8, -9, -10)
ALGORITHMS = {"N": {"step": "newton"}, "aN-S": {}, "aN-C": {"partial": "complementarity"}}
PARTIAL_STEPS = {
    "S": {},
    "S+dual": {"inactive_multipliers": "partial"},
    "C+dual": {"partial": "complementarity", "inactive_multipliers": "partial"},
}
PATIENCE = jaxqp.ApproximateNewton.published().patience

# The paper's Table 1 for TORSIONE, OBSTCLBL and JNLBRNG1: steps at each mu, and their mean size.
PUBLISHED = {
    ("torsion", "N"): "1 1 2 3 3 3 3 2 2",
    ("torsion", "aN-S"): "1/0 1/0 2/2564 3/4535 3/5171 4/2872 3/2379 2/984 2/976",
    ("torsion", "aN-C"): "29/0 – – – 3/5184 3/5171 3/2387 2/3080 2/3080",
    ("obstacle", "N"): "1 1 2 3 3 3 3 3 2",
    ("obstacle", "aN-S"): "1/0 1/0 3/1121 6/3190 4/4469 3/4318 3/3950 3/3903 2/3880",
    ("obstacle", "aN-C"): "24/0 – – – 3/4862 3/4515 3/4212 3/4077 2/4002",
    ("journal_bearing", "N"): "4 4 4 4 3 3 3 3 2",
    ("journal_bearing", "aN-S"): "4/5322 5/5319 6/5319 5/5320 3/5329 4/4972 3/4331 3/4028 2/3800",
    ("journal_bearing", "aN-C"): "10/5312 – 39/5319 – 3/5329 3/5283 3/4993 3/4446 2/4536",
}


def diffusion(side, width, height, conductivity=np.ones_like):
    """Five-point differences for ∫ k(u) |∇v|² on a rectangle at whose edge v = 0.

    It returns the matrix, the coordinates (u, w) of the inner nodes, and the area of a cell.
    """
    du, dw = width / (side + 1), height / (side + 1)
    u, w = du * np.arange(1, side + 1), dw * np.arange(1, side + 1)
    steps = scipy.sparse.eye_array(side + 1, side) - scipy.sparse.eye_array(side + 1, side, k=-1)
    between = scipy.sparse.diags_array(conductivity(du * (np.arange(side + 1) + 0.5)))
    along = scipy.sparse.kron(steps.T @ between @ steps, scipy.sparse.eye_array(side))
    across = scipy.sparse.kron(scipy.sparse.diags_array(conductivity(u)), steps.T @ steps)
    matrix = scipy.sparse.csr_array(along * dw / du + across * du / dw)
    matrix.eliminate_zeros()
    return matrix, np.repeat(u, side), np.tile(w, side), du * dw


def torsion(side, twist=20):
    """A twisted elastic-plastic bar: the stress function is at most the distance to the edge."""
    P, u, w, area = diffusion(side, 1, 1)
    distance = np.min([u, 1 - u, w, 1 - w], axis=0)
    return jaxqp.Problem(P, np.full(u.size, -twist * area), lb=-distance, ub=distance)


def obstacle(side):
    """A membrane under a unit load, between two wavy obstacles."""
    P, u, w, area = diffusion(side, 1, 1)
    wave = np.sin(9.2 * u) * np.sin(9.3 * w)
    return jaxqp.Problem(P, np.full(u.size, -area), lb=wave**3, ub=wave**2 + 0.02)


def journal_bearing(side, eccentricity=0.1):
    """Reynolds' equation for the pressure in an oil film, which cannot be negative."""
    P, u, _, area = diffusion(side, 2 * np.pi, 20, lambda u: (1 + eccentricity * np.cos(u)) ** 3)
    q = -eccentricity * area * np.sin(u)
    return jaxqp.Problem(P, q, lb=np.zeros(u.size), ub=np.full(u.size, np.inf))


def grid_problems():
    """On the paper's grids."""
    return {
        "torsion": torsion(72),
        "obstacle": obstacle(73),
        "journal_bearing": journal_bearing(73),
    }


def dense_problem(n, active, seed=0):
    """P = MMᵀ + 0.1 I on [-1, 1]ⁿ, and a planted solution with that share of it on a bound."""
    rng = np.random.default_rng(seed)
    M = rng.normal(size=(n, n)) / np.sqrt(n)
    P = M @ M.T + 0.1 * np.eye(n)
    side = np.where(rng.permutation(n) < active * n, rng.choice([-1, 1], n), 0)
    x = np.where(side == 0, rng.uniform(-1, 1, n), side)
    return jaxqp.Problem(P, -P @ x - side * rng.uniform(0, 1, n), lb=-1.0, ub=1.0), x


def steps_by_power(problem, settings):
    """The reduced size of each step of the published algorithm, by the power of ten of its mu."""
    method = jaxqp.ApproximateNewton.published(**settings)
    # So small a tolerance lets mu pass the last power shown.
    solution = jaxqp.solve_problem(
        problem, method=method, atol=1e-9, rtol=0, max_iter=1000, history=True
    )
    if not solution.solved:
        raise SystemExit(f"{method}: {solution}")
    taken = slice(1, int(solution.iterations) + 1)
    powers = np.rint(np.log10(np.asarray(solution.history.mu)[taken]))
    sizes = np.asarray(solution.history.inner)[taken]
    return {power: sizes[powers == power] for power in range(1, min(SHOWN_POWERS) - 1, -1)}


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table():
    print_row("problem", "method", *(f"1e{power}" for power in SHOWN_POWERS))
    print("|---" * (2 + len(SHOWN_POWERS)) + "|")
    for name, problem in grid_problems().items():
        for label, settings in ALGORITHMS.items():
            steps = steps_by_power(problem, settings)
            cells = []
            for sizes in (steps[power] for power in SHOWN_POWERS):
                size = "" if label == "N" or not len(sizes) else f"/{sizes.mean():.0f}"
                cells.append("–" if len(sizes) > PATIENCE else f"{len(sizes)}{size}")
            print_row(name, label, *cells)
            print_row("", "published", *PUBLISHED[name, label].split())


def totals():
    problems = grid_problems()
    variants = ALGORITHMS | {
        f"{step}, {label}": {"step": step, **settings}
        for step in ("intermediate", "higher_order")
        for label, settings in PARTIAL_STEPS.items()
    }
    print_row("steps from mu = 1e1 to 1e-10", *problems)
    print("|---" * (1 + len(problems)) + "|")
    for label, settings in variants.items():
        steps = (steps_by_power(problem, settings).values() for problem in problems.values())
        print_row(label, *(sum(map(len, sizes)) for sizes in steps))
    for method in (jaxqp.ApproximateNewton(), jaxqp.Mehrotra()):
        solutions = (jaxqp.solve_problem(problem, method=method) for problem in problems.values())
        cells = (int(s.iterations) if s.solved else "failed" for s in solutions)
        print_row(f"{type(method).__name__}(), to the end", *cells)


def dense(n, active, repeats):
    problem, planted = dense_problem(n, active)
    problem = jax.device_put(problem)
    methods = jaxqp.Mehrotra(), jaxqp.ApproximateNewton()
    times = {method: [] for method in methods}
    for _ in range(repeats + 1):  # the first round compiles
        solutions = []
        for method in methods:
            begun = time.perf_counter()
            solution = jaxqp.solve_problem(problem, method=method, history=True)
            solutions.append(jax.block_until_ready(solution))
            times[method].append(time.perf_counter() - begun)
    best = [min(times[method][1:]) for method in methods]
    for method, solution, seconds in zip(methods, solutions, best, strict=True):
        print(
            f"{type(method).__name__}: {jaxqp.Status(int(solution.status)).name} in "
            f"{1e3 * seconds:.0f} ms, {solution.iterations} iterations, {solution.factorizations} "
            f"factorizations, error in x {np.abs(solution.x - planted).max():.0e}"
        )
    interior = ~np.asarray(solution.history.finishing)[1 : int(solution.iterations) + 1]
    print("reduced sizes:", *np.asarray(solution.history.inner)[1 + np.flatnonzero(interior)])
    print(f"speed-up: {best[0] / best[1]:.2f}")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", choices=["table", "totals", "dense"])
    parser.add_argument("--n", type=int, default=2000, help="variables of the dense problem")
    parser.add_argument("--active", type=float, default=0.75, help="share of them on a bound")
    parser.add_argument("--repeats", type=int, default=7)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.what == "dense":
        dense(options.n, options.active, options.repeats)
    else:
        {"table": table, "totals": totals}[options.what]()


if __name__ == "__main__":
    main()
