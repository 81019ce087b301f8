"""A call that collects its batch axes and is traced only when it is lowered.

`jax.custom_batching.custom_vmap` with `lax.platform_dependent` would do the same job, but would
trace the solver for the unbatched case and for every platform, and throw all but one trace away.
As a primitive it is traced once, when the platform and the whole batch are known.
"""

import functools
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxqp.batching import sharding


class Task(Protocol):
    """A hashable description of work on a batch."""

    def shapes(self, operands: Any) -> Any:
        """The shapes and types of one member's results, given those of its operands."""

    def run(self, platform: str, batch: tuple[int, ...], shared: Any, operands: Any) -> Any:
        """The results, with leading axes `batch`. Those of the operands broadcast to it."""


def batched_call(task: Task, shared: Any, operands: Any) -> Any:
    """Run `task` on one member, or on all that enclosing `vmap`s bring. `shared` has no batch."""
    results, results_tree = jax.tree.flatten(task.shapes(operands))
    leaves, tree = jax.tree.flatten((shared, operands))
    outputs = _primitive.bind(
        *leaves,
        task=task,
        tree=tree,
        shared=len(jax.tree.leaves(shared)),
        batch=(),
        results=tuple((result.shape, jnp.dtype(result.dtype)) for result in results),
    )
    return jax.tree.unflatten(results_tree, outputs)


def _abstract(*types: Any, batch: tuple[int, ...], shared: int, results: Any, **_: Any) -> Any:
    return sharding.result_types(sharding.Batch(batch, shared), types, results)


def _run(
    platform: str,
    batch: tuple[int, ...],
    *leaves: Array,
    task: Task,
    tree: Any,
    results: Any,
    **_: Any,
) -> list[Array]:
    if 0 in batch:
        return [jnp.zeros((*batch, *shape), dtype) for shape, dtype in results]
    return jax.tree.leaves(task.run(platform, batch, *tree.unflatten(leaves)))


def _evaluate(*leaves: Array, batch: tuple[int, ...], **params: Any) -> list[Array]:
    return _run(jax.default_backend(), batch, *leaves, **params)


def _lower(
    platform: str, context: Any, *values: Any, batch: tuple[int, ...], shared: int, **params: Any
) -> Any:
    work = functools.partial(_run, platform, **params)
    return sharding.lower(context, work, sharding.Batch(batch, shared), *values)


def _add_axis(
    leaves: Any, axes: Any, *, shared: int, batch: tuple[int, ...], **params: Any
) -> tuple[list[Array], list[int]]:
    """An operand that lacks the new axis gets one of length 1, so it is never copied."""
    size = next(
        leaf.shape[axis] for leaf, axis in zip(leaves, axes, strict=True) if axis is not None
    )
    operands = [
        leaf[None] if axis is None else jnp.moveaxis(leaf, axis, 0)
        for leaf, axis in zip(leaves[shared:], axes[shared:], strict=True)
    ]
    outputs = _primitive.bind(
        *leaves[:shared], *operands, shared=shared, batch=(size, *batch), **params
    )
    return outputs, [0] * len(outputs)


_primitive = Primitive("jaxqp")
_primitive.multiple_results = True
_primitive.def_abstract_eval(_abstract)
_primitive.def_impl(_evaluate)
batching.primitive_batchers[_primitive] = _add_axis
mlir.register_lowering(_primitive, functools.partial(_lower, "cpu"), platform="cpu")
mlir.register_lowering(_primitive, functools.partial(_lower, "accelerator"))
