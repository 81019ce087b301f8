"""Solves and differentiates small problems at one shape, so that they share a compilation.

The variables that are added rest at zero, and the rows that are added are empty.
"""

import dataclasses

import jax
import numpy as np

import jaxqp

BATCH, N, M, EQUALITIES = 128, 10, 20, 6
AXES = {"P": "nn", "q": "n", "G": "mn", "h": "m", "h_lower": "m", "A": "pn", "b": "p"}
AXES |= {"lb": "n", "ub": "n"}
ABSENT = {"h": np.inf, "h_lower": -np.inf, "lb": -np.inf, "ub": np.inf}
FULL = {"n": N, "m": M, "p": EQUALITIES}


def _sizes(problem):
    rows = {axis: np.shape(problem.get(name, np.eye(0)))[-2] for axis, name in ("mG", "pA")}
    return rows | {"n": np.shape(problem["q"])[-1]}


def _fill(values, sizes, absent):
    arrays = {}
    for name, axes in AXES.items():
        arrays[name] = np.full((BATCH, *(FULL[axis] for axis in axes)), absent.get(name, 0.0))
        if name in values:
            arrays[name][(..., *(slice(sizes[axis]) for axis in axes))] = values[name]
    return arrays


def pad(problem, dtype):
    """`BATCH` problems, or as many copies of one. A linear program stays one."""
    sizes = _sizes(problem)
    arrays, added = _fill(problem, sizes, ABSENT), np.arange(sizes["n"], N)
    if "P" in problem:
        arrays["P"][:, added, added] = np.abs(arrays["P"]).max(axis=(1, 2))[:, None]
    else:
        arrays["q"][:, added], arrays["lb"][:, added] = 1, 0
    return {name: value.astype(dtype) for name, value in arrays.items()}


def _trim(solution, problem):
    sizes, lengths = _sizes(problem), {"x": "n", "y": "p", "z": "m", "z_box": "n"}
    cut = {name: getattr(solution, name)[:, : sizes[axis]] for name, axis in lengths.items()}
    return dataclasses.replace(solution, **cut)


@jax.jit
def _push(arrays, changes):
    def outputs(arrays):
        solution = jaxqp.solve(**arrays)
        return (solution.x, solution.objective), solution

    return jax.jvp(outputs, (arrays,), (changes,), has_aux=True)[1:]


def push(problem, dtype, **changes):
    """The solutions, and the changes of x and of the objective."""
    sizes = _sizes(problem)
    changes = {name: value.astype(dtype) for name, value in _fill(changes, sizes, {}).items()}
    (dx, d_objective), solution = jax.device_get(_push(pad(problem, dtype), changes))
    return _trim(solution, problem), dx[:, : sizes["n"]], d_objective


def solve(problem, dtype, **options):
    return _trim(jax.device_get(jaxqp.solve(**pad(problem, dtype), **options)), problem)
