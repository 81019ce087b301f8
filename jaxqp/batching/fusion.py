"""Retraces a function so that XLA's CPU runtime spends little time on launching its parts.

The runtime launches one task for each array that a loop body produces, and hands ready tasks to
other threads. On a chunk that fits in cache this costs several times the arithmetic. So:

- Each stretch of arithmetic between two kernels becomes a call marked `xla_cpu_small_call`, which
  XLA compiles to a single task. Such a call may not contain a kernel.
- A loop's new state is written by one kernel, where XLA would add a task to copy each array.

None of this changes a result, but XLA does not document the marks, so they are used only with the
jaxlib series that they were tested on.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from jaxqp.batching.stretches import Task, plan
from jaxqp.kernels import library

_TESTED_SERIES = ("0.10.",)

Values = dict[Var, Any]


def fused(function: Callable[..., Any]) -> Callable[..., Any]:
    def wrapped(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        return jax.tree.unflatten(
            jax.tree.structure(shapes), _evaluate(closed, *jax.tree.leaves(args))
        )

    return wrapped if jaxlib.__version__.startswith(_TESTED_SERIES) else function


def _evaluate(closed: ClosedJaxpr, *args: Any, carried: bool = False) -> list[Any]:
    """With `carried`, the results are the next state of a loop."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))
    tasks = plan(jaxpr)
    for task in tasks:
        if task.plain:
            _call_arithmetic(task, values)
        else:
            _bind(task.equations[0], values)
    outputs = [_read(values, variable) for variable in jaxpr.outvars]
    if carried:
        computed = {variable for task in tasks if task.plain for variable in task.results}
        places = [
            place
            for place, variable in enumerate(jaxpr.outvars)
            if not isinstance(variable, Literal) and variable in computed and outputs[place].size
        ]
        arrays = [outputs[place] for place in places]
        copies = library.call("copy", library.like(*arrays), *arrays) if arrays else []
        for place, copy in zip(places, copies, strict=True):
            outputs[place] = copy
    return outputs


def _call_arithmetic(task: Task, values: Values) -> None:
    inputs = [variable for variable in task.inputs if values[variable].size]

    def arithmetic(*arrays: Any) -> tuple[Any, list[Any]]:
        local = {v: jnp.zeros_like(values[v]) for v in task.inputs if not values[v].size}
        local.update(zip(inputs, arrays, strict=True))
        for equation in task.equations:
            _bind(equation, local)
        # XLA aborts on a marked call with an unused argument, which its own simplifications can
        # leave behind, and fails on one whose lone result it has split over threads. A second
        # result that reads one entry of every argument rules out both.
        return _witness(arrays), [local[variable] for variable in task.results]

    if inputs:
        # The barrier keeps XLA from moving a constant into the call, leaving it unused too.
        arrays = [lax.optimization_barrier(values[variable]) for variable in inputs]
        witness, outputs = jax.jit(arithmetic)(*arrays)
        set_xla_metadata(witness, inlineable="false", xla_cpu_small_call="true")
    else:
        outputs = arithmetic()[1]
    values.update(zip(task.results, outputs, strict=True))


def _witness(arrays: Sequence[Any]) -> Any:
    """A number that depends on all `arrays`, in as few operations as will do."""
    totals: dict[Any, Any] = {}
    for array in arrays:
        entry, kind = lax.slice(array, (0,) * array.ndim, (1,) * array.ndim), array.dtype
        join = lax.bitwise_or if kind == jnp.bool_ else lax.add
        key = kind, array.ndim
        totals[key] = join(totals[key], entry) if key in totals else entry
    return sum(total.astype(jnp.float32).reshape(()) for total in totals.values())


def _bind(equation: JaxprEqn, values: Values) -> None:
    operands, params = [_read(values, v) for v in equation.invars], equation.params
    if equation.primitive.name == "while":
        tests, steps = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        outputs = lax.while_loop(
            lambda carry: _evaluate(params["cond_jaxpr"], *operands[:tests], *carry)[0],
            lambda carry: _evaluate(
                params["body_jaxpr"], *operands[tests:steps], *carry, carried=True
            ),
            operands[steps:],
        )
    elif equation.primitive.name == "cond":
        branches = [lambda b=b: _evaluate(b, *operands[1:]) for b in params["branches"]]
        outputs = lax.switch(operands[0], branches)
    else:
        outputs = equation.primitive.bind(*operands, **params)
        outputs = outputs if equation.primitive.multiple_results else [outputs]
    values.update(zip(equation.outvars, outputs, strict=True))


def _read(values: Values, atom: Any) -> Any:
    return atom.val if isinstance(atom, Literal) else values[atom]
