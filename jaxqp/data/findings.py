"""Which constraints of a `Solution` conflict or are violated, as sentences."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaxqp.data.problem import Names

if TYPE_CHECKING:
    from jaxqp.data.solution import Solution

_LONGEST_LIST = 10
_LONGEST_NAME = 60


def describe_conflict(solution: "Solution", infeasible: np.ndarray, names: Names) -> str | None:
    """The rows and bounds that the certificate marks, for the first infeasible member."""
    if not infeasible.any():
        return None
    member = np.unravel_index(np.argmax(infeasible), infeasible.shape)
    y, z, z_box = (np.asarray(part)[member] for part in (solution.y, solution.z, solution.z_box))
    certificate = np.concatenate([y, z, z_box])

    def constraint(index: int) -> str:
        side = "upper" if certificate[index] > 0 else "lower"
        if index < len(y):
            return f"row {_label(index, names.equalities, len(y))} of A"
        index -= len(y)
        if index < len(z):
            return f"the {side} limit of row {_label(index, names.inequalities, len(z))} of G"
        index -= len(z)
        return f"the {side} bound of variable {_label(index, names.variables, len(z_box))}"

    listed = _list_nonzero(certificate, constraint)
    place = f" in member {_member_text(member)}" if member else ""
    return f"In conflict{place}: {listed}." if listed else None


def describe_violations(solution: "Solution", names: Names) -> str | None:
    """The elastic rows that are violated, for the member with the largest violation."""
    violations = np.asarray(solution.violation)
    violations = np.where(violations > 0, violations, 0)
    if not violations.any():
        return None
    largest = violations.max(axis=-1)
    member = np.unravel_index(np.argmax(largest), largest.shape)
    amounts = violations[member]

    def row(index: int) -> str:
        return f"row {_label(index, names.inequalities, len(amounts))} of G by {amounts[index]:.3g}"

    place = ""
    if member:
        share = f"{np.count_nonzero(largest):,} of {largest.size:,} members"
        place = f" in {share}, and most in member {_member_text(member)}"
    return f"Violated{place}: {_list_nonzero(amounts, row)}."


def _list_nonzero(weights: np.ndarray, describe: Callable[[int], str]) -> str:
    """The nonzero entries in their own order. A list that is too long keeps the largest."""
    marked = np.flatnonzero(np.abs(weights) > 0)
    largest_first = marked[np.argsort(-np.abs(weights[marked]), kind="stable")]
    listed = ", ".join(map(describe, sorted(largest_first[:_LONGEST_LIST].tolist())))
    others = len(marked) - _LONGEST_LIST
    return f"{listed}, and {others:,} more" if others > 0 else listed


def _label(index: int, names: tuple[str, ...], count: int) -> str:
    """The name in quotes, or the index if the names are missing or do not fit the problem."""
    if len(names) != count or not names[index]:
        return str(index)
    name = str(names[index])
    # A name may come from a file. `repr` escapes the characters that could act on a terminal.
    return repr(name[:_LONGEST_NAME] + ("..." if len(name) > _LONGEST_NAME else ""))


def _member_text(member: tuple[np.intp, ...]) -> str:
    return str(member[0] if len(member) == 1 else tuple(map(int, member)))
