"""Joins the arithmetic between two kernel calls into one compiled function.

XLA's CPU runtime launches one task for each array that a loop body produces, and hands ready
tasks to other threads. On a chunk that fits in cache this costs several times the arithmetic.
XLA compiles a call marked `xla_cpu_small_call` to a single task, but such a call may not contain a
kernel. So `fused` retraces a function with every stretch of plain arithmetic wrapped in one.
The marks change no result, but XLA does not document them, so they are used only with the jaxlib
series that they were tested on.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

_TESTED_SERIES = ("0.10.",)

# Recomputed in each stretch that needs them, since storing them would cost more.
_TRIVIAL = {
    "abs", "and", "broadcast_in_dim", "convert_element_type", "eq", "ge", "gt", "iota", "le", "lt",
    "ne", "neg", "not", "or", "reshape", "slice", "squeeze",
}  # fmt: skip
_PLAIN = _TRIVIAL | {
    "add", "bitcast_convert_type", "clamp", "concatenate", "div", "gather", "integer_pow",
    "is_finite", "jit", "max", "min", "mul", "pad", "reduce_and", "reduce_or", "rem", "select_n",
    "shift_left", "shift_right_arithmetic", "sign", "sqrt", "square", "stop_gradient", "sub",
    "transpose",
}  # fmt: skip


def fused(function: Callable[..., Any]) -> Callable[..., Any]:
    def wrapped(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        return jax.tree.unflatten(
            jax.tree.structure(shapes), _evaluate(closed, *jax.tree.leaves(args))
        )

    return wrapped if jaxlib.__version__.startswith(_TESTED_SERIES) else function


def _evaluate(closed: ClosedJaxpr, *args: Any) -> list[Any]:
    """Plain equations wait until a kernel, a loop or the end of the program needs their result."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))
    waiting: list[JaxprEqn] = []
    for place, equation in enumerate(jaxpr.eqns):
        if _is_plain(equation):
            waiting.append(equation)
            continue
        later = [v for e in jaxpr.eqns[place + 1 :] for v in e.invars] + list(jaxpr.outvars)
        waiting = _flush(waiting, values, equation.invars, later)
        _bind(equation, values)
    _flush(waiting, values, jaxpr.outvars, [])
    return [_read(values, variable) for variable in jaxpr.outvars]


def _flush(
    waiting: list[JaxprEqn], values: dict[Var, Any], wanted: Sequence[Any], later: Sequence[Any]
) -> list[JaxprEqn]:
    """Compute `wanted` in one call, keep what else is needed later, and return what still waits."""
    results = dict.fromkeys(v for v in _variables(wanted) if v not in values)
    needed, stretch, rest = set(results), [], []
    needed_later = set(_variables(later))
    for equation in reversed(waiting):
        now = not needed.isdisjoint(equation.outvars)
        if now:
            stretch.append(equation)
            needed.update(v for v in _variables(equation.invars) if v not in values)
        if now and (equation.primitive.name not in _TRIVIAL or equation.outvars[0] in results):
            results.update(dict.fromkeys(v for v in equation.outvars if v in needed_later))
        elif not needed_later.isdisjoint(equation.outvars):
            rest.append(equation)
            needed_later.update(_variables(equation.invars))
    if results:
        values.update(zip(results, _call(stretch[::-1], values, list(results)), strict=True))
    return rest[::-1]


def _call(stretch: list[JaxprEqn], values: dict[Var, Any], results: list[Var]) -> list[Any]:
    given = dict.fromkeys(v for e in stretch for v in _variables(e.invars) if v in values)
    inputs = [variable for variable in given if values[variable].size]

    def arithmetic(*arrays: Any) -> tuple[Any, list[Any]]:
        local = {v: jnp.zeros_like(values[v]) for v in given if not values[v].size}
        local.update(zip(inputs, arrays, strict=True))
        for equation in stretch:
            _bind(equation, local)
        # XLA aborts on a marked call with an unused argument, which its own simplifications can
        # leave behind, and fails on one whose lone result it has split over threads. A second
        # result that reads one entry of every argument rules out both.
        entries = (array[(0,) * array.ndim].astype(jnp.float32) for array in arrays)
        return sum(entries, jnp.float32(0)), [local[variable] for variable in results]

    if not inputs:
        return arithmetic()[1]
    # The barrier keeps XLA from moving a constant into the call, which would leave it unused too.
    arrays = [lax.optimization_barrier(values[variable]) for variable in inputs]
    witness, outputs = jax.jit(arithmetic)(*arrays)
    set_xla_metadata(witness, inlineable="false", xla_cpu_small_call="true")
    return outputs


def _bind(equation: JaxprEqn, values: dict[Var, Any]) -> None:
    operands, params = [_read(values, v) for v in equation.invars], equation.params
    if equation.primitive.name == "while":
        tests, steps = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        outputs = lax.while_loop(
            lambda carry: _evaluate(params["cond_jaxpr"], *operands[:tests], *carry)[0],
            lambda carry: _evaluate(params["body_jaxpr"], *operands[tests:steps], *carry),
            operands[steps:],
        )
    elif equation.primitive.name == "cond":
        branches = [lambda b=b: _evaluate(b, *operands[1:]) for b in params["branches"]]
        outputs = lax.switch(operands[0], branches)
    else:
        outputs = equation.primitive.bind(*operands, **params)
        outputs = outputs if equation.primitive.multiple_results else [outputs]
    values.update(zip(equation.outvars, outputs, strict=True))


def _is_plain(equation: JaxprEqn) -> bool:
    inner: list[Jaxpr] = list(jaxprs_in_params(equation.params))
    return equation.primitive.name in _PLAIN and all(_is_plain(e) for j in inner for e in j.eqns)


def _read(values: dict[Var, Any], atom: Any) -> Any:
    return atom.val if isinstance(atom, Literal) else values[atom]


def _variables(atoms: Sequence[Any]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]
