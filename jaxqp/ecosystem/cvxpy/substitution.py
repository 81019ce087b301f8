"""Solves equalities for some of the variables, where that makes the program cheaper.

CVXPY gives the argument of every quadratic term a variable and an equality of its own, and in a
control model the dynamics define the states. Both can be substituted out before any solve.
"""

import dataclasses
import heapq
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxqp.backends.routes import low_rank_pays
from jaxqp.ecosystem.cvxpy.affine import Matrix, selection
from jaxqp.ecosystem.cvxpy.canonical import Program
from jaxqp.ecosystem.cvxpy.limits import Limits

_FLOPS_PER_ENTRY = 500  # dense flops that take as long as a sparse iteration spends on one entry
_DENSE_GROWTH = 4  # how many times its stored entries a factor may take as a dense matrix
_LARGEST_GROWTH = 100  # by how much a substitution may magnify errors in the model's variables
_LARGEST_INVERSION = 10**8  # flops in one product while inverting the pivots' block
_FLOAT32_CONDITION = 1e3  # past this, rounding a substituted P to float32 costs too many digits


class _Pivots(NamedTuple):
    """Row `rows[k]` of A is solved for variable `columns[k]`. Their block is triangular."""

    rows: np.ndarray
    columns: np.ndarray


@dataclasses.dataclass(frozen=True)
class Substitution:
    """The variables of `original` are `basis @ x + shift`, where x are those of `reduced`.

    With a `factor` F, the reduced cost matrix is FᵀF + `reduced.P`, and `reduced.P` is diagonal.
    """

    original: Program
    reduced: Program
    basis: Matrix
    shift: Matrix
    pivots: _Pivots
    inverse: Matrix
    factor: Matrix | None

    def multipliers(self, x: Matrix, y: Matrix, z: Matrix) -> Matrix:
        """Those of the original A, from the original x and the reduced program's y and z."""
        P, q, A, _, G, _ = self.original
        p = A.shape[0]
        y = selection(_others(self.pivots.rows, p), p).T @ y
        gradient = (P @ x + q + A.T @ y + G.T @ z).take(self.pivots.columns)
        return y - selection(self.pivots.rows, p).T @ (self.inverse.T @ gradient)


def substitute(program: Program, auxiliary: np.ndarray, single: bool) -> list[Substitution]:
    """The substitutions worth making, in order. With `single`, data will be rounded to float32."""
    if step := _substitute_factors(program, auxiliary, single):
        return [step]
    steps = []
    for attempt in _substitute_definitions, _substitute_chains:
        if step := attempt(program, auxiliary, single):
            steps.append(step)
            program, auxiliary = step.reduced, np.delete(auxiliary, step.pivots.columns)
    return steps


def is_dense(P: Matrix, A: Matrix, G: Matrix) -> bool:
    """Whether the matrices are too full for sparse storage to be of use."""
    n = P.shape[0]
    return n * (n + A.shape[0] + G.shape[0]) <= 3 * (P.size + A.size + G.size)


def _definitions(program: Program, auxiliary: np.ndarray) -> tuple[_Pivots, np.ndarray]:
    """The variables that are in one equality and no other constraint, and how many define each."""
    A, n = program.A, program.A.shape[1]
    appearances = np.bincount(np.r_[A.columns, program.G.columns], minlength=n)
    pivots = _find_pivots(program, auxiliary, appearances == 1)
    return pivots, np.bincount(A.rows, minlength=A.shape[0])[pivots.rows] - 1


def _substitute_factors(
    program: Program, auxiliary: np.ndarray, single: bool
) -> Substitution | None:
    """Remove the definitions, if the cost is then a diagonal plus the squares of a few rows."""
    P, (p, n) = program.P, program.A.shape
    if not P.is_diagonal:
        return None
    pivots, lengths = _definitions(program, auxiliary)
    squared = (lengths > 1) & np.isin(pivots.columns, P.rows)
    factors, left = pivots.columns[squared], n - pivots.rows.size
    # The root of a weight that is a parameter would have no derivative at zero.
    if not factors.size or P.varies[np.isin(P.rows, factors)].any():
        return None
    # In float32, rounding Fᵀg for a term ‖Fx - g‖² costs as many digits as rounding FᵀF would.
    if single and program.b.take(pivots.rows[squared]).size:
        return None
    rows = p - pivots.rows.size + Limits.find(program.G, program.h).rows.size
    filled = left * factors.size <= _DENSE_GROWTH * lengths[squared].sum()
    if not filled or not low_rank_pays(left, factors.size, rows):
        return None
    return _eliminate(program, pivots, auxiliary, factors)


