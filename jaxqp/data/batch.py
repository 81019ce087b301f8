"""Which arrays of a `Problem` carry a leading batch axis."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxqp.data.gram import put_together
from jaxqp.data.problem import ARRAY_RANKS, Problem, arrays_of


def batch_axes(problem: Problem) -> tuple[int | None, Problem]:
    """The batch size, or None for a single problem, and the problem's `in_axes` for `jax.vmap`.

    An array with one dimension more than its field has for one problem is batched; the others
    are shared. Map with `jax.vmap(function, in_axes=(axes,))(problem)`.
    """
    arrays, sizes = arrays_of(problem), {}
    for name, array in arrays.items():
        shape, rank = np.shape(array), ARRAY_RANKS[name]
        if len(shape) > rank + 1:
            raise ValueError(
                f"{name} has shape {shape}, but takes {rank} dimensions, or {rank + 1} in a batch"
            )
        if len(shape) > rank:
            sizes[name] = shape[0]
    if len(set(sizes.values())) > 1:
        listed = ", ".join(f"{name} has {size}" for name, size in sizes.items())
        raise ValueError(f"the leading batch axes differ in length: {listed}")
    axes: dict[str, Any] = {name: 0 if name in sizes else None for name in arrays}
    return next(iter(sizes.values()), None), dataclasses.replace(problem, **put_together(axes))


def take_member(problems: Problem, index: int) -> Problem:
    """One problem of a batch."""
    arrays, axes = arrays_of(problems), arrays_of(batch_axes(problems)[1])
    for name, axis in axes.items():
        if axis == 0:
            arrays[name] = jax.tree.map(lambda leaf: leaf[index], arrays[name])
    return dataclasses.replace(problems, **put_together(arrays))
