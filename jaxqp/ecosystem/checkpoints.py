"""Teaches `flax.serialization` to save jaxqp's types, without importing Flax."""

import dataclasses
from types import ModuleType
from typing import Any

from jaxqp.control.plan import Plan
from jaxqp.data.gram import Gram
from jaxqp.data.solution import Solution
from jaxqp.data.sparse import SparseMatrix
from jaxqp.ecosystem.import_hook import after_import

_SAVED_TYPES = (Solution, Plan, SparseMatrix, Gram)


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
