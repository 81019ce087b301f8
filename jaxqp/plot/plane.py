"""The geometry of a problem in two variables."""

from typing import Any, NamedTuple

import numpy as np

from jaxqp.api.arrays import as_array
from jaxqp.api.costs import as_low_rank
from jaxqp.data.batch import batch_axes
from jaxqp.data.gram import LowRankCost
from jaxqp.data.problem import INFINITE_LIMIT, Problem
from jaxqp.data.sparse import SparseMatrix


class Plane(NamedTuple):
    """Each constraint is a row (a, b, limit) for a x₁ + b x₂ ≤ limit or = limit; ‖(a, b)‖ = 1."""

    P: np.ndarray
    q: np.ndarray
    inequalities: np.ndarray
    equalities: np.ndarray

    def nearest_points(self) -> np.ndarray:
        """The point of each constraint's line that is nearest to the origin."""
        rows = np.concatenate([self.inequalities, self.equalities])
        return rows[:, :2] * rows[:, 2:]

    def polygon(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The corners, in order, of what the inequalities leave of a rectangle."""
        corners = np.array([low, [high[0], low[1]], high, [low[0], high[1]]])
        for row in self.inequalities:
            excess, kept = corners @ row[:2] - row[2], []
            for here in range(len(corners)):
                before = here - 1
                if (excess[before] > 0) != (excess[here] > 0):
                    share = excess[before] / (excess[before] - excess[here])
                    kept.append(corners[before] + share * (corners[here] - corners[before]))
                if excess[here] <= 0:
                    kept.append(corners[here])
            corners = np.reshape(kept, (-1, 2))
        return corners


def in_the_plane(problem: Problem) -> Plane:
    if np.shape(problem.q) != (2,) or batch_axes(problem)[0] is not None:
        raise ValueError(
            f"only one problem in two variables can be drawn; q has shape {np.shape(problem.q)}"
        )
    G, A = _matrix(problem.G, "G"), _matrix(problem.A, "A")
    box = np.eye(2)
    sides = [
        _rows(G, problem.h),
        -_rows(G, problem.h_lower),
        _rows(box, problem.ub),
        -_rows(box, problem.lb),
    ]
    inequalities = np.concatenate(sides)
    return Plane(
        P=_cost_matrix(problem),
        q=np.asarray(problem.q, float),
        inequalities=_normalized(inequalities),
        equalities=_normalized(_rows(A, problem.b)),
    )


def _cost_matrix(problem: Problem) -> np.ndarray:
    P = as_low_rank(as_array(0 if problem.P is None else problem.P, "P"), np.asarray(problem.q))
    return _matrix(P.todense() if isinstance(P, LowRankCost) else P, "P")


def _matrix(value: Any, name: str) -> np.ndarray:
    matrix = as_array([] if value is None else value, name)
    dense = matrix.to_scipy().toarray() if isinstance(matrix, SparseMatrix) else matrix
    return np.asarray(dense, float).reshape(-1, 2)


def _rows(matrix: np.ndarray, limits: np.ndarray | None) -> np.ndarray:
    if limits is None:
        return np.zeros((0, 3))
    return np.column_stack([matrix, np.broadcast_to(np.asarray(limits, float), len(matrix))])


def _normalized(rows: np.ndarray) -> np.ndarray:
    """Without the rows that always hold. One that never can becomes 0 ≤ -1."""
    rows = np.where(rows[:, 2:] <= -INFINITE_LIMIT, [0, 0, -1], rows)
    rows = rows[rows[:, 2] < INFINITE_LIMIT]
    lengths = np.hypot(rows[:, :1], rows[:, 1:2])
    return rows / np.where(lengths > 0, lengths, 1)
