"""Checks the shapes of P, A and G, and puts them in one form: all dense or all sparse."""

import functools
from typing import NamedTuple

import numpy as np

from jaxqp.api.arrays import Given, as_vector
from jaxqp.api.costs import as_low_rank, known_diagonal
from jaxqp.backends.base import Patterns, Stored
from jaxqp.backends.low_rank.matrices import LowRankStructure
from jaxqp.backends.routes import DENSE_LIMIT, check_dense_limit, low_rank_pays
from jaxqp.backends.sparse.analysis import Structure, analyse
from jaxqp.backends.split import SplitStructure, analyse_apart
from jaxqp.data.gram import LowRankCost
from jaxqp.data.objective import Objective
from jaxqp.data.operator import LinearOperator, make_explicit
from jaxqp.data.sparse import Pattern, SparseMatrix
from jaxqp.kernels import library

#: Sparse rows beside a diagonal P are made dense if that takes at most this many times the room.
_DENSE_GROWTH = 8


class Checked(NamedTuple):
    """The matrices, with n variables, p rows of A and m rows of G."""

    stored: Stored
    patterns: Patterns | None
    structure: Structure | SplitStructure | LowRankStructure | None
    n: int
    p: int
    m: int


def check_matrices(
    P: Given, q: Given, A: Given, G: Given, split: bool = False, by_values: bool = False
) -> Checked:
    """P may have any form but that of an operator.

    Args:
        split: Whether sparse P is analysed apart from the constraints.
        by_values: Whether a dense P that is seen to be diagonal may be taken as its diagonal.
    """
    if q is None:
        raise TypeError("q is required; pass zeros for a cost with no linear term")
    if isinstance(q, SparseMatrix):
        raise TypeError("q must be dense")
    if q.size == 0:
        raise ValueError(f"q has shape {q.shape}, but must be a vector with at least one entry")
    n, P = q.size, as_low_rank(P, q)
    if not isinstance(P, LowRankCost | Objective):
        P = _as_matrix(P, "P", q)
    A, G = (np.zeros((0, n)) if matrix is None else matrix for matrix in (A, G))
    A, G = _as_matrix(A, "A", q), _as_matrix(G, "G", q)
    sizes = n, A.shape[0], G.shape[0]
    sparse_rows = isinstance(A, SparseMatrix) or isinstance(G, SparseMatrix)
    if by_values and (sparse_rows or low_rank_pays(n, 0, sum(sizes[1:]))):
        diagonal = known_diagonal(P)
        P = P if diagonal is None else as_low_rank(diagonal, q)
    if isinstance(P, LowRankCost) and sparse_rows:
        if split and len(P.F):
            checked = check_matrices(None, q, A, G, split)
            return checked._replace(stored=checked.stored._replace(P=P))
        P, A, G = _beside_sparse_rows(P, A, G, split)
    if not any(isinstance(matrix, SparseMatrix) for matrix in (P, A, G)):
        k = len(P.F) if isinstance(P, LowRankCost) else 0 if P is None else None
        return Checked(Stored(P, A, G), None, None if k is None else LowRankStructure(k), *sizes)

    sparse_P = SparseMatrix(np.zeros(0), Pattern((n, n), [], [])) if P is None else _as_sparse(P)
    blocks = sparse_P, _as_sparse(A), _as_sparse(G)
    patterns = Patterns(*(block.pattern for block in blocks))
    structure = _analyse(patterns, split) if library.available() else None
    return Checked(Stored(*(block.data for block in blocks)), patterns, structure, *sizes)


def check_operator(P: LinearOperator, q: Given, A: Given, G: Given, dtype: np.dtype) -> Checked:
    checked = check_matrices(None, q, A, G, split=True)
    if P.diagonal is None:
        raise TypeError("P.diagonal is required; an estimate will do")
    diagonal = as_vector(P.diagonal, "P.diagonal", checked.n, f"q has shape {q.shape}", dtype)
    return checked._replace(stored=checked.stored._replace(P=make_explicit(P, diagonal, dtype)))


def _beside_sparse_rows(P: LowRankCost, A: Given, G: Given, split: bool) -> tuple[Given, ...]:
    """Makes the rows dense, or else a diagonal P sparse."""
    (k, n), rows = P.F.shape, A.shape[0] + G.shape[0]
    entries = sum(M.pattern.rows.size if isinstance(M, SparseMatrix) else M.size for M in (A, G))
    few = low_rank_pays(n, k, rows)
    if not k and (split or not few or rows * n > _DENSE_GROWTH * (entries + n)):
        values = P.diagonal if len(P.diagonal) == n else P.diagonal.repeat(n)
        return SparseMatrix(values, Pattern((n, n), np.arange(n), np.arange(n))), A, G
    if not few or rows * n > DENSE_LIMIT:
        check_dense_limit(n, rows, "P is a Gram and the method is not Krylov")
    return P, *(M.todense() if isinstance(M, SparseMatrix) else M for M in (A, G))


def _as_matrix(matrix: Given, name: str, q: Given) -> Given:
    """A lone row may be a vector, or a number if there is one variable."""
    if matrix is None:
        return None
    given, n = matrix.shape, q.size
    if len(given) < 2:
        matrix = matrix.reshape(1, -1) if matrix.size else matrix.reshape(0, n)
    if matrix.shape[1:] != (n,) or (name == "P" and matrix.shape[0] != n):
        needed = f"({n}, {n})" if name == "P" else f"(rows, {n})"
        if name == "P" and matrix.shape[1:] == (n,):
            needed += "; use jax.vmap for a batch of diagonals"
        raise ValueError(
            f"{name} has shape {given}, but q has shape {q.shape}, so it needs {needed}"
        )
    return matrix


def _as_sparse(matrix: Given) -> SparseMatrix:
    """A dense block keeps every entry, since any of them may be nonzero on the next call."""
    if isinstance(matrix, SparseMatrix):
        return matrix
    return SparseMatrix(
        matrix.reshape(-1), Pattern(matrix.shape, *np.indices(matrix.shape).reshape(2, -1))
    )


@functools.lru_cache(maxsize=16)
def _analyse(patterns: Patterns, split: bool) -> Structure | SplitStructure:
    return (analyse_apart if split else analyse)(patterns.P, patterns.C)
