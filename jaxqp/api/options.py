"""Checks the options of a solve and fills in their defaults."""

import operator
from typing import Literal, get_args

import numpy as np
from jax.typing import DTypeLike

from jaxqp.api.arrays import Given, as_array
from jaxqp.data.solution import Solution
from jaxqp.kkt.layout import Layout
from jaxqp.methods.protocol import MethodSettings

OnFailure = Literal["status", "nan", "raise"]

_ON_FAILURE = get_args(OnFailure)
_LARGEST_MAX_ITER = 10**9


def check_compute_dtype(
    compute_dtype: DTypeLike | None, dtype: np.dtype, functions: bool
) -> np.dtype | None:
    """With `functions`, the problem holds code of the user's, which was traced for `dtype`."""
    try:
        chosen = None if compute_dtype is None else np.dtype(compute_dtype)
    except TypeError:
        chosen = np.dtype(object)
    if chosen is not None and chosen not in (np.float32, np.float64):
        raise TypeError(f"compute_dtype must be float32, float64 or None, got {compute_dtype!r}")
    if functions and chosen is not None and chosen != dtype:
        raise ValueError(
            f"compute_dtype is {chosen}, but a LinearOperator works in its data's type, {dtype}"
        )
    return dtype if functions else chosen


def check_method(method: object) -> MethodSettings:
    if not isinstance(method, MethodSettings):
        raise TypeError(
            f"method must be a settings object such as jaxqp.Mehrotra(), got {method!r}"
        )
    return method


def check_capable(method: MethodSettings, layout: Layout, smoothed: bool) -> None:
    name, capabilities = type(method).__name__, method.capabilities
    if (layout.p or layout.m) and not capabilities.rows:
        raise ValueError(
            f"{name} takes only the bounds lb and ub, but the problem has {layout.m} rows of G and "
            f"{layout.p} of A; use the default method, or jaxqp.NewtonKKT() if P is indefinite"
        )
    if smoothed and not capabilities.smoothing:
        raise ValueError(
            f"{name} takes neither smoothing nor gradient_smoothing, as it follows no central path"
        )


def check_max_iter(max_iter: int | None, dtype: np.dtype) -> int:
    if max_iter is None:
        return 100 if dtype == np.float32 else 300
    try:
        count = operator.index(max_iter)
    except TypeError:
        raise TypeError(
            f"max_iter must be an integer known at trace time, got {max_iter!r}"
        ) from None
    if not 0 <= count <= _LARGEST_MAX_ITER:
        raise ValueError(f"max_iter must be from 0 to {_LARGEST_MAX_ITER:,}, got {count}")
    return count


def check_flag(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def check_on_failure(value: object) -> str:
    if not isinstance(value, str) or value not in _ON_FAILURE:
        raise ValueError(f'on_failure must be "status", "nan" or "raise", got {value!r}')
    return value


def check_weight(value: Given, name: str) -> Given:
    """A value that is not negative. A bad JAX array, which may be traced, gives INVALID_DATA."""
    if type(value) is float and value >= 0:
        return np.asarray(value)
    value = as_array(value, name)
    if isinstance(value, np.ndarray) and not (value >= 0).all():
        raise ValueError(f"{name} must not be negative or NaN, got {value}")
    return value


def check_warm_start(value: Given, name: str) -> Given:
    return value if isinstance(value, Solution) else as_array(value, name)


def parts_of_warm_start(warm_start: Given) -> dict[str, Given] | None:
    if isinstance(warm_start, Solution):
        return {
            name: as_array(getattr(warm_start, name), f"warm_start.{name}")
            for name in ("x", "y", "z", "z_box", "violation")
        }
    return None if warm_start is None else {"x": warm_start}
