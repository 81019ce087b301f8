"""Saving solutions in a training state, with Flax or Orbax. Neither is imported here."""

import dataclasses
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxqp.control.plan import Plan
from jaxqp.data.solution import Solution
from jaxqp.data.sparse import SparseMatrix
from jaxqp.ecosystem.import_hook import after_import

__all__ = ["drop_empty", "restore_empty"]

Tree = TypeVar("Tree")

#: The dataclasses that `flax.serialization` is taught to save.
_SAVED_TYPES = (Solution, Plan, SparseMatrix)


def drop_empty(state: Tree) -> Tree:
    """The pytree with None in place of each array that has no entries.

    Orbax refuses such arrays, and a `Solution` has one for each kind of constraint that its problem
    lacks. The leaves may also be `jax.ShapeDtypeStruct`, as in the target of a restore.

    >>> import jaxqp
    >>> from jaxqp.ecosystem.checkpoints import drop_empty, restore_empty
    >>> solution = jaxqp.solve([[1, 0], [0, 1]], [-3, -1], G=[[1, 0]], h=[1])
    >>> saved = drop_empty(solution)
    >>> saved.y, restore_empty(saved, like=solution).y.shape
    (None, (0,))
    """
    return jax.tree.map(lambda leaf: None if _is_empty(leaf) else leaf, state)


def restore_empty(state: Tree, like: Tree) -> Tree:
    """Undoes `drop_empty`. `like` is a whole state of the same shapes, whose values are unused."""

    def restored(model: Any, leaf: Any) -> Any:
        if not _is_empty(model):
            return leaf
        if isinstance(model, jax.ShapeDtypeStruct):
            return jnp.zeros(model.shape, model.dtype, device=model.sharding)
        return model

    return jax.tree.map(restored, like, state)


def _is_empty(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | jax.ShapeDtypeStruct) and 0 in leaf.shape


def register_with_flax() -> None:
    """Flax saves only the types in its own registry, and may be imported before or after jaxqp."""
    after_import("flax.serialization", _register)


def _register(serialization: ModuleType) -> None:
    def to_state(value: Any) -> dict[str, Any]:
        return serialization.to_state_dict(_children(value))

    def from_state(target: Any, state: dict[str, Any]) -> Any:
        return dataclasses.replace(
            target, **serialization.from_state_dict(_children(target), state)
        )

    for kind in _SAVED_TYPES:
        serialization.register_serialization_state(kind, to_state, from_state, override=True)


def _children(value: Any) -> dict[str, Any]:
    """Static fields are not saved. As everywhere in Flax, they come from the target."""
    fields = (field for field in dataclasses.fields(value) if not field.metadata.get("static"))
    return {field.name: getattr(value, field.name) for field in fields}
