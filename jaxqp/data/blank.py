"""A result to begin a sequence of warm-started solves with."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxqp.data.solution import Solution, Status

Result = TypeVar("Result")


def blank(function: Callable[..., Result], /, *arguments: Any, **keywords: Any) -> Result:
    """What `function(*arguments, **keywords)` would return, with zeros for its numbers.

    The function is traced, but neither compiled nor run. It may be `solve`, `control.solve`, or
    one of your own that calls them. As a warm start, a blank is the same as none. But it has the
    structure, shapes and types of a real result, so it can be the first carry of a `scan`, and the
    first step of a Python loop compiles the same program as the later ones.

    Its status is `MAX_ITER`, after no iterations, so that it is never taken for a solution.

    >>> import jaxqp
    >>> def solve(q, previous=None):
    ...     return jaxqp.solve([[1, 0], [0, 1]], q, ub=1, warm_start=previous, keep_seed=True)
    >>> solution = jaxqp.blank(solve, [0, 0])
    >>> for q in [-3, -0.5], [-3, -0.25]:
    ...     solution = solve(q, solution)
    >>> solution.x.round(4).tolist()
    [1.0, 0.25]
    """
    shapes = jax.eval_shape(lambda: function(*arguments, **keywords))
    return jax.tree.map(_fill, shapes, is_leaf=lambda node: isinstance(node, Solution))


def _fill(shapes: Any) -> Any:
    zeros = jax.tree.map(jnp.zeros_like, shapes)
    if not isinstance(zeros, Solution):
        return zeros
    return dataclasses.replace(zeros, status=jnp.full_like(zeros.status, int(Status.MAX_ITER)))
