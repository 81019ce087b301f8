"""Arrays with no entries, which results have as fields but leave out of their pytrees.

Orbax refuses to save such an array. It holds no numbers, so it can be made again from the shape and
type of a field beside it.
"""

import functools
from typing import Any

import jax
import numpy as np

from jaxqp import internals


def none_if_empty(value: Any) -> Any:
    """Only the last axis counts, so a batch with no members keeps its arrays.

    An abstract value stays too. `jax.export` reads a stored structure by filling it with those, and
    earlier releases stored the empty arrays as leaves.
    """
    kind: type = type(value)
    return None if _is_array(kind) and value.shape[-1:] == (0,) else value


def empty_like(model: Any, new_axis: bool = False) -> Any:
    """An array like the model, in which the last axis, or a new one after it, has length 0.

    The leaves of a pytree may be anything. If the model is no array, the result is None.
    """
    kind: type = type(model)
    if not _is_array(kind):
        return None
    shape = (*(model.shape if new_axis else model.shape[:-1]), 0)
    if kind is jax.ShapeDtypeStruct:
        return model.update(shape=shape)
    if issubclass(kind, np.ndarray | np.generic):
        return np.zeros(shape, model.dtype)
    if issubclass(kind, internals.Tracer):  # A slice is batched and sharded as the model is.
        return (model[..., None] if new_axis or not model.ndim else model)[..., :0]
    sharding = model.sharding if model.committed else None
    key = shape, model.dtype, sharding, jax.sharding.get_abstract_mesh()
    if _on_device(*key).is_deleted():
        _on_device.cache_clear()
    return _on_device(*key)


@functools.cache
def _is_array(kind: type) -> bool:
    kinds = jax.Array | internals.Tracer | jax.ShapeDtypeStruct | np.ndarray | np.generic
    return issubclass(kind, kinds)


@functools.lru_cache(maxsize=256)
def _on_device(
    shape: tuple[int, ...], dtype: np.dtype, sharding: jax.sharding.Sharding | None, _mesh: object
) -> jax.Array:
    """Shared between results, since making one takes longer than a small solve.

    The mesh in force is part of the key, because it decides where an array with no sharding goes.
    """
    host = np.zeros(shape, dtype)
    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        if sharding is None:
            return jax.device_put(host)
        return jax.make_array_from_callback(shape, sharding, host.__getitem__)
