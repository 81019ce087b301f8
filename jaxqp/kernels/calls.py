"""A call of a kernel, as a primitive. src/kernel.h gives the calling convention.

The compiled route turns the primitive into a direct call. XLA makes it a call through its FFI.
"""

import ctypes
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqp import internals
from jaxqp.kernels import library

_KERNEL = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)
_NARROWEST_REGISTER = 16


class Lengths(NamedTuple):
    """How many numbers of each problem a back end's arrays hold."""

    values: int
    factor: int
    factor_scratch: int
    scratch: int


def call(
    name: str,
    sizes: Sequence[int],
    sources: Sequence[Array | np.ndarray],
    operands: Sequence[Array],
    lengths: Sequence[int],
    like: jax.ShapeDtypeStruct,
    in_place: bool = False,
) -> list[Array]:
    """Run a kernel on one group.

    Args:
        sources: Arrays that the kernel reads where they lie. A vector, or an array whose first
            axis has length 1, is shared by the group; otherwise that axis runs over the members.
        operands: Arrays of shape (length, members).
        lengths: Those of the results, which are as the operands are.
        like: The type of the results, and as its shape (members,).
        in_place: Whether the first result is given the memory of the first operand.
    """
    return _primitive.bind(
        *sources,
        *operands,
        name=name,
        sizes=tuple(sizes),
        sources=len(sources),
        lengths=tuple(lengths),
        members=like.shape[0],
        dtype=np.dtype(like.dtype),
        in_place=in_place,
    )


@functools.lru_cache(maxsize=1024)
def measure(backend: str, itemsize: int, *sizes: int) -> Lengths:
    """What a dense back end's layout takes, which is the same for registers of any width."""
    kernel = library.address(f"{backend}_lengths", itemsize, _NARROWEST_REGISTER // itemsize)
    assert kernel is not None
    lengths = (ctypes.c_int64 * len(Lengths._fields))()
    given = (ctypes.c_int64 * len(sizes))(*sizes)
    _KERNEL(kernel)((ctypes.c_void_p * 1)(ctypes.addressof(lengths)), given, 0)
    return Lengths(*lengths)


def _types(
    *_: object, lengths: tuple[int, ...], members: int, dtype: np.dtype, **__: object
) -> list[internals.ShapedArray]:
    return [internals.ShapedArray((length, members), dtype) for length in lengths]


def _lower(
    _: internals.Target, context: internals.Lowering, *values: object, **parameters: Any
) -> object:
    return internals.lower_function(functools.partial(_through_ffi, **parameters), context, *values)


def _through_ffi(
    *arrays: Array,
    name: str,
    sizes: tuple[int, ...],
    sources: int,
    lengths: tuple[int, ...],
    members: int,
    dtype: np.dtype,
    in_place: bool,
) -> Sequence[Array]:
    library.require()
    strides = [
        math.prod(source.shape[1:]) * source.dtype.itemsize * (source.ndim > 1 and len(source) > 1)
        for source in arrays[:sources]
    ]
    results = [jax.ShapeDtypeStruct((length, members), dtype) for length in lengths]
    aliases = {sources: 0} if in_place else None
    return jax.ffi.ffi_call("jaxqp_kernel", results, input_output_aliases=aliases)(
        *arrays,
        name=name,
        itemsize=np.int64(dtype.itemsize),
        lanes=np.int64(members),
        sizes=np.array(sizes, np.int64),
        strides=np.array(strides, np.int64),
    )


_primitive = internals.define_primitive("jaxqp_kernel", _types, _lower)
