"""Finds the equations whose results are the same for every group of a batch."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from jaxqp.internals import JaxprEqn, Literal


class Parts(NamedTuple):
    """The equations to run `once`, the variables that they leave, and those to run for each group.

    An equation that depends on no argument at all may be in both.
    """

    once: list[JaxprEqn]
    kept: list[Any]
    each: list[JaxprEqn]


def split(
    equations: Sequence[JaxprEqn],
    results: Sequence[Any],
    shared: Collection[Any],
    own: Collection[Any],
) -> Parts:
    """`shared` and `own` are the arguments that all members have in common, and the others."""
    common, varying, once, each = set(shared), set(own), [], []
    for equation in equations:
        operands = _variables(equation.invars)
        if not varying.isdisjoint(operands):
            varying.update(equation.outvars)
            each.append(equation)
            continue
        once.append(equation)
        if common.isdisjoint(operands):
            each.append(equation)
        else:
            common.update(equation.outvars)
    read = [*(atom for equation in each for atom in equation.invars), *results]
    kept = [v for v in dict.fromkeys(_variables(read)) if v in common and v not in shared]
    return Parts(needed(once, kept), kept, needed(each, results))


def needed(equations: Sequence[JaxprEqn], results: Sequence[Any]) -> list[JaxprEqn]:
    """The equations that the results depend on."""
    wanted, found = set(_variables(results)), []
    for equation in reversed(equations):
        if not wanted.isdisjoint(equation.outvars):
            wanted.update(_variables(equation.invars))
            found.append(equation)
    return found[::-1]


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]