def _substitute_definitions(
    program: Program, auxiliary: np.ndarray, single: bool
) -> Substitution | None:
    """Remove variables that appear in one equality and no other constraint."""
    pivots, lengths = _definitions(program, auxiliary)
    entries, longest = _entries(program), int(lengths.max(initial=0))
    affordable = _FLOPS_PER_ENTRY * entries
    # A row of this length puts a full block of that order into P.
    if longest > 1 and (longest**2 <= 2 * entries or _dense_flops(longest, 0) <= affordable):
        step = _eliminate(program, pivots, auxiliary)
        if (
            step
            and (_entries(step.reduced) <= entries or _flops(step.reduced) <= affordable)
            and not (single and _is_sensitive(step.reduced.P))
        ):
            return step
    # Replacing a variable by a multiple of another adds no entries and loses no accuracy.
    return _eliminate(program, _Pivots(*(part[lengths <= 1] for part in pivots)), auxiliary)


def _substitute_chains(
    program: Program, auxiliary: np.ndarray, single: bool
) -> Substitution | None:
    """Remove variables that are defined by one another, if a small dense program is left."""
    n = program.A.shape[1]
    pivots = _find_pivots(program, auxiliary, np.ones(n, bool))
    affordable = min(_FLOPS_PER_ENTRY * _entries(program), _flops(program) / 2)
    if _dense_flops(n - pivots.rows.size, 0) > affordable:
        return None
    step = _eliminate(program, pivots, auxiliary)
    if not step or _flops(step.reduced) > affordable or (single and _is_sensitive(step.reduced.P)):
        return None
    return step


def _find_pivots(program: Program, auxiliary: np.ndarray, allowed: np.ndarray) -> _Pivots:
    """Take a variable that is in only one of the remaining rows, remove that row, and repeat.

    Rows that fix a variable come last, so that a terminal condition does not block the dynamics.
    """
    A = program.A
    (p, n), varies = A.shape, A.varies
    allowed = allowed & (np.bincount(A.columns[varies], minlength=n) == 0)
    limited = np.bincount(program.G.columns, minlength=n) > 0
    starts = np.searchsorted(A.rows, np.arange(p + 1))
    fixing = np.diff(starts)[A.rows] == 1
    magnitudes, largest = np.where(varies, 0, np.abs(A.constant)), np.full(p, np.finfo(float).tiny)
    np.maximum.at(largest, A.rows, magnitudes)
    shares = magnitudes / largest[A.rows]

    # Where a column has one entry left, the sum of its entries' indices is that entry.
    counts, sums = np.bincount(A.columns[~fixing], minlength=n), np.zeros(n, int)
    np.add.at(sums, A.columns[~fixing], np.flatnonzero(~fixing))
    constrained = limited | (np.bincount(A.columns[fixing], minlength=n) > 0)
    queue: list[tuple[bool, bool, float, int]] = []

    def offer(columns: np.ndarray) -> None:
        for column in columns[allowed[columns] & (counts[columns] == 1)]:
            share = shares[sums[column]]
            if auxiliary[column] or share * _LARGEST_GROWTH >= 1:
                heapq.heappush(queue, (not auxiliary[column], constrained[column], -share, column))

    rows: dict[int, int] = {}
    offer(np.arange(n))
    while queue:
        column = heapq.heappop(queue)[-1]
        if counts[column] == 1:
            row = rows[column] = A.rows[sums[column]]
            entries = np.arange(starts[row], starts[row + 1])
            counts[A.columns[entries]] -= 1
            sums[A.columns[entries]] -= entries
            offer(A.columns[entries])
    for entry in np.flatnonzero(fixing & (allowed & ~limited)[A.columns]):
        rows.setdefault(A.columns[entry], A.rows[entry])
    chosen = list(rows.items())[: n - 1]  # a program needs a variable
    columns, their_rows = np.array(sorted(chosen), int).reshape(-1, 2).T
    return _Pivots(their_rows, columns)


