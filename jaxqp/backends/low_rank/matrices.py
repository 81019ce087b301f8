"""P = diag(d) + FᵀF with a dense C, where F and C have few rows. Nothing is n × n.

A row of F acts in the KKT matrix as a row of C with weight 1 does. So let U be F above C, let W
hold the weights, and let D be the whole diagonal. With Z = D^(-1/2) Uᵀ W^(1/2), s = D^(1/2) dx and
dz = W^(1/2) y, the system is

    s + Z y = D^(-1/2) rx,        Zᵀ s - y = W^(1/2) rz.

The Woodbury formula would factor I + ZᵀZ. That fails when D spans many orders of magnitude, as it
does near the solution of an LP: the variables with a small D drown the others in the sum, and their
own step is a difference of large numbers. But these are also the equations of a least-squares
problem in the matrix [Z; I]. Householder QR with row and column pivoting solves those with an
error in each row that is small beside that row, however the rows are scaled (Powell and Reid, 1969;
Cox and Higham, 1998). It takes twice the arithmetic.
"""

import dataclasses
import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxqp.backends import base
from jaxqp.backends.base import Stored
from jaxqp.backends.low_rank.compiled import CompiledRows
from jaxqp.backends.low_rank.plain import PlainRows
from jaxqp.backends.low_rank.rows import Entries, Rows
from jaxqp.linalg.pieces import cut, glue
from jaxqp.linalg.reductions import dot, reduce


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class LowRankStructure:
    """Says that P is None or a `LowRankCost` whose F has k rows, and that A and G are dense."""

    k: int


def factor_flops(n: int, rows: int) -> int:
    """`rows` counts those of F and C."""
    return 2 * n * (rows + 1) ** 2


def solve_flops(n: int, rows: int) -> int:
    return 8 * n * rows + 2 * n


class LowRankFactor(NamedTuple):
    """The QR factors of [Z; I] in the layout of `Rows`, D^(-1/2), and W^(1/2) on the rows of C."""

    qr: Array
    inverse_roots: Array
    weight_roots: Array


class _Scales(NamedTuple):
    columns: Array
    rows: Array
    cost: Array


