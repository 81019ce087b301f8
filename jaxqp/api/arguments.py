"""Takes the arrays of a call, with the checks that need their values.

This runs on every call, where a small solve takes less time than a few dozen Python calls. So
float32 and float64 arrays and Python floats, which need no conversion, are recognized in line.
"""

import functools

import jax
import numpy as np

from jaxqp import internals
from jaxqp.api import options
from jaxqp.api.arrays import Given, as_array, common_dtype
from jaxqp.api.broadcasting import OPTION_RANKS, Arrays
from jaxqp.data.gram import Gram
from jaxqp.data.problem import RANKS
from jaxqp.data.solution import Solution
from jaxqp.data.sparse import SparseMatrix

_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)
_FLOATS = frozenset([_FLOAT32, _FLOAT64])

#: The analysis of a sparse pattern becomes a constant of a jitted function, so it must be small.
_MOST_SPARSE_ENTRIES = 20_000


def take_arguments(
    data: tuple[Given, ...], numbers: tuple[Given, ...]
) -> tuple[Arrays, np.dtype, bool]:
    """`data` and `numbers` have what `RANKS` and `OPTION_RANKS` name, in their order.

    Returns:
        Those that are not None, by name; the type of the data; and whether all are concrete, and
        can be passed to a jitted function as they are.
    """
    given, concrete, wide = {}, True, False
    for name, value in zip(RANKS, data, strict=True):
        if value is None:
            continue
        kind: type = type(value)
        if (kind is np.ndarray or _is_concrete_jax(kind)) and value.dtype in _FLOATS:
            if not wide and value.dtype == _FLOAT64 and name != "constant":
                wide = not getattr(value, "weak_type", False)
        elif kind is float:
            value = np.asarray(value)
        else:
            value = as_array(value, name)
            concrete = concrete and _is_concrete(value)
        given[name] = value
    for name, value in zip(OPTION_RANKS, numbers, strict=True):
        if value is not None:
            check = options.check_warm_start if name == "warm_start" else options.check_weight
            given[name] = check(value, name)
            concrete = concrete and _is_concrete(given[name])
    if wide:  # One array of float64 settles the type.
        return given, _FLOAT64 if jax.enable_x64.value else _FLOAT32, concrete
    typed = [v for name, v in zip(RANKS, data, strict=True) if v is not None and name != "constant"]
    return given, common_dtype(typed), concrete


def _is_concrete(value: Given) -> bool:
    kind: type = type(value)
    if kind is Solution:
        return all(map(_is_concrete_jax, set(map(type, jax.tree.leaves(value)))))
    if kind is Gram:
        return _is_concrete(value.F) and _is_concrete(value.diagonal)
    if kind is SparseMatrix:
        return value.pattern.rows.size <= _MOST_SPARSE_ENTRIES and _is_concrete(value.data)
    return kind is np.ndarray or _is_concrete_jax(kind)


@functools.cache
def _is_concrete_jax(kind: type) -> bool:
    return issubclass(kind, jax.Array) and not issubclass(kind, internals.Tracer)
