"""Problems built around a chosen solution and active set, and their derivatives in NumPy."""

import functools

import jax
import numpy as np

import jaxqp

OUTPUTS = ("x", "y", "z", "z_box", "objective", "violation")
BATCH = 64


def plant(rng, n=8, m=8, p=1, curvatures=None, active=3, bounds=2, edit=None):
    """A problem with every block, and the rows of [A; G; I] that bind: +1 above, -1 below.

    P has the eigenvalues `curvatures`, in a random basis. `edit(C, sides, z)` may change the rows
    and multipliers before the limits and q are fitted to them.
    """
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
    P = basis * (rng.uniform(0.5, 3, n) if curvatures is None else curvatures) @ basis.T
    C = np.concatenate([rng.normal(size=(p + m, n)) / np.sqrt(n), np.eye(n)])
    sides = np.zeros(len(C))
    for start, count in ((0, p + active), (p + m, bounds)):
        sides[start : start + count] = rng.choice([-1, 1], count)
    x, z = rng.normal(size=n), sides * rng.uniform(2, 9, len(C))
    if edit:
        edit(C, sides, z)
    upper = C @ x + (sides <= 0) * rng.uniform(0.5, 2, len(C))
    lower = C @ x - (sides >= 0) * rng.uniform(0.5, 2, len(C))
    problem = {
        "P": P,
        "q": -P @ x - C.T @ z,
        "G": C[p : p + m],
        "h": upper[p : p + m],
        "h_lower": lower[p : p + m],
        "A": C[:p],
        "b": C[:p] @ x,
        "lb": lower[p + m :],
        "ub": upper[p + m :],
    }
    return problem, {"x": x, "z": z, "sides": sides}


def stack(members):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *members)


def plant_batch(seed=0, batch=BATCH, **options):
    rng = np.random.default_rng(seed)
    return stack([plant(rng, **options) for _ in range(batch)])


def directions(problems, seed=1, only=None):
    """A random change of each argument, or of those named in `only`."""
    rng = np.random.default_rng(seed)
    return {
        name: rng.normal(size=np.shape(value)) * (only is None or name in only)
        for name, value in sorted(problems.items())
    }


def expected_changes(problems, truths, changes):
    """The changes of x and of [y; z; z_box], by a pseudo-inverse on the active set."""

    def one(index):
        given, truth, d = (
            {name: value[index] for name, value in tree.items()}
            for tree in (problems, truths, changes)
        )
        x, z, held = truth["x"], truth["z"], truth["sides"] != 0
        n = len(x)
        C = np.concatenate([given["A"], given["G"], np.eye(n)])[held]
        dC = np.concatenate([d["A"], d["G"], np.zeros((n, n))])
        upper = np.concatenate([d["b"], d["h"], d["ub"]])
        lower = np.concatenate([d["b"], d["h_lower"], d["lb"]])
        shift = np.where(truth["sides"] > 0, upper, lower) - dC @ x
        force = (d["P"] + d["P"].T) @ x / 2 + d["q"] + dC.T @ z
        K = np.block([[given["P"], C.T], [C, np.zeros((len(C), len(C)))]])
        change = np.linalg.pinv(K, rcond=1e-14) @ np.concatenate([-force, shift[held]])
        dz = np.zeros_like(z)
        dz[held] = change[n:]
        return change[:n], dz

    return stack([one(index) for index in range(len(truths["x"]))])


def outputs(solution):
    return {name: getattr(solution, name) for name in OUTPUTS}


def multipliers(fields):
    return np.concatenate([fields["y"], fields["z"], fields["z_box"]], axis=-1)


def solve_all(problems, **options):
    return jax.vmap(lambda problem: jaxqp.solve(**problem, **options))(problems)


def _solve_batch(problems):
    solution = solve_all(problems)
    return outputs(solution), solution


def on_host(function):
    jitted = jax.jit(function)
    return functools.wraps(function)(lambda *args: jax.device_get(jitted(*args)))


@on_host
def push(problems, changes):
    """The solutions of a batch of keyword arguments, and the changes of their fields."""
    _, tangents, solution = jax.jvp(_solve_batch, (problems,), (changes,), has_aux=True)
    return solution, tangents


@on_host
def pull(problems, weights):
    """The solutions, and the gradients of their fields summed with `weights`."""
    _, backward, solution = jax.vjp(_solve_batch, problems, has_aux=True)
    return solution, backward(weights)[0]


def errors(found, expected):
    """For each member, the largest error over the largest expected entry, or over 1."""
    found, expected = (np.reshape(a, (len(a), -1)) for a in (found, expected))
    return np.abs(found - expected).max(axis=1) / np.maximum(np.abs(expected).max(axis=1), 1)


single = functools.partial(jax.tree.map, lambda leaf: np.asarray(leaf, np.float32))
