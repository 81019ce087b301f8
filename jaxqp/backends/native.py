"""The back ends whose work is done by the compiled CPU kernels: lanes, rows and sparse.

They differ only in C++, which lays out a group's matrices and their factor as it likes. Here both
are opaque arrays of shape (length, B), except that the matrices begin with the diagonal of P.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp.backends import base
from jaxqp.backends.base import Patterns, Stored
from jaxqp.backends.sparse.analysis import Structure
from jaxqp.kernels import calls


@dataclasses.dataclass(frozen=True, eq=False)
class NativeMatrices(base.Factorable):
    """P and C of a group.

    Attributes:
        backend: What the names of the kernels begin with.
        indices: The arrays of a sparse analysis, which every kernel is given first.
    """

    backend: str
    n: int
    m: int
    lengths: calls.Lengths
    factor_flops: int
    solve_flops: int
    indices: tuple[Array, ...]
    values: Array

    @classmethod
    def dense(
        cls, backend: str, stored: Stored, patterns: Patterns | None, like: jax.ShapeDtypeStruct
    ) -> Self:
        """From dense matrices, or from the stored values of sparse ones with these `patterns`."""
        if patterns is None:
            m, n = stored.A.shape[1] + stored.G.shape[1], stored.G.shape[2]
            places = np.zeros(0, np.int32)
        else:
            (m, n), of_P, of_C = patterns.C.shape, patterns.P, patterns.C
            pairs = np.c_[of_P.rows, of_P.columns], np.c_[of_C.rows + n, of_C.columns]
            places = np.concatenate(pairs, dtype=np.int32).reshape(-1)
        lengths = calls.measure(backend, like.dtype.itemsize, n, m)
        flops = base.dense_factor_flops(n, m), base.dense_solve_flops(n, m)
        values = _pack(backend, n, m, lengths, [places], stored, patterns is not None, like)
        return cls(backend, n, m, lengths, *flops, (), values)

    @classmethod
    def sparse(cls, structure: Structure, stored: Stored, like: jax.ShapeDtypeStruct) -> Self:
        """From stored values, in the order of the patterns that were analysed."""
        n, m, lengths = structure.n, structure.m, structure.lengths
        values = _pack(
            "sparse", n, m, lengths, [structure.starts, structure.slots], stored, True, like
        )
        return cls.from_packed(structure, values)

    @classmethod
    def from_packed(cls, structure: Structure, values: Array) -> Self:
        """From the `values` of other sparse matrices with this structure."""
        flops = structure.factor_flops, structure.solve_flops
        indices = structure.starts, structure.columns, structure.plan
        return cls("sparse", structure.n, structure.m, structure.lengths, *flops, indices, values)

    def diagonal(self) -> Array:
        return self.values[: self.n]

    def norms(self, column_scale: Array, row_scale: Array) -> tuple[Array, Array, Array]:
        n, m = self.n, self.m
        of_P, of_C, of_rows = self._call("norms", self._pair(column_scale, row_scale), (n, n, m))
        return of_P, of_C, of_rows

    def scaled(self, column_scale: Array, row_scale: Array, cost_scale: Array) -> Self:
        operands = *self._pair(column_scale, row_scale), self._vector(cost_scale, 1)
        (values,) = self._call("scale", operands, (self.lengths.values,), in_place=True)
        return dataclasses.replace(self, values=values)

    def multiply(self, x: Array, z: Array) -> tuple[Array, Array, Array]:
        Px, Cx, Ctz = self._call("multiply", self._pair(x, z), (self.n, self.m, self.n))
        return Px, Cx, Ctz

    def magnitudes(self, x: Array, z: Array) -> tuple[Array, Array, Array]:
        Px, Cx, Ctz = self._call("magnitudes", self._pair(x, z), (self.n, self.m, self.n))
        return Px, Cx, Ctz

    def factor(self, diagonal: Array, weights: Array) -> tuple[Array, Array]:
        lengths = self.lengths
        operands = self._pair(diagonal, weights)
        factor, sound = self._call("factor", operands, (lengths.factor, 1), lengths.factor_scratch)
        return factor, sound > 0

    def solve(self, factor: Array, rx: Array, rz: Array) -> tuple[Array, Array]:
        expected = (self.lengths.factor, self.values.shape[1]), self.values.dtype
        if (factor.shape, factor.dtype) != expected:
            raise ValueError(f"the factor {jax.typeof(factor)} is not one of these matrices")
        dx, dz = self._call("solve", (factor, *self._pair(rx, rz)), (self.n, self.m))
        return dx, dz

    @property
    def is_compiled(self) -> bool:
        return True

    @property
    def stored_length(self) -> int:
        return self.lengths.factor

    def store(self, factor: Array) -> Array:
        return factor

    def restore(self, stored: Array) -> Array:
        return stored

    @property
    def copies_submatrices(self) -> bool:
        return self.backend == "rows"

    def submatrix(self, places: Array) -> Self:
        size = len(places)
        lengths = calls.measure(self.backend, self.values.dtype.itemsize, size, 0)
        like = jax.ShapeDtypeStruct((1,), self.values.dtype)
        operands = self.values, places.astype(jnp.int32)[:, None]
        sizes = self.n, self.m, size
        (values,) = calls.call("rows_submatrix", sizes, (), operands, (lengths.values,), like)
        return dataclasses.replace(self, n=size, m=0, lengths=lengths, values=values)

    def _call(
        self,
        kernel: str,
        operands: Sequence[Array],
        lengths: Sequence[int],
        scratch: int | None = None,
        in_place: bool = False,
    ) -> list[Array]:
        return calls.call(
            f"{self.backend}_{kernel}",
            (self.n, self.m),
            self.indices,
            (self.values, *operands),
            (*lengths, self.lengths.scratch if scratch is None else scratch),
            jax.ShapeDtypeStruct(self.values.shape[1:], self.values.dtype),
            in_place,
        )[:-1]

    def _pair(self, x: Array, z: Array) -> tuple[Array, Array]:
        return self._vector(x, self.n), self._vector(z, self.m)

    def _vector(self, vector: Array, length: int) -> Array:
        """Gives a vector the exact shape and type that the kernels take on trust."""
        shape, dtype = (length, self.values.shape[1]), self.values.dtype
        exact = (vector.shape, vector.dtype) == (shape, dtype)
        return vector if exact else jnp.broadcast_to(vector, shape).astype(dtype)


def _pack(
    backend: str,
    n: int,
    m: int,
    lengths: calls.Lengths,
    indices: Sequence[Array | np.ndarray],
    stored: Stored,
    sparse: bool,
    like: jax.ShapeDtypeStruct,
) -> Array:
    dtype = stored.G.dtype
    blocks = [np.zeros((1, 0), dtype) if block is None else block for block in stored]
    if any(block.size and block.dtype != dtype for block in blocks):
        raise TypeError("P, A and G must have one type")
    # As `Given` in kernels/src/dense.h.
    sizes = n, m, dtype.itemsize, int(sparse), *(math.prod(block.shape[1:]) for block in blocks)
    results = lengths.values, lengths.scratch
    return calls.call(f"{backend}_pack", sizes, (*indices, *blocks), (), results, like)[0]
