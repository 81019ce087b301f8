"""A sparse matrix whose values may be traced while its pattern stays static."""

import dataclasses
import hashlib
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from jaxqp import internals
from jaxqp.data.arrays import from_host, readable

_LARGEST_SIZE = np.iinfo(np.int32).max  # Positions are stored in 32 bits.


class Pattern:
    """Positions of the stored entries, in any order and with repeats. Compared by content."""

    def __init__(self, shape: tuple[int, ...], rows: ArrayLike, columns: ArrayLike) -> None:
        self.shape = tuple(int(size) for size in shape)
        self.rows = np.array(rows, dtype=np.int32)
        self.columns = np.array(columns, dtype=np.int32)
        digest = hashlib.sha256(self.rows.data)
        digest.update(self.columns.data)
        self._key = (self.shape, digest.digest())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __repr__(self) -> str:
        return f"Pattern(shape={self.shape}, entries={self.rows.size})"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SparseMatrix:
    """A sparse matrix as a pytree whose only leaf is its values. Make one with `from_coordinates`.

    The positions of the entries are static. So the matrix can be made inside `jit`, passed through
    any transformation, or kept in an Equinox or Flax module, and its gradient has the same pattern.

    >>> import jaxqp
    >>> G = jaxqp.SparseMatrix.from_coordinates([1.0, 2.0], [[0, 0], [1, 1]], (2, 2))
    >>> jaxqp.solve([[1, 0], [0, 1]], [-3, -1], G, h=1).x.round(4).tolist()
    [1.0, 0.5]

    Attributes:
        data: The values, in the order in which they were given.
        pattern: Their positions. Its layout is private.
    """

    data: jax.Array | np.ndarray
    pattern: Pattern = dataclasses.field(metadata={"static": True})

    @classmethod
    def from_coordinates(
        cls, values: ArrayLike, indices: ArrayLike, shape: tuple[int, int]
    ) -> "SparseMatrix":
        """The matrix with `values[k]` at row `indices[k, 0]` and column `indices[k, 1]`.

        Args:
            values: One for each entry; they may be traced. Leading axes make a batch.
            indices: Integers of shape (entries, 2) that are known at trace time, such as a NumPy
                array. They may come in any order, and entries at the same position add up.
                Negative ones count from the end.
            shape: The numbers of rows and columns.
        """
        shape = _check_shape(shape)
        rows, columns = _check_indices(indices, shape).T
        data = values if isinstance(values, jax.Array) else from_host(values, "values")
        if data.shape[-1:] != rows.shape:
            raise ValueError(
                f"values has shape {data.shape}, but indices has {len(rows)} entries, so it needs "
                f"{rows.shape}"
            )
        return cls(data, Pattern(shape, rows, columns))

    @property
    def shape(self) -> tuple[int, ...]:
        return (*np.shape(self.data)[:-1], *self.pattern.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.data.dtype

    def todense(self) -> jax.Array:
        """The same matrix as a dense JAX array."""
        zeros = jnp.zeros(self.shape, jnp.result_type(self.data))
        return zeros.at[..., self.pattern.rows, self.pattern.columns].add(self.data)

    def to_scipy(self) -> scipy.sparse.coo_array:
        """The same matrix in SciPy's coordinate format. The values must not be traced."""
        positions = (self.pattern.rows, self.pattern.columns)
        return scipy.sparse.coo_array((np.asarray(self.data), positions), shape=self.shape)


def is_sparse(matrix: object) -> bool:
    kinds = (SparseMatrix, *internals.sparse_types())
    return isinstance(matrix, kinds) or scipy.sparse.issparse(matrix)


def as_sparse(matrix: Any, name: str) -> SparseMatrix:
    """Split a SciPy, BCOO or BCSR matrix into its pattern and its values, in stored order."""
    if isinstance(matrix, SparseMatrix):
        return matrix
    if len(matrix.shape) != 2:
        raise ValueError(f"sparse {name} must have two dimensions, got shape {matrix.shape}")
    if scipy.sparse.issparse(matrix):
        entries = matrix.tocoo()
        return SparseMatrix(
            readable(entries.data, name), Pattern(matrix.shape, entries.row, entries.col)
        )
    if matrix.n_batch or matrix.n_dense:
        raise ValueError(f"sparse {name} must have no batch or dense dimensions")
    if not hasattr(matrix, "indptr"):
        rows, columns = _concrete(matrix.indices, name).T
    else:
        columns = _concrete(matrix.indices, name)
        starts = _concrete(matrix.indptr, name)
        rows = np.searchsorted(starts, np.arange(columns.size), side="right") - 1
    # JAX counts negative indices from the end, and pads with entries outside the matrix.
    rows = np.where(rows < 0, rows + matrix.shape[0], rows)
    columns = np.where(columns < 0, columns + matrix.shape[1], columns)
    inside = (rows >= 0) & (rows < matrix.shape[0]) & (columns >= 0) & (columns < matrix.shape[1])
    data = matrix.data if inside.all() else matrix.data[np.flatnonzero(inside)]
    return SparseMatrix(data, Pattern(matrix.shape, rows[inside], columns[inside]))


def _concrete(indices: ArrayLike, name: str) -> np.ndarray:
    try:
        return np.asarray(indices)
    except jax.errors.TracerArrayConversionError:
        raise TypeError(
            f"the indices of sparse {name} are traced, but its pattern must be known at trace "
            "time. Close over the indices, as a NumPy array, and make the matrix with "
            "jaxqp.SparseMatrix.from_coordinates(values, indices, shape). That keeps its pattern "
            "static, also as an argument or in a module, and so does a jaxqp.Problem that is built "
            "outside the transformation."
        ) from None


def _check_shape(shape: tuple[int, int]) -> tuple[int, int]:
    try:
        rows, columns = map(operator.index, shape)
    except (TypeError, ValueError):
        raise TypeError(f"shape must be two integers known at trace time, got {shape!r}") from None
    if not (0 <= rows <= _LARGEST_SIZE and 0 <= columns <= _LARGEST_SIZE):
        raise ValueError(f"shape must have sizes from 0 to {_LARGEST_SIZE:,}, got {shape!r}")
    return rows, columns


def _check_indices(indices: ArrayLike, shape: tuple[int, int]) -> np.ndarray:
    """The positions as an array of shape (entries, 2), with none negative."""
    try:
        positions = np.asarray(indices)
    except jax.errors.TracerArrayConversionError:
        raise TypeError(
            "indices is traced, but a pattern must be known at trace time. Compute it with NumPy "
            "and close over it, or make the matrix outside the transformation and pass that."
        ) from None
    if positions.shape in ((0,), (0, 2)):
        return np.zeros((0, 2), int)
    if positions.ndim != 2 or positions.shape[1] != 2:
        raise ValueError(f"indices has shape {positions.shape}, but needs (entries, 2)")
    if positions.dtype.kind not in "iu":
        raise TypeError(f"indices must hold integers, got dtype {positions.dtype}")
    sizes = np.array(shape)
    outside = np.flatnonzero(((positions < -sizes) | (positions >= sizes)).any(axis=1))
    if outside.size:
        raise ValueError(
            f"indices[{outside[0]}] is {positions[outside[0]].tolist()}, which is outside a "
            f"matrix of shape {shape}"
        )
    return positions.astype(np.int64) % sizes
