"""A back end that multiplies by the true P and factors with its diagonal alone.

Its factor is the constraint preconditioner, so `solve` is only approximate. `kkt.sqmr` makes an
accurate solve of it.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxqp.backends.base import Matrices, Selection
from jaxqp.backends.costs import ImplicitCost, StoredCost
from jaxqp.backends.routes import Backend, Patterns, Route, choose_route, densify
from jaxqp.backends.schur import SchurMatrices
from jaxqp.backends.sparse.analysis import Structure, analyse
from jaxqp.backends.sparse.columns import Columns, find_columns, soften
from jaxqp.backends.sparse.matrices import SparseMatrices
from jaxqp.data.operator import ImplicitMatrix
from jaxqp.data.sparse import Pattern

_TALL = 2  # rows for each variable, past which dense constraints are condensed onto the variables


class SplitStructure(NamedTuple):
    """The analysis of sparse P by itself, and that of the constraints with a diagonal P."""

    cost: Structure
    constraints: Structure
    columns: Columns


def analyse_apart(P: Pattern, C: Pattern) -> SplitStructure:
    no_rows = Pattern((0, P.shape[0]), [], [])
    constraints = analyse(Pattern(P.shape, [], []), C, schur=True)
    return SplitStructure(analyse(P, no_rows), constraints, find_columns(constraints))


class SplitFactor(NamedTuple):
    """The factor of the constraints' back end, and the two diagonals that it was made with."""

    stored: Any
    leading: Array
    weights: Array


@dataclasses.dataclass(frozen=True)
class SplitMatrices:
    """P, and a back end that holds C with a P of zero."""

    cost: StoredCost | ImplicitCost
    constraints: Matrices
    columns: Columns | None = None

    @property
    def factor_flops(self) -> int:
        return self.constraints.factor_flops

    @property
    def solve_flops(self) -> int:
        return self.constraints.solve_flops

    def diagonal(self) -> Array:
        return self.cost.diagonal()

    def norms(self, column_scale: Array, row_scale: Array) -> tuple[Array, Array, Array]:
        _, columns, rows = self.constraints.norms(column_scale, row_scale)
        return self.cost.norms(column_scale), columns, rows

    def scaled(self, column_scale: Array, row_scale: Array, cost_scale: Array) -> Self:
        constraints = self.constraints.scaled(column_scale, row_scale, cost_scale)
        return type(self)(self.cost.scaled(column_scale, cost_scale), constraints, self.columns)

    def multiply(self, x: Array, z: Array) -> tuple[Array, Array, Array]:
        _, Cx, Ctz = self.constraints.multiply(x, z)
        return self.cost.multiply(x), Cx, Ctz

    def leading_block(self, diagonal: Array) -> Array:
        """What stands in for P + diag(diagonal) in the factor."""
        return jnp.abs(self.diagonal()) + diagonal

    def factor(self, diagonal: Array, weights: Array) -> tuple[SplitFactor, Array]:
        leading = self.leading_block(diagonal)
        factor, ok = self.constraints.factor(leading, weights)
        return SplitFactor(factor, leading, weights), ok

    def solve(self, factor: SplitFactor, rx: Array, rz: Array) -> tuple[Array, Array]:
        return self.constraints.solve(factor.stored, rx, rz)

    def softens(self) -> Array | bool:
        """The rows that `soften` can change: those with a column in a Schur complement's factor."""
        if self.columns is not None:
            return self.columns.late
        return isinstance(self.constraints, SchurMatrices)

    def soften(self, factor: SplitFactor, extra: Array) -> SplitFactor:
        """See `SchurMatrices.soften`. The result keeps the diagonals of `factor`."""
        if self.columns is not None:
            return factor._replace(stored=soften(self.columns, factor.stored, extra))
        if isinstance(self.constraints, SchurMatrices):
            return factor._replace(stored=self.constraints.soften(factor.stored, extra))
        return factor


@dataclasses.dataclass(frozen=True)
class SplitRoute(Route):
    """A route that packs P apart from the constraints."""

    def pack(self, blocks: tuple[Any, ...], patterns: Patterns | None, structure: Any) -> Matrices:
        P, A, G = blocks
        sparse = self.backend is Backend.SPARSE
        constraints: Matrices
        if sparse:
            values = jnp.concatenate([A.gather(), G.gather()], axis=1)
            nothing = jnp.zeros((len(values), 0), values.dtype)
            constraints = SparseMatrices.pack(structure.constraints, nothing, values)
        else:
            if patterns is not None:
                A, G = densify(A, patterns.A), densify(G, patterns.G)
                P = densify(P, patterns.P) if isinstance(P, Selection) else P
            C = jnp.concatenate([A.gather(), G.gather()], axis=1)
            tall = C.shape[1] > _TALL * C.shape[2]
            constraints = (
                super().pack((None, A, G), None, None) if tall else SchurMatrices(C, self.on_cpu)
            )

        cost: StoredCost | ImplicitCost
        if isinstance(P, ImplicitMatrix):
            cost = ImplicitCost.pack(P)
        elif P is None:
            cost = ImplicitCost(jnp.zeros_like, constraints.diagonal())
        elif sparse:
            cost = StoredCost(SparseMatrices.pack(structure.cost, P.gather(), nothing))
        else:
            no_rows = Selection(jnp.zeros((1, 0, C.shape[2]), C.dtype), jnp.zeros_like(P.members))
            cost = StoredCost(super().pack((P, no_rows, no_rows), None, None))
        return SplitMatrices(cost, constraints, structure.columns if sparse else None)


def choose_split_route(
    platform: str, batch: int, n: int, m: int, dtype: Any, sparse: bool, structure: Any
) -> Route:
    """As `choose_route`, but sparse matrices stay sparse wherever they can."""
    if platform == "cpu" and structure is not None:
        return SplitRoute(Backend.SPARSE, 1)
    return SplitRoute(**vars(choose_route(platform, batch, n, m, dtype, sparse, None)))
