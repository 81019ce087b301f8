"""MATLAB files with `P q r A l u`: minimize ½ xᵀPx + qᵀx + r subject to l ≤ Ax ≤ u."""

from typing import Any

import numpy as np
import scipy.sparse

from jaxqp.data.problem import Problem
from jaxqp.files import storage
from jaxqp.files.arrays import problem_from_rows, with_infinities
from jaxqp.files.mat_variables import read_variables

# The published files were made by arithmetic on 1e20, which left some limits just below it.
_INFINITE_LIMIT = np.nextafter(9e19, np.inf)


def read_mat(content: bytes) -> Problem:
    variables = read_variables(content, ("P", "q", "r", "A", "l", "u"))
    if missing := [name for name in "PqAlu" if name not in variables]:
        raise ValueError(f"missing {', '.join(missing)}; expected the variables P, q, r, A, l, u")
    q, lower, upper = (_vector(variables[name], name) for name in "qlu")
    constant = _vector(variables.get("r", np.zeros((1, 1))), "r")
    n, m = q.size, lower.size
    if n == 0:
        raise ValueError("q is empty: the problem has no variables")
    if upper.size != m:
        raise ValueError(f"l has {m} entries, but u has {upper.size}")
    if constant.size > 1:
        raise ValueError(f"r must be one number, but has {constant.size} entries")
    P = _matrix(variables["P"], "P", (n, n))
    rows = _matrix(variables["A"], "A", (m, n)).tocsr()
    lower, upper = with_infinities(lower, _INFINITE_LIMIT), with_infinities(upper, _INFINITE_LIMIT)

    if m >= n and (rows[m - n :] != scipy.sparse.eye_array(n)).nnz == 0:
        m -= n
        bounds = (lower[m:], upper[m:])
    else:
        bounds = (np.full(n, -np.inf), np.full(n, np.inf))
    return problem_from_rows(P, q, float(constant.sum()), rows[:m], (lower[:m], upper[:m]), bounds)


def _vector(value: Any, name: str) -> np.ndarray:
    if min(value.shape) > 1:
        raise ValueError(f"{name} must be a vector, got shape {value.shape}")
    if scipy.sparse.issparse(value):
        storage.check_size(8 * max(value.shape), storage.ARRAY_LIMIT)
        value = value.toarray()
    return value.ravel()


def _matrix(value: Any, name: str, shape: tuple[int, int]) -> scipy.sparse.csc_array:
    if value.shape == (0, 0) and (name == "P" or shape[0] == 0):  # MATLAB's [] for "none"
        return scipy.sparse.csc_array(shape)
    if value.shape != shape:
        raise ValueError(f"{name} has shape {value.shape}, but q, l and u need {shape}")
    return scipy.sparse.csc_array(value)
