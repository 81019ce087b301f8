"""The values of sparse P and C for a chunk of problems, and the operations the solver needs."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp

from jaxqp.backends.sparse.analysis import Structure
from jaxqp.kernels import library

Array = jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SparseMatrices:
    """B problems with one pattern. Vectors have shape (length, B); (length, 1) is broadcast.

    `P_diagonal` and `lower`, the strict lower triangle of K, have a leading axis of B, or of 1 when
    all the problems share them.
    """

    structure: Structure
    P_diagonal: Array
    lower: Array

    @classmethod
    def pack(cls, structure: Structure, P_values: Array, C_values: Array) -> Self:
        """Sum repeats and symmetrize P. Values are (B or 1, stored entries), as in the patterns."""
        n = structure.n
        (batch,) = jnp.broadcast_shapes(P_values.shape[:1], C_values.shape[:1])
        P_values = jnp.where(structure.P_slots[None] < n, P_values, P_values / 2)
        packed = jnp.zeros((batch, n + structure.columns.size), P_values.dtype)
        for slots, values in ((structure.P_slots, P_values), (structure.C_slots, C_values)):
            packed = packed.at[:, slots].add(
                values, mode="promise_in_bounds", wrap_negative_indices=False
            )
        return cls(structure, packed[:, :n], packed[:, n:])

    @property
    def factor_flops(self) -> int:
        return self.structure.factor_flops

    @property
    def solve_flops(self) -> int:
        return self.structure.solve_flops

    def diagonal(self) -> Array:
        """The diagonal of P, (n, B), or (n, 1) if the values are shared."""
        return self.P_diagonal.T

    def norms(self, column_scale: Array, row_scale: Array) -> tuple[Array, Array, Array]:
        """The largest magnitude in each column of DPD, each column of ECD and each row of ECD."""
        d, e = self._vectors(column_scale, row_scale)
        results = (self._buffer(*d.shape), self._buffer(*d.shape), self._buffer(*e.shape))
        return tuple(library.call("sparse_norms", results, *self._operands(), d, e))

    def scaled(self, column_scale: Array, row_scale: Array, cost_scale: Array) -> Self:
        """The matrices cost_scale · DPD and ECD."""
        d, e = self._vectors(column_scale, row_scale, cost_scale.shape[1])
        batch = d.shape[1]
        cost = self._vector(cost_scale, 1, batch)
        results = (self._buffer(batch, self.structure.n), self._buffer(batch, self.lower.shape[1]))
        values = library.call("sparse_scale", results, *self._operands(), d, e, cost)
        return type(self)(self.structure, *values)

    def multiply(self, x: Array, z: Array) -> tuple[Array, Array, Array]:
        """Px, Cx and Cᵀz."""
        x, z = self._vectors(x, z)
        results = (self._buffer(*x.shape), self._buffer(*z.shape), self._buffer(*x.shape))
        return tuple(library.call("sparse_multiply", results, *self._operands(), x, z))

    def factor(self, diagonal: Array, weights: Array) -> tuple[Array, Array]:
        """LDLᵀ of K = [[P + diag(diagonal), Cᵀ], [C, -diag(1 / weights)]], and a (1, B) flag.

        A weight of zero removes its row. The flag is False where a pivot had the wrong sign or was
        not finite; such a pivot is replaced, so the factor is that of a nearby matrix.
        """
        vectors = self._vectors(diagonal, weights)
        batch = vectors[0].shape[1]
        results = (
            self._buffer(batch, self.structure.factor_size),
            self._buffer(1, self.structure.factor_scratch),
            jax.ShapeDtypeStruct((1, batch), jnp.bool_),
        )
        operands = (*self._operands(), self.structure.plan, *vectors)
        factor, _, ok = library.call("sparse_factor", results, *operands)
        return factor, ok

    def solve(self, factor: Array, rx: Array, rz: Array) -> tuple[Array, Array]:
        """(dx, dz) with K [dx; dz] = [rx; rz]. A factor with a leading axis of 1 is shared."""
        expected = (self.structure.factor_size,), self.lower.dtype
        if (factor.shape[1:], factor.dtype) != expected:
            raise ValueError(f"the factor {jax.typeof(factor)} is not one of these matrices")
        rx, rz = self._vectors(rx, rz, factor.shape[0])
        scratch = self._buffer(1, self.structure.solve_scratch)
        results = (self._buffer(*rx.shape), self._buffer(*rz.shape), scratch)
        dx, dz, _ = library.call("sparse_solve", results, self.structure.plan, factor, rx, rz)
        return dx, dz

    def _operands(self) -> tuple[Array, ...]:
        return self.structure.starts, self.structure.columns, self.P_diagonal, self.lower

    def _buffer(self, *shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, self.lower.dtype)

    def _vectors(self, x: Array, z: Array, batch: int = 1) -> tuple[Array, Array]:
        (batch,) = jnp.broadcast_shapes((batch,), self.lower.shape[:1], x.shape[1:], z.shape[1:])
        return self._vector(x, self.structure.n, batch), self._vector(z, self.structure.m, batch)

    def _vector(self, vector: Array, length: int, batch: int) -> Array:
        """Give a vector the exact shape and type that the kernels take on trust."""
        return jnp.broadcast_to(vector, (length, batch)).astype(self.lower.dtype)