def _eliminate(
    program: Program, pivots: _Pivots, auxiliary: np.ndarray, factors: np.ndarray | None = None
) -> Substitution | None:
    """None if there are no pivots, or their block is costly or unsafe to invert.

    The squares of the variables in `factors` are not multiplied out.
    """
    P, q, A, b, G, h = program
    p, n = A.shape
    if not pivots.rows.size:
        return None
    block = A.take(*pivots).constant_part()
    unit_inverse = _invert_unit_triangle(sparse.diags_array(1 / block.diagonal()) @ block)
    if unit_inverse is None:
        return None
    if not (np.abs(unit_inverse[~auxiliary[pivots.columns]].data) <= _LARGEST_GROWTH).all():
        return None
    inverse = Matrix.of(unit_inverse @ sparse.diags_array(1 / block.diagonal()))
    kept, remaining = _others(pivots.columns, n), _others(pivots.rows, p)
    solved = selection(pivots.columns, n).T @ inverse
    basis = selection(kept, n).T - solved @ A.take(pivots.rows, kept)
    shift = solved @ b.take(pivots.rows)
    A, b = A.take(remaining), b.take(remaining)
    factor, rest = None, P
    if factors is not None:
        factor = selection(factors, n, np.sqrt(P.constant_part().diagonal()[factors])) @ basis
        others = selection(_others(factors, n), n)
        rest = others.T @ (others @ P)
    reduced = Program(
        P=basis.T @ (rest @ basis),
        q=basis.T @ (P @ shift + q),
        A=A @ basis,
        b=b - A @ shift,
        G=G @ basis,
        h=h - G @ shift,
    )
    return Substitution(program, reduced, basis, shift, pivots, inverse, factor)


def _invert_unit_triangle(matrix: sparse.csr_array) -> sparse.csr_array | None:
    """(I - N)⁻¹ = (I + N)(I + N²)(I + N⁴)..., which ends because N is nilpotent."""
    inverse = sparse.eye_array(matrix.shape[0], format="csr")
    power = -(sparse.tril(matrix, -1) + sparse.triu(matrix, 1)).tocsr()
    while power.nnz:
        if np.diff(power.indptr)[inverse.indices].sum() > _LARGEST_INVERSION:
            return None
        inverse, power = inverse + inverse @ power, power @ power
    return inverse


def _is_sensitive(P: Matrix) -> bool:
    """Whether P may be ill-conditioned on the variables that it involves."""
    if P.terms:
        return True
    involved = np.unique(P.rows)
    block = P.constant_part()[involved][:, involved]
    scale = sparse.diags_array(1 / np.sqrt(np.maximum(block.diagonal(), np.finfo(float).tiny)))
    block = scale @ block @ scale
    _, labels = sparse.csgraph.connected_components(block)
    for label in np.flatnonzero(np.bincount(labels) > 1):
        part = np.flatnonzero(labels == label)
        if part.size**2 > 100 * block[part].nnz:  # too large and sparse to examine
            return True
        eigenvalues = np.linalg.eigvalsh(block[part][:, part].toarray())
        if eigenvalues[-1] > _FLOAT32_CONDITION * eigenvalues[0]:
            return True
    return False


def _others(indices: np.ndarray, size: int) -> np.ndarray:
    return np.delete(np.arange(size), indices)


def _entries(program: Program) -> int:
    """About how many entries one triangle of the KKT matrix has."""
    return program.P.size // 2 + program.A.size + program.G.size + sum(program.A.shape)


def _flops(program: Program) -> int:
    p, n = program.A.shape
    return _dense_flops(n, p + Limits.find(program.G, program.h).rows.size)


def _dense_flops(n: int, m: int) -> int:
    """One factorization and three solves, with n variables and m rows."""
    return m * n * n + n**3 // 3 + 3 * (4 * m * n + 2 * n * n)