@dataclasses.dataclass(frozen=True)
class LowRankMatrices(base.Plain):
    """The matrices of a group. Scaling never copies the rows; it is applied to the vectors.

    Attributes:
        rows: The k rows of F above the m rows of C, as they were given.
        own, squares: d, and the diagonal of FᵀF, both scaled.
        scales: Those of the rows, or None if they are not scaled.
    """

    rows: Rows
    k: int
    m: int
    own: Array
    squares: Array
    scales: _Scales | None = None

    @classmethod
    def pack(cls, stored: Stored, like: jax.ShapeDtypeStruct, compiled: bool, on_cpu: bool) -> Self:
        """`like` has the working type, and as its shape (B,). The kernels take B = 1."""
        P, A, G = stored
        blocks = (A, G) if P is None else (P.F, A, G)
        k, m, n = 0 if P is None else P.F.shape[1], A.shape[1] + G.shape[1], G.shape[2]
        rows = CompiledRows.pack(blocks, like) if compiled else PlainRows.pack(blocks, like, on_cpu)
        own = squares = jnp.zeros((n, *like.shape), like.dtype)
        if P is not None:
            columns = P.diagonal.reshape(-1, 1) if len(P.diagonal) == 1 else P.diagonal.T
            own = jnp.broadcast_to(columns.astype(like.dtype), own.shape)
        if k:
            squares = rows.combine(
                range(k), jnp.ones((k, *like.shape), like.dtype), Entries.SQUARES
            )
        return cls(rows, k, m, own, squares)

    @property
    def is_compiled(self) -> bool:
        return isinstance(self.rows, CompiledRows)

    @property
    def factor_flops(self) -> int:
        return factor_flops(len(self.own), self.k + self.m)

    @property
    def solve_flops(self) -> int:
        return solve_flops(len(self.own), self.k + self.m)

    def diagonal(self) -> Array:
        return self.own + self.squares if self.k else self.own

    def is_well_formed(self) -> Array | bool:
        return True

    def is_convex(self, shift: Array, weights: Array | None = None) -> Array:
        """FᵀF is not asked to make up for a diagonal that is not positive."""
        return _all(self.own + shift > 0, shift)

    def norms(self, column_scale: Array, row_scale: Array) -> tuple[Array, Array, Array]:
        """The diagonal of P stands in for its columns, which would take n² products to search.

        No entry of a convex P exceeds the larger diagonal entry of its row and its column.
        """
        of_P = (jnp.abs(self.own) + self.squares) * column_scale**2
        if not self.m:
            return of_P, jnp.zeros_like(of_P), row_scale
        scales = self._on_columns(column_scale), self._on_rows(row_scale)
        return of_P, *self.rows.norms(self._of_C, *scales)

    def scaled(self, column_scale: Array, row_scale: Array, cost_scale: Array) -> Self:
        of_P = cost_scale * column_scale**2
        scales = _Scales(
            self._on_columns(column_scale), self._on_rows(row_scale), self._on_cost(cost_scale)
        )
        own, squares = self.own * of_P, self.squares * of_P
        return dataclasses.replace(self, own=own, squares=squares, scales=scales)

    def multiply(self, x: Array, z: Array) -> tuple[Array, Array, Array]:
        return self._products(self.own, x, z, Entries.PLAIN)

    def magnitudes(self, x: Array, z: Array) -> tuple[Array, Array, Array]:
        """|F|ᵀ|F| stands in for |FᵀF|, since that is what bounds the rounding of `multiply`."""
        return self._products(jnp.abs(self.own), x, z, Entries.MAGNITUDES)

    def factor(self, diagonal: Array, weights: Array) -> tuple[LowRankFactor, Array]:
        leading = self.own + diagonal
        inverse_roots, weight_roots = 1 / jnp.sqrt(leading), jnp.sqrt(weights)
        qr, sound = weights, _all(leading > 0, leading)
        if self.k + self.m:
            of_F = jnp.sqrt(self._on_cost(jnp.ones((self.k, leading.shape[1]), leading.dtype)))
            row_scale = glue(of_F, self._on_rows(weight_roots))
            qr, finite = self.rows.factor(self._on_columns(inverse_roots), row_scale)
            sound &= finite
        return LowRankFactor(qr, inverse_roots, weight_roots), sound

    def solve(self, factor: LowRankFactor, rx: Array, rz: Array) -> tuple[Array, Array]:
        qr, inverse_roots, weight_roots = factor
        if not self.k + self.m:
            return rx * inverse_roots**2, rz
        on_rows = glue(jnp.zeros((self.k, rx.shape[1]), rx.dtype), weight_roots * rz)
        s, y = self.rows.solve(qr, rx * inverse_roots, on_rows)
        return s * inverse_roots, weight_roots * cut(y, self.k)[1]

    @property
    def stored_length(self) -> int:
        return len(self.own) + self.m + (self.rows.factor_length if self.k + self.m else 0)

    def store(self, factor: LowRankFactor) -> Array:
        qr = self.rows.store(factor.qr) if self.k + self.m else factor.qr
        return glue(factor.inverse_roots, factor.weight_roots, qr)

    def restore(self, stored: Array) -> LowRankFactor:
        inverse_roots, weight_roots, qr = cut(stored, len(self.own), len(self.own) + self.m)
        qr = self.rows.restore(qr) if self.k + self.m else qr
        return LowRankFactor(qr, inverse_roots, weight_roots)

    def _products(
        self, own: Array, x: Array, z: Array, entries: Entries
    ) -> tuple[Array, Array, Array]:
        times = functools.partial(self.rows.times, x=self._on_columns(x), entries=entries)

        def combine(part: range, z: Array) -> Array:
            return self._on_columns(self.rows.combine(part, z, entries))

        Px = own * x
        if self.k:
            Px += combine(range(self.k), self._on_cost(times(range(self.k))))
        if not self.m:
            return Px, z, jnp.zeros_like(x)
        return Px, self._on_rows(times(self._of_C)), combine(self._of_C, self._on_rows(z))

    @property
    def _of_C(self) -> range:
        return range(self.k, self.k + self.m)

    def _on_columns(self, vector: Array) -> Array:
        return vector if self.scales is None else vector * self.scales.columns

    def _on_rows(self, vector: Array) -> Array:
        return vector if self.scales is None else vector * self.scales.rows

    def _on_cost(self, vector: Array) -> Array:
        return vector if self.scales is None else vector * self.scales.cost


def _all(flags: Array, like: Array) -> Array:
    """Whether all of a member's flags are set."""
    unset = (~flags).astype(like.dtype)
    return reduce(dot(unset, unset))[0] == 0
