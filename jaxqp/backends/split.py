"""A back end that multiplies by the true P and factors with its diagonal alone.

Its factor is the constraint preconditioner, so `solve` is only approximate. `kkt.iterative`
makes an accurate solve of it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxqp.backends import schur
from jaxqp.backends.base import Factor, Matrices, Patterns, Plain, Stored
from jaxqp.backends.dense import densify, stack_rows
from jaxqp.backends.hessians import ImplicitHessian, StoredHessian
from jaxqp.backends.low_rank.matrices import LowRankMatrices
from jaxqp.backends.native import NativeMatrices
from jaxqp.backends.routes import Backend, Route, check_dense_limit, choose_route, why_no_kernels
from jaxqp.backends.sparse.analysis import Structure, analyse
from jaxqp.backends.sparse.columns import Columns, find_columns, update_diagonal
from jaxqp.data.gram import LowRankCost
from jaxqp.data.operator import ImplicitMatrix
from jaxqp.data.sparse import Pattern
from jaxqp.internals import Target
from jaxqp.linalg.pieces import glue

_TALL = 2  # rows for each variable, past which dense constraints are condensed onto the variables


class SplitStructure(NamedTuple):
    """The analysis of sparse P by itself, and that of the constraints with a diagonal P."""

    cost: Structure
    constraints: Structure
    columns: Columns


def analyse_constraints(C: Pattern) -> Structure:
    """The analysis of the constraint preconditioner."""
    return analyse(Pattern((C.shape[1], C.shape[1]), [], []), C, schur=True)


def analyse_apart(P: Pattern, C: Pattern) -> SplitStructure:
    no_rows = Pattern((0, P.shape[0]), [], [])
    constraints = analyse_constraints(C)
    return SplitStructure(analyse(P, no_rows), constraints, find_columns(constraints))


class SplitFactor(NamedTuple):
    """The factor of the constraints' back end, and the two diagonals that it was made with."""

    stored: Factor
    leading: Array
    weights: Array


@dataclasses.dataclass(frozen=True)
class SplitMatrices(Plain):
    """P, and a back end that holds C with a P of zero.

    Attributes:
        rescalable_rows: Those with a column in the factor of a Schur complement.
        rescale: The diagonal update of that factor, in the form in which the back end stores it.
    """

    hessian: StoredHessian | ImplicitHessian
    constraints: Matrices
    rescalable_rows: Array | bool = False
    rescale: Callable[[Factor, Array], Factor] = lambda factor, growth: factor

    @property
    def factor_flops(self) -> int:
        return self.constraints.factor_flops

    @property
    def solve_flops(self) -> int:
        return self.constraints.solve_flops

    def diagonal(self) -> Array:
        return self.hessian.diagonal()

    def norms(self, column_scale: Array, row_scale: Array) -> tuple[Array, Array, Array]:
        _, columns, rows = self.constraints.norms(column_scale, row_scale)
        return self.hessian.norms(column_scale), columns, rows

    def scaled(self, column_scale: Array, row_scale: Array, cost_scale: Array) -> Self:
        constraints = self.constraints.scaled(column_scale, row_scale, cost_scale)
        hessian = self.hessian.scaled(column_scale, cost_scale)
        return dataclasses.replace(self, hessian=hessian, constraints=constraints)

    def multiply(self, x: Array, z: Array) -> tuple[Array, Array, Array]:
        _, Cx, Ctz = self.constraints.multiply(x, z)
        return self.hessian.multiply(x), Cx, Ctz

    def magnitudes(self, x: Array, z: Array) -> tuple[Array, Array, Array]:
        _, Cx, Ctz = self.constraints.magnitudes(x, z)
        return self.hessian.magnitudes(x), Cx, Ctz

    @property
    def stores_P(self) -> bool:
        return isinstance(self.hessian, StoredHessian)

    def is_convex(self, shift: Array, weights: Array | None = None) -> Array:
        return self.hessian.is_convex(shift)

    def is_well_formed(self) -> Array | bool:
        return self.hessian.is_well_formed()

    def leading_block(self, diagonal: Array) -> Array:
        """What stands in for P + diag(diagonal) in the factor."""
        return jnp.abs(self.diagonal()) + diagonal

    def factor(self, diagonal: Array, weights: Array) -> tuple[SplitFactor, Array]:
        leading = self.leading_block(diagonal)
        factor, ok = self.constraints.factor(leading, weights)
        return SplitFactor(factor, leading, weights), ok

    def solve(self, factor: SplitFactor, rx: Array, rz: Array) -> tuple[Array, Array]:
        return self.constraints.solve(factor.stored, rx, rz)

    def update_diagonal(self, factor: SplitFactor, growth: Array) -> SplitFactor:
        """See `schur.update_diagonal`. The result keeps the diagonals of `factor`."""
        return factor._replace(stored=self.rescale(factor.stored, growth))


