"""Large dense matrices on the CPU: BLAS and LAPACK, one problem at a time."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxqp.backends.base import pivot_boost
from jaxqp.backends.dense import CondensedFactor, DenseMatrices
from jaxqp.kernels.library import call, like


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LapackMatrices(DenseMatrices):
    """The dense layout, with the work of each iteration done by kernels."""

    def multiply(self, x: Array, z: Array) -> tuple[Array, Array, Array]:
        return tuple(call("lapack_multiply", like(x, z, x), self.P, self.C, x, z))

    def factor(self, diagonal: Array, weights: Array) -> tuple[CondensedFactor, Array]:
        results = (*like(self.P), jax.ShapeDtypeStruct((1, len(self.P)), jnp.bool_))
        boost = pivot_boost(self.P.dtype)
        triangle, ok = call(
            "lapack_factor", results, self.P, self.C, diagonal, weights, boost=boost
        )
        return CondensedFactor(triangle, weights), ok

    def solve(self, factor: CondensedFactor, rx: Array, rz: Array) -> tuple[Array, Array]:
        return tuple(call("lapack_solve", like(rx, rz), self.C, *factor, rx, rz))
