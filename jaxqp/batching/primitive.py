"""A call that collects its batch axes and is traced only when it is lowered.

`jax.custom_batching.custom_vmap` with `lax.platform_dependent` would do the same job, but would
trace the solver for the unbatched case and for every platform, and throw all but one trace away.
As a primitive it is traced once, when the platform and the whole batch are known.

It carries its derivative too. `jax.custom_jvp` loses its rule when JAX splits a `scan` or a
`checkpoint` for the backward pass, which would leave no second derivative through those.
"""

import functools
from collections.abc import Sequence
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp import internals
from jaxqp.batching import sharding
from jaxqp.internals import Lowering, ShapedArray, Target

Shared = TypeVar("Shared", contravariant=True)
Operands = TypeVar("Operands", contravariant=True)
Results = TypeVar("Results")
Found = TypeVar("Found", covariant=True)
Types = Sequence[tuple[tuple[int, ...], np.dtype]]


class Task(Protocol[Shared, Operands, Found]):
    """A hashable description of work on a batch."""

    def shapes(self, operands: Operands) -> Found:
        """The shapes and types of one member's results, given those of its operands."""

    def run(
        self, target: Target, batch: tuple[int, ...], shared: Shared, operands: Operands
    ) -> Found:
        """The results, with leading axes `batch`. Those of the operands broadcast to it."""


class Rule(Protocol[Shared, Operands, Results]):
    """A hashable forward-mode derivative of a task."""

    @property
    def task(self) -> Task[Shared, Operands, Results]:
        """What gives the results that the rule is applied to. They may add to the usual ones."""

    def __call__(
        self, shared: Shared, operands: Operands, results: Results, changes: Operands
    ) -> Results:
        """How one member's results follow `changes` in its operands. None stands for zero."""


def batched_call(
    task: Task[Shared, Operands, Results],
    shared: Shared,
    operands: Operands,
    rule: Rule[Shared, Operands, Results] | None = None,
) -> Results:
    """Run `task` on one member, or on all that enclosing `vmap`s bring. `shared` has no batch."""
    results, results_tree = jax.tree.flatten(task.shapes(operands))
    leaves, tree = jax.tree.flatten((shared, operands))
    outputs = _primitive.bind(
        *leaves,
        task=task,
        rule=rule,
        tree=tree,
        shared=len(jax.tree.leaves(shared)),
        batch=(),
        results=_types(results),
    )
    return jax.tree.unflatten(results_tree, outputs)


def _types(results: Sequence[Any]) -> Types:
    return tuple((result.shape, jnp.dtype(result.dtype)) for result in results)


def _abstract(
    *types: ShapedArray, batch: tuple[int, ...], shared: int, results: Types, **_: object
) -> list[ShapedArray]:
    return sharding.result_types(sharding.Batch(batch, shared), types, results)


def _run(
    target: Target,
    batch: tuple[int, ...],
    *leaves: Array,
    task: Task,
    tree: Any,
    results: Types,
    **_: object,
) -> list[Array]:
    if 0 in batch:
        return [jnp.zeros((*batch, *shape), dtype) for shape, dtype in results]
    return jax.tree.leaves(task.run(target, batch, *tree.unflatten(leaves)))


def _lower(
    target: Target,
    context: Lowering,
    *values: object,
    batch: tuple[int, ...],
    shared: int,
    **params: Any,
) -> object:
    work = functools.partial(_run, target, **params)
    return sharding.lower(context, work, sharding.Batch(batch, shared), *values)


def _add_axis(
    leaves: Sequence[Array],
    axes: Sequence[int | None],
    *,
    shared: int,
    batch: tuple[int, ...],
    **params: object,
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


def _differentiate(
    leaves: Sequence[Array], tangents: Sequence[Array], **params: Any
) -> tuple[list[Array], list[object]]:
    """Maps the rule over the batch axes that the call has collected so far."""
    rule, tree, shared = params["rule"], params["tree"], params["shared"]
    if rule is None:
        raise NotImplementedError(f"{type(params['task']).__name__} has no derivative")
    shapes, results_tree = jax.tree.flatten(rule.task.shapes(tree.unflatten(leaves)[1]))
    outputs = _primitive.bind(*leaves, **params | {"task": rule.task, "results": _types(shapes)})

    def member(arrays: tuple[list, list, list]) -> list[Array | None]:
        own, results, changes = arrays
        common, operands = tree.unflatten([*leaves[:shared], *own])
        _, changes = tree.unflatten([None] * shared + changes)
        return results_tree.flatten_up_to(  # type: ignore[attr-defined]
            rule(common, operands, jax.tree.unflatten(results_tree, results), changes)
        )

    def members(batch: tuple[int, ...], arrays: tuple[list, list, list]) -> list[Array | None]:
        if not batch:
            return member(arrays)
        axes = jax.tree.map(lambda a: 0 if a.shape[0] == batch[0] else None, arrays)
        arrays = jax.tree.map(lambda a: a if a.shape[0] == batch[0] else a[0], arrays)
        return jax.vmap(functools.partial(members, batch[1:]), in_axes=(axes,))(arrays)

    changes = [None if internals.is_zero(t) else t for t in tangents[shared:]]
    found = members(params["batch"], (list(leaves[shared:]), outputs, changes))
    outputs = outputs[: len(params["results"])]
    return outputs, [
        internals.zero_tangent(output) if tangent is None else tangent
        for output, tangent in zip(outputs, found, strict=False)
    ]


_primitive = internals.define_primitive("jaxqp", _abstract, _lower, _add_axis, _differentiate)
