"""Cuts a jaxpr into tasks: stretches of plain arithmetic, and the equations between them."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

# Recomputed in each stretch that needs them, since storing them would cost more.
_TRIVIAL = {
    "abs", "and", "broadcast_in_dim", "convert_element_type", "eq", "ge", "gt", "iota", "le", "lt",
    "ne", "neg", "not", "or", "reshape", "slice", "squeeze",
}  # fmt: skip
_PLAIN = _TRIVIAL | {
    "add", "bitcast_convert_type", "clamp", "concatenate", "div", "dynamic_slice", "gather",
    "integer_pow", "is_finite", "jit", "max", "min", "mul", "pad", "reduce_and", "reduce_or",
    "rem", "select_n", "shift_left", "shift_right_arithmetic", "sign", "sqrt",
    "square", "stop_gradient", "sub", "transpose",
}  # fmt: skip
_LONGEST_SUM = 1024  # XLA hands long sums to a library, which it cannot call from a stretch


class Task(NamedTuple):
    """Equations to run together, what they read from earlier tasks, and what they leave."""

    equations: list[JaxprEqn]
    inputs: list[Var]
    results: list[Var]
    plain: bool


def plan(jaxpr: Jaxpr) -> list[Task]:
    """Plain equations wait until a kernel, a loop or the end of the program needs their result."""
    known, tasks = {*jaxpr.constvars, *jaxpr.invars}, []
    waiting: list[JaxprEqn] = []
    for place, equation in enumerate(jaxpr.eqns):
        if _is_plain(equation):
            waiting.append(equation)
            continue
        later = [v for e in jaxpr.eqns[place + 1 :] for v in e.invars] + list(jaxpr.outvars)
        stretch, waiting = _stretch(waiting, known, equation.invars, later)
        tasks += [stretch, Task([equation], variables(equation.invars), equation.outvars, False)]
        known.update(stretch.results, equation.outvars)
    tasks.append(_stretch(waiting, known, jaxpr.outvars, [])[0])
    return [task for task in tasks if task.equations]


def variables(atoms: Iterable[Any]) -> list[Var]:
    """The distinct variables among `atoms`, in order."""
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal)))


def _stretch(
    waiting: list[JaxprEqn], known: set[Var], wanted: Sequence[Any], later: Sequence[Any]
) -> tuple[Task, list[JaxprEqn]]:
    """The task that computes `wanted` and keeps what else is needed later, and what still waits."""
    results = dict.fromkeys(v for v in variables(wanted) if v not in known)
    needed, stretch, rest = set(results), [], []
    needed_later = set(variables(later))
    for equation in reversed(waiting):
        now = not needed.isdisjoint(equation.outvars)
        if now:
            stretch.append(equation)
            needed.update(v for v in variables(equation.invars) if v not in known)
        if now and (equation.primitive.name not in _TRIVIAL or equation.outvars[0] in results):
            results.update(dict.fromkeys(v for v in equation.outvars if v in needed_later))
        elif not needed_later.isdisjoint(equation.outvars):
            rest.append(equation)
            needed_later.update(variables(equation.invars))
    inputs = [v for v in variables(v for e in stretch for v in e.invars) if v in known]
    return Task(stretch[::-1], inputs, list(results), True), rest[::-1]


def _is_plain(equation: JaxprEqn) -> bool:
    if equation.primitive.name == "reduce_sum":
        return math.prod(equation.invars[0].aval.shape) <= _LONGEST_SUM  # type: ignore[attr-defined]
    inner: list[Jaxpr] = list(jaxprs_in_params(equation.params))
    return equation.primitive.name in _PLAIN and all(_is_plain(e) for j in inner for e in j.eqns)
