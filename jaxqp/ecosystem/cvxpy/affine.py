"""Sparse matrices whose entries are affine in vectors that are known only at run time.

Their algebra runs once, in NumPy. It keeps track of which entries depend on which vectors, so
under `vmap` a matrix is batched only if one of its own inputs is.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy import sparse

_DENSE_SPEEDUP = 16  # how many products in a dense matmul cost as much as one that is gathered
_LARGEST_EXPANSION = 4_000_000  # the most coefficients that expanding a product may go through


@dataclasses.dataclass(frozen=True, eq=False)
class Input:
    """A vector whose value is given at run time."""

    size: int


@dataclasses.dataclass(frozen=True, eq=False)
class _Product(Input):
    """The entries of `left @ right`, or with `pairs` the products of those pairs of entries."""

    left: "Matrix"
    right: "Matrix"
    pairs: tuple[np.ndarray, np.ndarray] | None


@dataclasses.dataclass(frozen=True, eq=False)
class Matrix:
    """Entries at distinct positions, row by row, equal to `constant + Σ terms[v] @ v`.

    A vector is a matrix of one column.
    """

    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray
    constant: np.ndarray
    terms: dict[Input, sparse.csr_array]

    @classmethod
    def of(cls, matrix: sparse.sparray) -> Self:
        stored = sparse.csr_array(matrix, dtype=float, copy=True)
        stored.sum_duplicates()
        stored.eliminate_zeros()
        entries = stored.tocoo()
        rows, columns = (index.astype(np.int64) for index in entries.coords)
        return cls(stored.shape, rows, columns, entries.data, {})

    @classmethod
    def vector(cls, source: Input) -> Self:
        n = source.size
        terms = {source: sparse.eye_array(n, format="csr")} if n else {}
        return cls((n, 1), np.arange(n), np.zeros(n, int), np.zeros(n), terms)

    @property
    def size(self) -> int:
        """The number of stored entries."""
        return self.rows.size

    @property
    def varies(self) -> np.ndarray:
        """Which entries depend on an input."""
        return self._coefficient_counts() > 0

    @property
    def is_diagonal(self) -> bool:
        return bool((self.rows == self.columns).all())

    def diagonal(self) -> "Matrix":
        """That of a diagonal matrix, as a vector."""
        return self.moved((self.shape[0], 1), self.rows, np.zeros_like(self.rows))

    def constant_part(self) -> sparse.csr_array:
        return sparse.csr_array((self.constant, (self.rows, self.columns)), self.shape)

    def moved(
        self,
        shape: tuple[int, int],
        rows: np.ndarray,
        columns: np.ndarray,
        entries: np.ndarray | None = None,
        weights: ArrayLike = 1.0,
    ) -> "Matrix":
        """A matrix that sums `weights` times these `entries`, by default all, at new positions."""
        entries = np.arange(self.size) if entries is None else entries
        width = max(shape[1], 1)
        places, targets = np.unique(rows.astype(np.int64) * width + columns, return_inverse=True)
        weights = np.broadcast_to(weights, entries.shape)
        mix = sparse.csr_array((weights, (targets, entries)), (places.size, self.size))
        terms = {source: (mix @ term).sorted_indices() for source, term in self.terms.items()}
        summed = Matrix(shape, places // width, places % width, mix @ self.constant, terms)
        return summed._only(summed.varies | (summed.constant != 0))

    def take(self, rows: np.ndarray | None = None, columns: np.ndarray | None = None) -> "Matrix":
        """The submatrix of these rows and columns, by default all."""
        matrix = self if rows is None else selection(rows, self.shape[0]) @ self
        return matrix if columns is None else matrix @ selection(columns, self.shape[1]).T

    @property
    def T(self) -> "Matrix":
        return self.moved((self.shape[1], self.shape[0]), self.columns, self.rows)

    def __rmul__(self, factor: float) -> "Matrix":
        terms = {source: factor * term for source, term in self.terms.items()}
        return dataclasses.replace(self, constant=factor * self.constant, terms=terms)

    def __neg__(self) -> "Matrix":
        return -1.0 * self

    def __add__(self, other: "Matrix") -> "Matrix":
        both = self, other
        terms = {
            source: sparse.vstack(
                [m.terms.get(source, sparse.csr_array((m.size, source.size))) for m in both], "csr"
            )
            for source in self.terms | other.terms
        }
        rows, columns = np.r_[self.rows, other.rows], np.r_[self.columns, other.columns]
        stacked = Matrix(self.shape, rows, columns, np.r_[self.constant, other.constant], terms)
        return stacked.moved(self.shape, rows, columns)

    def __sub__(self, other: "Matrix") -> "Matrix":
        return self + -other

    def __matmul__(self, other: "Matrix") -> "Matrix":
        left_fixed, left = self._only(~self.varies), self._only(self.varies)
        right_fixed, right = other._only(~other.varies), other._only(other.varies)
        total = Matrix.of(left_fixed.constant_part() @ right_fixed.constant_part())
        for a, b in (left_fixed, right), (left, right_fixed), (left, right):
            if count := _count_pairs(a, b):
                total += _expand(a, b, count) or _defer(a, b, count)
        return total

    def _only(self, keep: np.ndarray) -> "Matrix":
        terms = {source: term[keep] for source, term in self.terms.items()}
        terms = {source: term for source, term in terms.items() if term.nnz}
        return Matrix(self.shape, self.rows[keep], self.columns[keep], self.constant[keep], terms)

    def _coefficient_counts(self) -> np.ndarray:
        return sum((np.diff(term.indptr) for term in self.terms.values()), np.zeros(self.size, int))


def selection(indices: np.ndarray, size: int, weights: ArrayLike = 1.0) -> Matrix:
    """The matrix that takes a vector v of this size to `weights * v[indices]`."""
    places = np.arange(indices.size), indices
    return Matrix.of(
        sparse.coo_array((np.broadcast_to(weights, indices.shape), places), (indices.size, size))
    )


def _count_pairs(left: Matrix, right: Matrix) -> int:
    return int(np.bincount(right.rows, minlength=right.shape[0])[left.columns].sum())


def _pairs(left: Matrix, right: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """The entries of each factor that meet in the product."""
    starts = np.searchsorted(right.rows, np.arange(right.shape[0] + 1))
    counts = np.diff(starts)[left.columns]
    first = np.repeat(np.arange(left.size), counts)
    return first, np.arange(first.size) + (starts[left.columns] - counts.cumsum() + counts)[first]


def _expand(left: Matrix, right: Matrix, count: int) -> Matrix | None:
    """A product with a constant, as an affine matrix, unless it is cheaper left as a product."""
    if left.terms and right.terms:
        return None
    varying = left if left.terms else right
    coefficients = int(varying._coefficient_counts().sum())
    if count > varying.size and count * coefficients > _LARGEST_EXPANSION * varying.size:
        return None
    i, j = _pairs(left, right)
    entries, weights = (i, right.constant[j]) if left.terms else (j, left.constant[i])
    shape = left.shape[0], right.shape[1]
    product = varying.moved(shape, left.rows[i], right.columns[j], entries, weights)
    unexpanded = coefficients + left.size + right.size + product.size
    return product if product._coefficient_counts().sum() <= 4 * unexpanded else None


def _defer(left: Matrix, right: Matrix, count: int) -> Matrix:
    """A product that is computed at run time, as an input of its own."""
    shape = left.shape[0], right.shape[1]
    rows, columns = np.unique(left.rows), np.unique(right.columns)
    inner = np.intersect1d(left.columns, right.rows)
    if rows.size * inner.size * columns.size > _DENSE_SPEEDUP * count:
        i, j = _pairs(left, right)
        products = Matrix.vector(_Product(count, left, right, (i, j)))
        return products.moved(shape, left.rows[i], right.columns[j])
    left, right = left.take(rows, inner), right.take(inner, columns)
    a, b = (
        sparse.csr_array((np.ones(m.size, bool), (m.rows, m.columns)), m.shape)
        for m in (left, right)
    )
    i, j = (a @ b).tocoo().coords
    block = Matrix.vector(_Product(rows.size * columns.size, left, right, None))
    return block.moved(shape, rows[i], columns[j], i.astype(np.int64) * columns.size + j)


class Evaluator:
    """Computes matrices in JAX from the `values` of their inputs.

    Inputs listed in `unbounded` may hold infinities, so they are never multiplied by a zero.
    """

    def __init__(self, values: dict[Input, Array], unbounded: set[Input], dtype: np.dtype) -> None:
        self.values, self.unbounded, self.dtype = values, unbounded, dtype

    def entries(self, matrix: Matrix) -> Array:
        return self._combine(matrix.constant, matrix.terms)

    def dense(self, matrix: Matrix) -> Array:
        places = matrix.rows * matrix.shape[1] + matrix.columns
        spread = selection(places, matrix.shape[0] * matrix.shape[1]).constant_part().T.tocsr()
        terms = {source: spread @ term for source, term in matrix.terms.items()}
        return self._combine(spread @ matrix.constant, terms).reshape(matrix.shape)

    def vector(self, matrix: Matrix) -> Array:
        return self.dense(matrix).reshape(-1)

    def _combine(self, constant: np.ndarray, terms: dict[Input, sparse.csr_array]) -> Array:
        total = jnp.asarray(constant, self.dtype)
        for source, term in terms.items():
            total += self._multiply(term, self._value(source), source not in self.unbounded)
        return total

    def _value(self, source: Input) -> Array:
        if isinstance(source, _Product) and source not in self.values:
            left, right = source.left, source.right
            if source.pairs is None:
                value = jnp.matmul(self.dense(left), self.dense(right), precision="highest")
            else:
                value = self.entries(left)[source.pairs[0]] * self.entries(right)[source.pairs[1]]
            self.values[source] = value.reshape(-1)
        return self.values[source]

    def _multiply(self, matrix: sparse.csr_array, vector: Array, finite: bool) -> Array:
        """A constant sparse matrix times a vector, avoiding XLA's slow scatter where it can."""
        height, counts = matrix.shape[0], np.diff(matrix.indptr)
        width, weights = int(counts.max()), matrix.data.astype(self.dtype)
        first, last = int(matrix.indices.min()), int(matrix.indices.max()) + 1
        vector, columns = vector[first:last], matrix.indices - first
        rows = np.repeat(np.arange(height), counts)
        if width == 1 and np.array_equal(rows - rows[0], columns) and rows.size == vector.size:
            return jnp.pad(weights * vector, (rows[0], height - 1 - rows[-1]))
        if finite and height * vector.size <= _DENSE_SPEEDUP * max(matrix.nnz, height):
            block = matrix[:, first:last].toarray().astype(self.dtype)
            return jnp.matmul(block, vector, precision="highest")
        if height * width > 4 * (height + matrix.nnz):
            products = weights * vector[columns]
            return jax.ops.segment_sum(products, rows, height, indices_are_sorted=True)
        # Rows are padded to one length, with entries that read an appended zero.
        padded_columns = np.full((width, height), vector.size)
        padded_weights = np.zeros((width, height), self.dtype)
        places = np.arange(matrix.nnz) - matrix.indptr[rows], rows
        padded_columns[places], padded_weights[places] = columns, weights
        return (jnp.pad(vector, (0, 1))[padded_columns] * padded_weights).sum(0)
