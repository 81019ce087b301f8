"""Which arrays of a `Problem` carry a leading batch axis."""

import dataclasses
from typing import Any

import numpy as np

from jaxqp.data.problem import RANKS, Problem


def batch_axes(problem: Problem) -> tuple[int | None, Problem]:
    """The batch size, or None for a single problem, and the problem's `in_axes` for `jax.vmap`.

    An array with one dimension more than its field has for one problem is batched; the others
    are shared. Map with `jax.vmap(function, in_axes=(axes,))(problem)`.
    """
    sizes = {}
    for name, rank in RANKS.items():
        shape = np.shape(getattr(problem, name))
        if len(shape) > rank + 1:
            raise ValueError(
                f"{name} has shape {shape}, but takes {rank} dimensions, or {rank + 1} in a batch"
            )
        if len(shape) > rank:
            sizes[name] = shape[0]
    if len(set(sizes.values())) > 1:
        listed = ", ".join(f"{name} has {size}" for name, size in sizes.items())
        raise ValueError(f"the leading batch axes differ in length: {listed}")
    axes: dict[str, Any] = {name: 0 if name in sizes else None for name in RANKS}
    return next(iter(sizes.values()), None), dataclasses.replace(problem, **axes)
