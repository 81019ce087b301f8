"""Tells, without tracing a function of this package, whether it would give the same code again.

Such a function is pure, so its trace is settled by the package's source, by the values that it
closes over, and by the types of its arguments. A recipe is a digest of the last two. It is made
by walking the closure itself, so no setting can be forgotten. Whatever the walk does not know
leaves the function without a recipe, and it is then traced every time.
"""

import dataclasses
import enum
import functools
import hashlib
import types
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqp import internals

_ATOMS = frozenset([type(None), bool, int, float, str, bytes])


class Recipe(NamedTuple):
    """All that a trace depends on.

    Attributes:
        foreign: The settings whose class is the user's, such as a new method. Their code is not in
            the digest. So they are compared as `jax.jit` compares them, in this process only.
        traced: The traced arrays in the closure, such as the structure of a sparse matrix. Only
            their types are in the digest, as the generated code takes them as arguments.
    """

    digest: str
    foreign: tuple[Hashable, ...]
    traced: list[jax.Array]


class _Unknown(Exception):
    """A value that could change a trace in ways that the digest would not show."""


def find_recipe(ingredients: object) -> Recipe | None:
    """`ingredients` holds functions, settings and types, in tuples."""
    walk = _Walk()
    try:
        text = repr(walk.describe(ingredients))
    except (_Unknown, RecursionError):
        return None
    return Recipe(hashlib.sha256(text.encode()).hexdigest(), tuple(walk.foreign), walk.traced)


class _Walk:
    def __init__(self) -> None:
        self.foreign: list[Hashable] = []
        self.traced: list[jax.Array] = []

    def describe(self, value: Any) -> object:
        """`value` as nested lists of strings and numbers, which are the same in every process."""
        kind = type(value)
        if kind in _ATOMS:
            return value
        if kind in (tuple, list):
            return [kind.__name__, *map(self.describe, value)]
        if kind is dict:
            return ["dict", *map(self.describe, value.items())]
        if isinstance(value, np.dtype) or (kind is type and issubclass(value, np.generic)):
            return ["dtype", str(value)]
        if isinstance(value, jax.ShapeDtypeStruct):
            return ["type", value.shape, str(value.dtype)]
        if isinstance(value, internals.Tracer):
            return ["traced", self._place(value), str(jax.typeof(value))]
        if isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype.kind in "biuf":
            content = hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
            return ["array", value.shape, str(value.dtype), content]
        if kind is functools.partial:
            return ["partial", self.describe((value.func, value.args, value.keywords))]
        if kind is types.MethodType:
            return ["method", self.describe((value.__func__, value.__self__))]
        if kind is types.FunctionType:
            return self._function(value)
        if isinstance(value, type):
            return ["class", _name(value)]
        return self._instance(value)

    def _place(self, array: Any) -> int:
        if not any(array is known for known in self.traced):
            self.traced.append(array)
        return next(place for place, known in enumerate(self.traced) if known is array)

    def _function(self, function: types.FunctionType) -> object:
        try:
            closure = [cell.cell_contents for cell in function.__closure__ or ()]
        except ValueError:  # a variable that has no value yet
            raise _Unknown from None
        code = function.__code__  # Two lambdas may have one name, and even one line.
        place = code.co_firstlineno, [*code.co_positions()]
        held = self.describe((closure, function.__defaults__, function.__kwdefaults__))
        return ["function", _name(function), place, held]

    def _instance(self, value: Any) -> object:
        kind: Any = type(value)
        if dataclasses.is_dataclass(value) and not _is_ours(kind) and isinstance(value, Hashable):
            self.foreign.append(value)
            return ["foreign"]
        if isinstance(value, enum.Enum):
            return [_name(kind), value.name]
        if isinstance(value, tuple):
            return [_name(kind), *map(self.describe, value)]
        if dataclasses.is_dataclass(value):
            fields = dataclasses.fields(value)
            return [_name(kind), *(self.describe(getattr(value, f.name)) for f in fields)]
        if not hasattr(value, "__dict__"):
            raise _Unknown
        return [_name(kind), self.describe(vars(value))]


def _is_ours(definition: Any) -> bool:
    return str(definition.__module__).partition(".")[0] == "jaxqp"


def _name(definition: Any) -> str:
    """That of a class or a function of this package."""
    if not _is_ours(definition):
        raise _Unknown
    return f"{definition.__module__}.{definition.__qualname__}"
