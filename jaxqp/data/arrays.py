"""The one place where arrays from the host are made into ones that JAX reads correctly."""

from typing import Any

import jax
import numpy as np

from jaxqp.internals import Tracer

_LARGEST_SAFE_INTEGER = np.iinfo(np.int32).max


class MaskedEntries(ValueError):
    """An array has entries that stand for no number."""


def readable(array: np.ndarray, name: str) -> np.ndarray:
    """The same numbers in a form that JAX does not misread. Most arrays come back as they are.

    JAX ignores masks and byte order, has no long double, and wraps integers around at 32 bits.
    """
    if np.ma.is_masked(array):
        raise MaskedEntries(
            f"{name} is a masked array with masked entries, which have no meaning in a quadratic "
            f"program; fill them, as with {name}.filled(0), or {name}.filled(inf) for no limit"
        )
    array, kind = np.asarray(array), array.dtype.kind
    if kind == "f" and array.dtype.itemsize > 8:
        with np.errstate(over="ignore"):
            return array.astype(np.float64)
    if (
        kind in "iu"
        and array.size
        and max(int(array.max()), -int(array.min())) > _LARGEST_SAFE_INTEGER
    ):
        return array.astype(np.float64)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def as_leaf(value: object, name: str) -> object:
    """An array as a leaf of a pytree. A list is one array, not a subtree of scalars."""
    if isinstance(value, list | tuple):
        return from_host(value, name)
    return readable(value, name) if isinstance(value, np.ndarray) else value


def from_host(value: Any, name: str) -> Any:
    """A list or a NumPy array as an array. Integers become floats."""
    leaves = jax.tree.leaves(value)
    if any(isinstance(leaf, Tracer) for leaf in leaves):
        return jax.numpy.asarray(value)
    for leaf in leaves:  # NumPy would drop the mask of an array within a list
        if np.ma.isMaskedArray(leaf):
            readable(leaf, name)
    array = readable(np.asarray(value), name)
    huge_integers = array.dtype == object and all(isinstance(v, int | float) for v in array.flat)
    return array.astype(float) if array.dtype.kind in "iub" or huge_integers else array
