"""Leading batch axes, which broadcast as in NumPy, and vectors that come as columns."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from jaxqp.api.arrays import Given
from jaxqp.data import problem
from jaxqp.data.gram import put_together, take_apart
from jaxqp.data.solution import Solution

Arrays = dict[str, Given]
Shape = tuple[int, ...]

#: The options that may differ between members, each with its number of dimensions for one.
OPTION_RANKS = {
    "atol": 0, "rtol": 0, "smoothing": 0, "gradient_smoothing": 0, "elastic": 1, "warm_start": 1,
}  # fmt: skip
_RANKS = problem.ARRAY_RANKS | OPTION_RANKS

#: The matrix with a row for each entry of the vector, or None for one over the variables.
_ROWS_OF = {"q": None, "lb": None, "ub": None, "h": "G", "h_lower": "G", "b": "A"}


def flatten_columns(arrays: Arrays) -> Arrays:
    """Drops the last axis of each vector that the matrices show to be a column."""
    arrays = take_apart(arrays)
    shapes = {name: _shape(value) for name, value in arrays.items()}
    n = next((shapes[name][-1] for name in ("P", "P.F", "G", "A") if shapes.get(name)), None)
    lengths = {
        name: n if matrix is None else (1, 1, *shapes[matrix])[-2]
        for name, matrix in _ROWS_OF.items()
        if shapes[name] and (matrix is None or arrays[matrix] is not None)
    }
    fitting = {name for name, length in lengths.items() if shapes[name][-2:] == (length, 1)}
    # A vector of one entry could be a column or a batch, so it follows the longer vectors.
    longer = {name for name, length in lengths.items() if length != 1}
    columns = fitting if longer and longer <= fitting else fitting & longer
    for name in fitting - columns:
        others = (other for other in arrays if other not in fitting - columns)
        depth = max(len(_leading(other, arrays[other])) - (other in columns) for other in others)
        if 0 < depth < len(shapes[name]) - 1:
            raise ValueError(
                f"{name} has shape {shapes[name]}, which could be a batch of columns or have one "
                f"more batch axis than the other arrays; for columns, pass {name}[..., 0]"
            )
    return put_together(arrays | {name: arrays[name][..., 0] for name in columns})


def batch_shape(arrays: Arrays) -> Shape:
    leading = {name: _leading(name, value) for name, value in take_apart(arrays).items()}
    batched = {name: shape for name, shape in leading.items() if shape}
    try:
        return jax.lax.broadcast_shapes(*batched.values()) if batched else ()
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in batched.items())
        raise ValueError(f"the leading batch axes do not broadcast: {listed}") from None


def map_members(solve: Callable[[Arrays], Solution], arrays: Arrays, batch: Shape) -> Solution:
    """`solve` under a `vmap` for each axis. An array that lacks one is shared, and not copied."""
    if not batch:
        return solve(arrays)
    arrays = take_apart(arrays)
    shared, own = dict(arrays), {}
    for name, value in arrays.items():
        leading = _leading(name, value)
        if len(leading) == len(batch) and leading[0] == batch[0]:
            own[name] = shared.pop(name)
        elif len(leading) == len(batch):
            shared[name] = jax.tree.map(lambda leaf: leaf[0], value)
    inner = functools.partial(map_members, solve, batch=batch[1:])
    return jax.vmap(lambda own: inner(put_together(shared | own)))(own)


def _shape(value: Given) -> Shape:
    return np.shape(value.x if isinstance(value, Solution) else value)


def _leading(name: str, value: Given) -> Shape:
    shape = _shape(value)
    return shape[: max(len(shape) - _RANKS[name], 0)]
