"""The rows of one problem, worked on by the kernels in kernels/src/low_rank."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxqp.backends.low_rank.rows import Entries
from jaxqp.kernels import calls


@dataclasses.dataclass(frozen=True)
class CompiledRows:
    """`Rows` whose `values` are the r rows, one after another, as an array of shape (r · n, 1)."""

    values: Array
    r: int
    n: int

    @classmethod
    def pack(cls, blocks: Sequence[Array], like: jax.ShapeDtypeStruct) -> Self:
        if like.shape != (1,):
            raise ValueError(f"the low-rank kernels take one problem at a time, not {like.shape}")
        flat = [block.reshape(-1, 1).astype(like.dtype) for block in blocks if block.size]
        values = jnp.concatenate(flat) if flat else jnp.zeros((0, 1), like.dtype)
        return cls(values, sum(block.shape[1] for block in blocks), blocks[0].shape[2])

    def times(self, part: range, x: Array, entries: Entries) -> Array:
        operands = self.values, self._vector(x, self.n)
        return self._call(f"times_{entries.value}", part, operands, len(part))[0]

    def combine(self, part: range, z: Array, entries: Entries) -> Array:
        operands = self.values, self._vector(z, len(part))
        return self._call(f"combine_{entries.value}", part, operands, self.n)[0]

    def norms(self, part: range, column_scale: Array, row_scale: Array) -> tuple[Array, Array]:
        scales = self._vector(column_scale, self.n), self._vector(row_scale, len(part))
        columns, rows = self._call("norms", part, (self.values, *scales), self.n, len(part))
        return columns, rows

    def factor(self, column_scale: Array, row_scale: Array) -> tuple[Array, Array]:
        operands = self.values, self._vector(column_scale, self.n), self._vector(row_scale, self.r)
        lengths = self.factor_length, 1, self._lengths.factor_scratch
        qr, finite, _ = self._call("factor", range(self.r), operands, *lengths)
        return qr, finite > 0

    def solve(self, qr: Array, b: Array, c: Array) -> tuple[Array, Array]:
        if (qr.shape, qr.dtype) != ((self.factor_length, 1), self.values.dtype):
            raise ValueError(f"the factor {jax.typeof(qr)} is not one of these matrices")
        operands = qr, self._vector(b, self.n), self._vector(c, self.r)
        lengths = self.n, self.r, self._lengths.scratch
        s, y, _ = self._call("solve", range(self.r), operands, *lengths)
        return s, y

    @property
    def factor_length(self) -> int:
        return self._lengths.factor

    def store(self, qr: Array) -> Array:
        return qr

    def restore(self, stored: Array) -> Array:
        return stored

    @property
    def _lengths(self) -> calls.Lengths:
        return calls.measure("low_rank", self.values.dtype.itemsize, self.n, self.r)

    def _call(
        self, kernel: str, part: range, operands: Sequence[Array], *lengths: int
    ) -> list[Array]:
        like = jax.ShapeDtypeStruct((1,), self.values.dtype)
        sizes = self.n, len(part), part.start
        return calls.call(f"low_rank_{kernel}", sizes, (), operands, lengths, like)

    def _vector(self, vector: Array, length: int) -> Array:
        """Gives a vector the exact shape and type that the kernels take on trust."""
        return jnp.broadcast_to(vector, (length, 1)).astype(self.values.dtype)
