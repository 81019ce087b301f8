"""Dot products and norms down the rows of (length, B) arrays, several to a call.

XLA compiles up to three CPU kernels for each reduction, and the solver makes dozens. Handing them
to one compiled kernel removes about half of the compilation time.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp.kernels import library

_DOT, _LARGEST_PRODUCT, _LARGEST, _STEEPEST_FALL = range(4)  # `Reduction` in lanes/table.h


class Reduction(NamedTuple):
    kind: int
    first: Array
    second: Array


#: Carries out reductions, giving a (1, B) array for each. Only `dot` is sure to pass on a NaN.
Reducer = Callable[..., tuple[Array, ...]]


def dot(a: Array, b: Array) -> Reduction:
    """Σ aᵢ bᵢ."""
    return Reduction(_DOT, a, b)


def largest(a: Array, weights: Array | None = None) -> Reduction:
    """max |aᵢ weightsᵢ|, or 0 if there are no rows."""
    return Reduction(_LARGEST, a, a) if weights is None else Reduction(_LARGEST_PRODUCT, a, weights)


def steepest_fall(change: Array, values: Array) -> Reduction:
    """max(0, -changeᵢ / valuesᵢ) over positive values: one over the longest step they allow."""
    return Reduction(_STEEPEST_FALL, change, values)


def reduce_in_jax(*reductions: Reduction) -> tuple[Array, ...]:
    def reduce(kind: int, a: Array, b: Array) -> Array:
        if kind == _DOT:
            return jnp.sum(a * b, axis=0, keepdims=True)
        if kind == _STEEPEST_FALL:
            terms = jnp.where(b > 0, -a / b, 0)
        else:
            terms = jnp.abs(a if kind == _LARGEST else a * b)
        return jnp.max(terms, axis=0, keepdims=True, initial=0)

    return tuple(reduce(*reduction) for reduction in reductions)


def reduce_in_kernel(*reductions: Reduction) -> tuple[Array, ...]:
    operands = [array for _, a, b in reductions for array in jnp.broadcast_arrays(a, b)]
    if any(array.dtype != operands[0].dtype for array in operands) or len(reductions) > 31:
        raise TypeError("a call takes up to 31 reductions, all of one floating-point type")
    results = [jax.ShapeDtypeStruct((1, a.shape[1]), a.dtype) for a in operands[::2]]
    kinds = sum(reduction.kind * 4**place for place, reduction in enumerate(reductions))
    return tuple(library.call("reduce", results, *operands, kinds=np.int64(kinds)))
