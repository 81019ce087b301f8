"""Problems as files hold them: float64 NumPy and SciPy arrays whose shapes agree."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxqp.data.batch import batch_axes
from jaxqp.data.gram import Gram, put_together
from jaxqp.data.problem import ARRAY_RANKS, INFINITE_LIMIT, RANKS, Names, Problem, arrays_of
from jaxqp.data.sparse import SparseMatrix, as_sparse, is_sparse
from jaxqp.files import storage
from jaxqp.files.messages import quoted

_MAY_BE_SCALAR = ("P", "P.diagonal", "h", "b", "lb", "ub", "h_lower")

# Relative to the largest entry. Computing P in float32 leaves less asymmetry than this.
_ROUNDING_ASYMMETRY = 1e-5


def checked_problem(problem: Problem) -> Problem:
    """`problem` in float64 with consistent shapes and names, or a ValueError that says why not.

    A sparse matrix becomes a CSC array, unless it is a batch, which SciPy cannot hold.
    """
    given = arrays_of(problem)
    arrays = put_together({name: _as_float64(value, name) for name, value in given.items()})
    problem = dataclasses.replace(problem, **arrays)
    if problem.objective_sign not in (1, -1):
        raise ValueError(f"objective_sign must be 1 or -1, got {problem.objective_sign}")
    _check_blocks(problem)
    sizes = n, m, p = _check_shapes(problem)
    # A sparse matrix with one number for its limits can claim billions of rows in a few bytes.
    storage.check_size(8 * (n + 2 * m + p), storage.ARRAY_LIMIT)
    if problem.names is not None:
        _check_names(problem.names, sizes)
    for name, array in arrays.items():
        if isinstance(array, SparseMatrix) and array.data.ndim == 1:
            arrays[name] = array.to_scipy().tocsc()
    return dataclasses.replace(problem, **arrays)


def symmetry_warnings(
    P: np.ndarray | SparseMatrix | scipy.sparse.sparray | Gram, name: str
) -> list[str]:
    """A warning if `P` is not symmetric, as solvers differ in what they make of that."""
    if isinstance(P, Gram) or len(P.shape) < 2:
        return []
    with np.errstate(all="ignore"):  # values that are not finite are for the solver to report
        # The sum over a batch stands for its members.
        if isinstance(P, SparseMatrix):
            P = SparseMatrix(P.data.sum(axis=0), P.pattern).to_scipy().tocsc()
        elif P.ndim == 3:
            P = P.sum(axis=0)
        is_asymmetric = abs(P - P.T).max() > _ROUNDING_ASYMMETRY * abs(P).max()
    triu = np.triu if isinstance(P, np.ndarray) else scipy.sparse.triu
    is_triangular = (triu(P != 0, 1).sum() == 0) != (triu(P.T != 0, 1).sum() == 0)
    if not (is_asymmetric or is_triangular):
        return []
    fault = "has entries in one triangle only" if is_triangular else "is not symmetric"
    return [
        f"{name} {fault}. Its symmetric part ({name} + {name}')/2 is used, which halves an entry "
        "that has no mirror image; OSQP would mirror the upper triangle. Store both triangles"
    ]


def with_infinities(limits: np.ndarray, threshold: float = INFINITE_LIMIT) -> np.ndarray:
    """`limits` with every magnitude from `threshold` up made infinite."""
    return np.where(np.abs(limits) >= threshold, np.copysign(np.inf, limits), limits)


def problem_from_rows(
    P: scipy.sparse.csc_array,
    q: np.ndarray,
    constant: float,
    rows: scipy.sparse.csr_array,
    row_limits: tuple[np.ndarray, np.ndarray],
    bounds: tuple[np.ndarray, np.ndarray],
    *,
    objective_sign: int = 1,
    names: Names | None = None,
) -> Problem:
    """The problem with `lower ≤ rows @ x ≤ upper`, leaving out the blocks that say nothing.

    Rows with equal limits go to `A` and the others to `G`, both in their order. The objective is
    given in its own sense, and `names.inequalities` names all the rows.
    """
    lower, upper = row_limits
    lb, ub = bounds
    equal, unequal = np.flatnonzero(lower == upper), np.flatnonzero(lower != upper)
    if names is not None:
        names = names._replace(
            inequalities=tuple(names.inequalities[row] for row in unequal),
            equalities=tuple(names.inequalities[row] for row in equal),
        )
    return Problem(
        P=objective_sign * P if P.count_nonzero() else None,
        q=objective_sign * q + 0.0,  # adding zero turns -0.0 into 0.0
        G=rows[unequal].tocsc() if unequal.size else None,
        h=upper[unequal] if unequal.size else None,
        A=rows[equal].tocsc() if equal.size else None,
        b=upper[equal] if equal.size else None,
        lb=None if np.all(lb == -np.inf) else lb,
        ub=None if np.all(ub == np.inf) else ub,
        h_lower=None if np.all(lower[unequal] == -np.inf) else lower[unequal],
        constant=np.asarray(objective_sign * constant) if constant else None,
        objective_sign=objective_sign,
        names=names,
    )


def _as_float64(value: Any, name: str) -> Any:
    if value is None and name in RANKS:
        return None
    if is_sparse(value):
        if name not in ("P", "G", "A"):
            raise ValueError(f"{name} must be dense; only P, G and A may be sparse")
        matrix = as_sparse(value, name)
        return SparseMatrix(_real_array(matrix.data, name), matrix.pattern)
    return _real_array(value, name)


def _real_array(value: object, name: str) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths") from None
    if array.dtype.kind not in "biuf" and array.dtype != jnp.bfloat16:
        raise ValueError(f"{name} must hold real numbers, got dtype {array.dtype}")
    return array.astype(np.float64, copy=False)


def _check_blocks(problem: Problem) -> None:
    if problem.q is None:
        raise ValueError("q is missing")
    for matrix, limits in (("G", ("h", "h_lower")), ("A", ("b",))):
        given = [name for name in limits if getattr(problem, name) is not None]
        if getattr(problem, matrix) is None and given:
            raise ValueError(f"{given[0]} is given without {matrix}")
        if getattr(problem, matrix) is not None and not given:
            raise ValueError(f"{matrix} is given without {limits[0]}")


def _check_shapes(problem: Problem) -> tuple[int, int, int]:
    """The numbers of variables, inequalities and equalities."""
    shapes = {name: array.shape for name, array in arrays_of(problem).items() if array is not None}
    for name, shape in shapes.items():
        if len(shape) < ARRAY_RANKS[name] and name not in _MAY_BE_SCALAR:
            kind = "a matrix" if ARRAY_RANKS[name] == 2 else "a vector"
            raise ValueError(f"{name} must be {kind}, got shape {shape}")
    n = shapes["q"][-1]
    m, p, k = (shapes[name][-2] if name in shapes else 0 for name in ("G", "A", "P.F"))
    if n == 0:
        raise ValueError("q is empty: the problem has no variables")
    expected = {
        "P": ((n, n)[: len(shapes.get("P", ()))], "q"), "P.F": ((k, n), "q"),
        "P.diagonal": ((n,), "q"), "G": ((m, n), "q"), "A": ((p, n), "q"), "lb": ((n,), "q"),
        "ub": ((n,), "q"), "h": ((m,), "G"), "h_lower": ((m,), "G"), "b": ((p,), "A"),
    }  # fmt: skip
    for name, (wanted, source) in expected.items():
        if shapes.get(name) and shapes[name][-len(wanted) :] != wanted:
            raise ValueError(
                f"{name} has shape {shapes[name]}, but {source} has shape {shapes[source]}, "
                f"which needs {wanted} for each problem"
            )
    if batch_axes(problem)[0] == 0:
        raise ValueError("the batch is empty")
    return n, m, p


def _check_names(names: Names, sizes: tuple[int, int, int]) -> None:
    for kind, group, size in zip(Names._fields[1:], names[1:], sizes, strict=True):
        if len(group) not in (0, size):
            raise ValueError(f"there are {len(group)} names for {size} {kind}")
    for name in (names.problem, *names.variables, *names.inequalities, *names.equalities):
        if not (isinstance(name, str) and name.isprintable()):
            raise ValueError(f"the name {quoted(str(name))} is not printable text")
