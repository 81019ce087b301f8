"""A sparse matrix made of blocks that repeat from step to step."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp.data.sparse import SparseMatrix


class Blocks(NamedTuple):
    """A block for each of several steps.

    Attributes:
        values: Of shape (steps, height, width), or (steps, size) for diagonal blocks.
        rows, columns: Where each block starts in the whole matrix.
    """

    values: Array
    rows: np.ndarray
    columns: np.ndarray

    def positions(self) -> np.ndarray:
        """The row and the column of each value, in the order of `values.ravel()`."""
        within = np.indices(self.values.shape[1:]).reshape(self.values.ndim - 1, -1)
        rows = self.rows[:, None] + within[0]
        columns = self.columns[:, None] + within[-1]  # On a diagonal, the same index as the row's.
        return np.column_stack([rows.ravel(), columns.ravel()])


def join_blocks(parts: list[Blocks], shape: tuple[int, int]) -> SparseMatrix:
    """Zeros within a block are stored too.

    The pattern thus depends on shapes alone. New values compile nothing, and `Solution.seed` has
    the same length whether or not the data is traced.
    """
    values = jnp.concatenate([part.values.ravel() for part in parts])
    indices = np.concatenate([part.positions() for part in parts])
    return SparseMatrix.from_coordinates(values, indices, shape)
