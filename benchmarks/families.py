"""Batches of small dense problems from several fields, so that no one generator sets the speed.

Each gives keyword arguments of `jaxqp.solve`, in float64, with a leading batch axis on every array.
"""

import itertools

import numpy as np


def random(rng, batch, n, m, p, push=1.0, condition=None):
    """n variables, m inequalities and p equalities. With a `push` of 30, x is nearly a vertex."""
    root, G, A = (rng.normal(size=(batch, rows, n)) / np.sqrt(n) for rows in (n, m, p))
    P, inside = root @ root.mT + 0.1 * np.eye(n), rng.normal(size=(batch, n))
    if condition:
        axes = np.linalg.qr(root)[0]
        P = axes * np.geomspace(1, 1 / condition, n) @ axes.mT
    problem = {"P": (P + P.mT) / 2, "q": push * rng.normal(size=(batch, n)), "G": G}
    problem["h"] = np.matvec(G, inside) + rng.uniform(0.1, 1, (batch, m))
    return problem | ({"A": A, "b": np.matvec(A, inside)} if p else {})


def tasks(rng, batch, n=12):
    """Three least-squares tasks of falling priority, which saturate the limits on the joints."""
    P, q = 1e-3 * np.eye(n), 0
    for rank, weight in ((3, 1e4), (3, 1e2), (2, 1.0)):
        J, target = rng.normal(size=(batch, rank, n)), 3 * rng.normal(size=(batch, rank))
        P, q = P + weight * J.mT @ J, q - weight * np.vecmat(target, J)
    return {"P": P, "q": q, "lb": -np.ones((batch, n)), "ub": np.ones((batch, n))}


def contact(rng, batch, cubes=3, half=0.05):
    """The velocities of a stack of cubes after one time step, with a friction pyramid at each
    corner. The members rest, are nudged and slide in turn."""
    masses = np.tile([0.5] * 3 + [0.5 * (2 * half) ** 2 / 6] * 3, cubes)
    friction, rows = rng.uniform(0.2, 1, (batch, 1)), []
    corners = list(itertools.product((-half, half), repeat=2))
    faces = [(1, 0), (-1, 0), (0, 1), (0, -1)]
    for cube, corner, face in itertools.product(range(cubes), corners, faces):
        normal, row = np.c_[friction * face, np.ones(batch)], np.zeros((batch, cubes, 6))
        row[:, cube] = -np.c_[normal, np.cross([*corner, -half], normal)]
        if cube:
            row[:, cube - 1] = np.c_[normal, np.cross([*corner, half], normal)]
        rows.append(row.reshape(batch, -1))
    spread = np.resize([0, 0.01, 0.5], batch)[:, None] * np.tile([1, 1, 0, 0, 0, 5], cubes)
    free = np.tile([0, 0, -0.0981, 0, 0, 0], cubes) + spread * rng.normal(size=spread.shape)
    P = np.tile(np.diag(masses), (batch, 1, 1))
    return {"P": P, "q": -masses * free, "G": np.stack(rows, 1), "h": np.zeros((batch, len(rows)))}


def condensed_control(rng, batch, horizon=20, dt=0.05):
    """An upright cart-pole, in the forces alone, with limits on those and on the position."""
    import scipy.linalg

    rates = np.zeros((5, 5))
    rates[[0, 1, 1, 2, 3, 3], [1, 2, 4, 3, 2, 4]] = 1, -0.98, 1, 1, 21.6, -2
    A, B = np.split(scipy.linalg.expm(dt * rates)[:4], [4], axis=1)
    powers = [np.linalg.matrix_power(A, k) for k in range(horizon + 1)]
    steps = range(horizon)
    forced = np.block([[powers[max(i - j, 0)] @ B * (j <= i) for j in steps] for i in steps])
    drift = rng.uniform(-1, 1, (batch, 4)) * [0.5, 0.5, 0.2, 0.5] @ np.vstack(powers[1:]).T
    weighted = np.tile([1, 0.1, 10, 0.1], horizon)[:, None] * forced
    P, limit = forced.T @ weighted + 0.01 * np.eye(horizon), np.full((batch, horizon), 5.0)
    P, G = (np.tile(matrix, (batch, 1, 1)) for matrix in (P, forced[::4]))
    rows = {"G": G, "h": 1 - drift[:, ::4], "h_lower": -1 - drift[:, ::4]}
    return {"P": P, "q": drift @ weighted, "lb": -limit, "ub": limit} | rows


def portfolio(rng, batch, n=50):
    """Long-only Markowitz with five factors. Most assets end at zero."""
    loadings = 0.005 * rng.normal(size=(batch, n, 5))
    loadings[..., 0] = 0.01 + 0.003 * rng.normal(size=(batch, n))
    P, ones = 10 * (loadings @ loadings.mT + 1e-5 * np.eye(n)), np.ones((batch, n))
    budget = {"A": ones[:, None], "b": ones[:, :1]}
    return {"P": P, "q": -5e-4 * rng.normal(size=(batch, n)), "lb": 0 * ones, "ub": ones} | budget


def families(seed=0):
    rng = np.random.default_rng(seed)
    yield "n = 4", random(rng, 4096, 4, 8, 1)
    yield "n = 10", random(rng, 4096, 10, 20, 2)
    yield "n = 32", random(rng, 1024, 32, 64, 8)
    yield "n = 100", random(rng, 128, 100, 200, 20)
    yield "n = 10, q times 30", random(rng, 4096, 10, 20, 2, push=30)
    yield "n = 32, q times 30", random(rng, 512, 32, 64, 8, push=30)
    yield "n = 32, condition 1e4", random(rng, 512, 32, 64, 8, condition=1e4)
    yield "n = 3, 100 rows", random(rng, 2048, 3, 100, 0, push=10)
    yield "n = 7, 500 rows", random(rng, 256, 7, 500, 0, push=10)
    yield "saturated tasks", tasks(rng, 1024)
    yield "contact", contact(rng, 512)
    yield "condensed MPC", condensed_control(rng, 256)
    yield "portfolio", portfolio(rng, 256)