def split_apart(whole: Matrices, C: Pattern) -> SplitMatrices | None:
    """The same matrices with P apart, or None unless the sparse kernels hold them."""
    if not (isinstance(whole, NativeMatrices) and whole.backend == "sparse"):
        return None
    structure, diagonal = analyse_constraints(C), whole.diagonal()
    # Both list the diagonal of P first and the entries of C last, in the same order.
    entries = whole.values[len(whole.values) - len(structure.columns) :]
    rows = NativeMatrices.from_packed(structure, glue(jnp.zeros_like(diagonal), entries))
    no_z = jnp.zeros((whole.m, diagonal.shape[1]), diagonal.dtype)
    return SplitMatrices(ImplicitHessian(lambda x: whole.multiply(x, no_z)[0], diagonal), rows)


@dataclasses.dataclass(frozen=True)
class SplitRoute(Route):
    """A route that packs P apart from the constraints."""

    def form(self, stored: Stored) -> Stored:
        """P is only multiplied by, so it is never formed."""
        return stored

    def pack(
        self,
        stored: Stored,
        patterns: Patterns | None,
        structure: SplitStructure | None,
        members: int,
    ) -> Matrices:
        like = jax.ShapeDtypeStruct((members,), self.dtype)
        if structure is not None and self.backend is Backend.SPARSE:
            rows = NativeMatrices.sparse(structure.constraints, stored._replace(P=None), like)
            hessian = self._pack_hessian(stored, structure.cost, rows, members)
            rescale = functools.partial(update_diagonal, structure.columns)
            return SplitMatrices(hessian, rows, structure.columns.late, rescale)
        stored = densify(stored, patterns)
        if stored.A.shape[1] + stored.G.shape[1] > _TALL * stored.G.shape[2]:
            tall = super().pack(stored._replace(P=None), None, None, members)
            return SplitMatrices(self._pack_hessian(stored, None, tall, members), tall)
        wide = schur.SchurMatrices(stack_rows(stored, like), self.on_cpu)
        hessian = self._pack_hessian(stored, None, wide, members)
        return SplitMatrices(hessian, wide, True, schur.update_diagonal)

    def _pack_hessian(
        self, stored: Stored, structure: Structure | None, constraints: Matrices, members: int
    ) -> StoredHessian | ImplicitHessian:
        if isinstance(stored.P, ImplicitMatrix):
            return ImplicitHessian.pack(stored.P, members)
        if stored.P is None:
            return ImplicitHessian(jnp.zeros_like, constraints.diagonal())
        if isinstance(stored.P, LowRankCost):
            like, no_rows = jax.ShapeDtypeStruct((members,), self.dtype), stored.P.F[:, :0]
            alone, compiled = Stored(stored.P, no_rows, no_rows), self.native and self.group == 1
            return StoredHessian(LowRankMatrices.pack(alone, like, compiled, self.on_cpu))
        no_rows = np.zeros((1, 0, *stored.P.shape[2:]), stored.P.dtype)
        alone = Stored(stored.P, no_rows, no_rows)
        return StoredHessian(super().pack(alone, None, structure, members))


def choose_split_route(
    target: Target,
    batch: int,
    n: int,
    m: int,
    dtype: DTypeLike,
    patterns: Patterns | None,
    structure: object,
) -> Route:
    """As `choose_route`, but sparse matrices stay sparse wherever the kernels can run."""
    if target is Target.THIS_CPU and isinstance(structure, SplitStructure):
        return SplitRoute(Backend.SPARSE, 1, np.dtype(dtype))
    if patterns is not None:
        why = f"{why_no_kernels(target)}, and this method does not factor by stages"
        check_dense_limit(n, m, why)
    return SplitRoute(**vars(choose_route(target, batch, n, m, dtype)))
