"""Checks on the settings of a method. Each raises an error that names the method and the field."""

import numbers
from typing import Any, get_args, get_type_hints


def check_count(method: Any, name: str, least: int = 0) -> None:
    """An integer of at least `least`."""
    value, field = _field(method, name)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{field} must be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{field} must be at least {least}, got {value}")
    object.__setattr__(method, name, int(value))  # a NumPy scalar would bring its dtype along


def check_number(method: Any, name: str, allowed: str, optional: bool = True) -> None:
    """A number in the interval `allowed`, written as in "(0, 1]" or "[1, inf)"."""
    value, field = _field(method, name)
    if value is None and optional:
        return
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{field} must be a number{' or None' * optional}, got {value!r}")
    number, (low, high) = float(value), map(float, allowed[1:-1].split(","))
    on_end = (number == low and allowed[0] == "[") or (number == high and allowed[-1] == "]")
    if not (low < number < high or on_end):
        raise ValueError(f"{field} must be in {allowed}, got {value}")
    object.__setattr__(method, name, number)


def check_flag(method: Any, name: str) -> None:
    value, field = _field(method, name)
    if not isinstance(value, bool):
        raise TypeError(f"{field} must be True or False, got {value!r}")


def check_choice(method: Any, name: str) -> None:
    """One of the values that the field's annotation lists."""
    (value, field), listed = _field(method, name), get_args(get_type_hints(type(method))[name])
    choices = (*get_args(listed[0]), None) if type(None) in listed else listed
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{field} must be one of {choices}, got {value!r}")


def _field(method: Any, name: str) -> tuple[Any, str]:
    return getattr(method, name), f"{type(method).__name__}: {name}"
