"""Small dense matrices on the CPU: one problem in each lane of a SIMD register."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp.backends import base
from jaxqp.backends.base import Selection
from jaxqp.backends.dense import CondensedFactor
from jaxqp.kernels.library import call, like

_STRIP = 4  # `kStrip` in lanes/table.h, which describes the layout


def registers(n: int, m: int) -> int:
    """How many numbers one problem's P and C take in this layout."""
    return _triangle(n) + -(-m // _STRIP) * _STRIP * n


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LaneMatrices:
    """`values` is (groups, registers, lanes); `extents` marks where strips of rows are nonzero."""

    values: Array
    extents: Array
    n: int = dataclasses.field(metadata={"static": True})
    m: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def pack(cls, P: Selection | None, A: Selection, G: Selection, lanes: int) -> Self:
        """Copy a chunk's matrices straight out of the whole batch."""
        n, m = G.stack.shape[2], A.stack.shape[1] + G.stack.shape[1]
        dtype, groups = G.stack.dtype, len(G.members) // lanes
        if P is None:
            P = Selection(jnp.zeros((1, 0, n), dtype), G.members)
        results = (
            jax.ShapeDtypeStruct((groups, registers(n, m), lanes), dtype),
            jax.ShapeDtypeStruct((groups, -(-m // _STRIP), 2), jnp.int32),
        )
        members = jnp.stack([P.members, A.members, G.members]).astype(jnp.int32)
        values, extents = call("lanes_pack", results, P.stack, A.stack, G.stack, members)
        return cls(values, extents, n, m)

    @property
    def factor_flops(self) -> int:
        return base.dense_factor_flops(self.n, self.m)

    @property
    def solve_flops(self) -> int:
        return base.dense_solve_flops(self.n, self.m)

    def diagonal(self) -> Array:
        places = np.cumsum(np.arange(1, self.n + 1), dtype=np.int32) - 1
        entries = self.values.at[:, places].get(mode="promise_in_bounds")
        return entries.swapaxes(0, 1).reshape(self.n, -1)

    def norms(self, column_scale: Array, row_scale: Array) -> tuple[Array, Array, Array]:
        results = like(column_scale, column_scale, row_scale)
        operands = (self.values, self.extents, column_scale, row_scale)
        return tuple(call("lanes_norms", results, *operands))

    def scaled(self, column_scale: Array, row_scale: Array, cost_scale: Array) -> Self:
        operands = (self.values, self.extents, column_scale, row_scale, cost_scale)
        (values,) = call("lanes_scale", like(self.values), *operands, in_place=True)
        return dataclasses.replace(self, values=values)

    def multiply(self, x: Array, z: Array) -> tuple[Array, Array, Array]:
        return tuple(call("lanes_multiply", like(x, z, x), self.values, self.extents, x, z))

    def factor(self, diagonal: Array, weights: Array) -> tuple[CondensedFactor, Array]:
        groups, _, lanes = self.values.shape
        results = (
            jax.ShapeDtypeStruct((groups, _triangle(self.n), lanes), self.values.dtype),
            jax.ShapeDtypeStruct((1, groups * lanes), jnp.bool_),
        )
        operands = (self.values, self.extents, diagonal, weights)
        triangle, ok = call(
            "lanes_factor", results, *operands, boost=base.pivot_boost(weights.dtype)
        )
        return CondensedFactor(triangle, weights), ok

    def solve(self, factor: CondensedFactor, rx: Array, rz: Array) -> tuple[Array, Array]:
        return tuple(call("lanes_solve", like(rx, rz), self.values, self.extents, *factor, rx, rz))


def _triangle(n: int) -> int:
    return n * (n + 1) // 2
