"""Takes the user's arrays in whatever form they come, and settles their type."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqp.data.arrays import MaskedEntries, from_host
from jaxqp.data.gram import Gram
from jaxqp.data.objective import Objective
from jaxqp.data.operator import LinearOperator
from jaxqp.data.sparse import SparseMatrix, as_sparse, is_sparse

#: What `as_array` makes of an argument: an array, a sparse matrix, another form of P, or None.
Given = Any


def as_array(value: Given, name: str) -> Given:
    """A NumPy or JAX array, a `SparseMatrix` or None. No copy is made of what already is one."""
    if value is None or isinstance(value, Objective):
        return value
    if isinstance(value, LinearOperator):
        if name != "P":
            raise TypeError(f"only P may be a LinearOperator, not {name}")
        return dataclasses.replace(value, diagonal=as_array(value.diagonal, "P.diagonal"))
    if isinstance(value, Gram):
        if name != "P":
            raise TypeError(f"only P may be a Gram, not {name}")
        return Gram(_as_part(value.F, "P.F"), _as_part(value.diagonal, "P.diagonal"))
    if is_sparse(value):
        value = as_sparse(value, name)
    elif not isinstance(value, jax.Array):
        try:
            value = from_host(value, name)
        except MaskedEntries:
            raise
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} is not an array of numbers: {error}") from None
    if not (value.dtype.kind in "fiub" or jnp.issubdtype(value.dtype, jnp.floating)):
        gaps = value.dtype == object and any(entry is None for entry in value.flat)
        hint = "; for a limit that is absent, write inf or -inf in place of None" if gaps else ""
        raise TypeError(f"{name} must hold real numbers, got dtype {value.dtype}{hint}")
    return value


def _as_part(value: Given, name: str) -> Given:
    part = as_array(value, name)
    if not isinstance(part, jax.Array | np.ndarray):
        raise TypeError(f"{name} must be a dense array, got {type(value).__name__}")
    return part


def common_dtype(values: list[object]) -> np.dtype:
    """float32 or float64, by JAX's promotion. Lists and Python numbers adapt to the arrays."""
    factors = [v.F for v in values if isinstance(v, Gram)]
    values = factors + [v.diagonal if isinstance(v, LinearOperator | Gram) else v for v in values]
    sizes = [
        value.dtype.itemsize
        for value in values
        if hasattr(value, "dtype")
        and jnp.issubdtype(value.dtype, jnp.floating)
        and not getattr(value, "weak_type", False)
    ]
    return jax.dtypes.canonicalize_dtype(np.float64 if max(sizes, default=8) > 4 else np.float32)


def as_vector(
    value: jax.Array | np.ndarray | SparseMatrix,
    name: str,
    length: int,
    against: str,
    dtype: np.dtype,
) -> jax.Array:
    """`value` as a vector of `length`, which `against` explains. A scalar is repeated."""
    if isinstance(value, SparseMatrix):
        raise TypeError(f"{name} must be dense")
    if value.shape not in ((), (length,)):
        hint = f"; a batch needs ({value.size}, 1)" if length == 1 and value.size else ""
        raise ValueError(
            f"{name} has shape {value.shape}, but {against}, so it needs ({length},){hint}"
        )
    return jnp.broadcast_to(value.astype(dtype), (length,))
