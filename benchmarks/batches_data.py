"""The batches that the speed benchmarks time, and how their answers are checked."""

import os
import sys
import time
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from checks import random_batch

#: (batch, variables, inequalities, equalities)
RANDOM_SIZES = [(4096, 4, 8, 1), (4096, 10, 20, 2), (1024, 32, 64, 8), (128, 100, 200, 20)]

_SIDES = {"h": 1, "h_lower": -1, "ub": 1, "lb": -1}


def random_batches():
    for batch, *sizes in RANDOM_SIZES:
        yield f"{batch} × {tuple(sizes)}", random_batch(batch, *sizes)


def shared_batches():
    """One P, G and A for all members, which differ in q, h and b."""
    for batch, *sizes in RANDOM_SIZES[1:]:
        data, rng = random_batch(batch, *sizes), np.random.default_rng(1)
        P, G, A, x = data["P"][0], data["G"][0], data["A"][0], rng.normal(size=data["q"].shape)
        h = x @ G.T + rng.uniform(0.1, 1, data["h"].shape)
        shared = {"P": P, "G": G, "A": A, "h": h, "b": x @ A.T}
        yield f"shared {batch} × {tuple(sizes)}", data | shared


def robot_batches():
    if not os.environ.get("JAXQP_DATA"):
        print("Set JAXQP_DATA to include the robot batches.", file=sys.stderr)
        return
    folder = Path(os.environ["JAXQP_DATA"])
    for path in sorted(folder.glob("ik/*.npz")):
        yield path.stem, dict(np.load(path))
    steps = [np.load(path) for path in sorted(folder.glob("mpc/LIPMWALK*.npz"))]
    yield "LIPMWALK", {name: np.stack([step[name] for step in steps]) for name in steps[0]}


def one_sided(data):
    """The same problems with the lower limits and the bounds as further rows of Gx ≤ h."""
    if not {"h_lower", "lb", "ub"} & set(data):
        return data
    identity = np.broadcast_to(np.eye(data["q"].shape[1]), data["P"].shape)
    sides = [
        (s, data.get("G", identity) if k[0] == "h" else identity, k) for k, s in _SIDES.items()
    ]
    rows = [(sign * rows, sign * data[name]) for sign, rows, name in sides if name in data]
    G, h = zip(*rows, strict=True)
    kept = {name: value for name, value in data.items() if name not in _SIDES}
    return kept | {"G": np.concatenate(G, axis=-2), "h": np.concatenate(h, axis=-1)}


def one_sided_multipliers(data, z, z_box):
    """Those of `one_sided(data)`, from multipliers whose sign tells the side."""
    if not {"h_lower", "lb", "ub"} & set(data):
        return z
    sides = [sign * (z if k[0] == "h" else z_box) for k, sign in _SIDES.items() if k in data]
    return np.maximum(np.concatenate(sides, axis=-1), 0)


def worst_residuals(data, x, y, z):
    """For each member, the largest of its absolute primal residual, dual residual and gap."""
    batch, n = data["q"].shape
    data = {"A": np.zeros((0, n)), "b": np.zeros((batch, 0))} | one_sided(data)
    x, y, z = (np.asarray(vector, float).reshape(batch, -1) for vector in (x, y, z))

    def times(name, vectors, transposed=False):
        return ((data[name].mT if transposed else data[name]) @ vectors[..., None])[..., 0]

    gradient = times("P", x) + data["q"]
    gap = (x * gradient).sum(1) + (data["h"] * z).sum(1) + (data["b"] * y).sum(1)
    errors = [
        times("G", x) - data["h"],
        np.abs(times("A", x) - data["b"]),
        np.abs(gradient + times("G", z, True) + times("A", y, True)),
        -z,
        np.abs(gap)[:, None],
    ]
    return np.concatenate(errors, axis=1).max(axis=1)


def best_times(runs, seconds=1.0, rounds=3):
    """The least time of each function, taking turns so that all see the same machine.

    A function with a clock of its own leaves the reading in its attribute `seconds`.
    """
    best = dict.fromkeys(runs, np.inf)
    for turn in range(rounds):
        for name, run in runs.items():
            if turn and best[name] > seconds:
                continue
            deadline = time.perf_counter() + seconds / rounds
            while (start := time.perf_counter()) < deadline:
                run()
                best[name] = min(best[name], getattr(run, "seconds", time.perf_counter() - start))
    return best
