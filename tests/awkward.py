"""Random problems of one shape that are hard in a chosen way, built around a known answer."""

import numpy as np

N, M, EQUALITIES = 8, 12, 3
FEASIBLE = ("plain", "degenerate", "rank_deficient", "linear", "badly_scaled", "no_interior")


def feasible(rng, kind, spread=3):
    """A problem and its optimal cost. Its optimality conditions hold by construction."""
    rank = {"rank_deficient": rng.integers(1, N), "linear": 0}.get(kind, N)
    root = rng.normal(size=(N, rank))
    P = root @ root.T / N + (0.05 * np.eye(N) if rank == N else 0)
    A, G = rng.normal(size=(EQUALITIES, N)), rng.normal(size=(M, N)) * (rng.random((M, N)) < 0.7)
    if kind in ("degenerate", "rank_deficient"):
        A[-1], G[1], G[2] = A[0] - 2 * A[1], G[0], 0
    if kind == "no_interior":
        G[1] = -G[0]
    x = rng.normal(size=N)

    values = np.concatenate([G @ x, x])
    side = rng.choice([-1, 0, 1], M + N, p=[0.15, 0.7, 0.15])
    if kind == "no_interior":
        side[:2] = 1
    room = rng.uniform(0.1, 2, (2, M + N))
    room[rng.random(room.shape) < 0.3] = np.inf
    pinched = (side != 0) & (rng.random(M + N) < 0.15)
    lower = values - np.where((side < 0) | pinched, 0, room[0])
    upper = values + np.where((side > 0) | pinched, 0, room[1])
    z = side * rng.uniform(0.1, 3, M + N)
    if kind == "degenerate":
        z *= rng.random(M + N) < 0.6
    q = -(P @ x + A.T @ rng.normal(size=EQUALITIES) + G.T @ z[:M] + z[M:])
    problem = {"P": P, "q": q, "G": G, "h": upper[:M], "h_lower": lower[:M], "A": A, "b": A @ x}
    problem |= {"lb": lower[M:], "ub": upper[M:]}
    cost = x @ P @ x / 2 + q @ x
    if kind == "badly_scaled":
        problem, factor = rescaled(rng, problem, spread)
        cost *= factor
    return problem, cost


def rescaled(rng, problem, spread):
    """The same problem in other units, each up to 10^spread away, and the factor on its cost."""
    columns, rows, equalities, (cost,) = (
        10 ** rng.uniform(-spread, spread, size) for size in (N, M, EQUALITIES, 1)
    )
    factors = {
        "P": cost * np.outer(columns, columns),
        "q": cost * columns,
        "G": np.outer(rows, columns),
        "A": np.outer(equalities, columns),
        "b": equalities,
    }
    factors |= dict.fromkeys(("h", "h_lower"), rows) | dict.fromkeys(("lb", "ub"), 1 / columns)
    return {name: value * factors[name] for name, value in problem.items()}, cost


def infeasible(rng, margin):
    """Three rows and an equality that add up to 0 ≤ -margin."""
    problem, _ = feasible(rng, rng.choice(["plain", "rank_deficient", "linear"]))
    G, h, A, b = (problem[name] for name in ("G", "h", "A", "b"))
    weights = rng.uniform(0.5, 2, 2)
    h[3:5] = np.where(np.isfinite(h[3:5]), h[3:5], 10)
    problem["h_lower"][3:6] = -np.inf
    G[5], h[5] = -weights @ G[3:5] - A[0], -weights @ h[3:5] - b[0] - margin
    return problem


def unbounded(rng):
    """Feasible, with a ray along which P is flat, no limit is met and the cost falls."""
    ray, x = rng.normal(size=(2, N)) * [rng.random(N) < 0.7, np.ones(N)]
    ray[0] = 1
    untouched = rng.random() < 0.3  # the ray is in variables that P has no entry for
    across = np.eye(N) - np.outer(ray, ray) / (ray @ ray)
    root = across @ rng.normal(size=(N, rng.integers(0, N)))
    root[untouched & (ray != 0)] = 0
    A, G, q = rng.normal(size=(EQUALITIES, N)) @ across, rng.normal(size=(M, N)), rng.normal(size=N)
    G[:3] = G[:3] @ across
    rates, values = np.concatenate([G @ ray, ray]), np.concatenate([G @ x, x])
    upper = np.where(rates > 1e-9, np.inf, values + rng.uniform(0.1, 2, M + N))
    lower = np.where(rates < -1e-9, -np.inf, values - rng.uniform(0.1, 2, M + N))
    problem = {"P": root @ root.T, "q": across @ q - rng.uniform(0.05, 1) * ray, "A": A, "b": A @ x}
    return problem | {
        "G": G,
        "h": upper[:M],
        "h_lower": lower[:M],
        "lb": lower[M:],
        "ub": upper[M:],
    }


def stack(problems, dtype=np.float64):
    return {name: np.stack([p[name] for p in problems]).astype(dtype) for name in problems[0]}
