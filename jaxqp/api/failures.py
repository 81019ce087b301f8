"""`on_failure`: what becomes of a member that is not solved. It acts on the finished `Solution`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxqp import internals
from jaxqp.data.solution import ADVICE, Solution, Status
from jaxqp.internals import Lowering, Target

#: The fields that "nan" replaces. The status, counts and residuals stay, to tell what went wrong.
_RESULTS = "x", "y", "z", "z_box", "violation", "objective"


@functools.partial(jax.jit, static_argnums=0)
def mark_failure(on_failure: str, solution: Solution, data: object) -> Solution:
    """One member's solution under "nan" or "raise". `data` has all that it is differentiable in.

    Under "raise" every field is made to depend on the check, which JAX would otherwise drop
    from a program that keeps only x, or only a gradient.
    """
    status = _checked(solution.status) if on_failure == "raise" else solution.status
    failed, dtype = status != int(Status.SOLVED), solution.x.dtype
    if on_failure == "raise":
        solution = jax.tree.map(lambda a: jnp.where(failed, jnp.zeros_like(a), a), solution)
        return dataclasses.replace(solution, status=status)

    # The solver's own derivative is zero for a failed member, whatever is sent through it. So the
    # NaN takes a path of its own, from the data to the results, which is cut for a solved member.
    leaves = [leaf for leaf in jax.tree.leaves(data) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    total = sum(jnp.sum(leaf.astype(dtype)) for leaf in leaves)
    nan = _as_nan(jnp.where(failed, total, 0), jnp.where(failed, jnp.nan, 0).astype(dtype))
    results: dict[str, Any] = {
        name: jnp.where(failed, nan, getattr(solution, name)) for name in _RESULTS
    }
    return dataclasses.replace(solution, **results)


def raise_if_failed(status: Array | np.ndarray, first: int | None = None) -> None:
    """With `first`, the statuses are a slice of a longer batch, and begin at that member."""
    codes = np.asarray(status)
    failed = codes != int(Status.SOLVED)
    if not failed.any():
        return
    index = tuple(np.argwhere(failed)[0].tolist())
    found, count = Status(int(codes[index])), int(failed.sum())
    member = index[0] + (first or 0) if len(index) == 1 else index
    who = f"member {member} of the batch" if index else "the problem"
    others = f" ({count} of {codes.size} members failed)" if count > 1 and first is None else ""
    raise RuntimeError(f"jaxqp: {who} ended as {found.name}{others}. {ADVICE[found]}")


@jax.custom_jvp
def _as_nan(value: Array, nan: Array) -> Array:
    """`nan`, with derivatives of every order in `value` that are multiples of it."""
    return nan


@_as_nan.defjvp
def _as_nan_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    nan = _as_nan(*primals)
    return nan, nan * tangents[0]


@custom_vmap
def _checked(status: Array) -> Array:
    """`status` as it is. Python is called, to raise the error, only if some member has failed.

    All devices see all statuses and raise alike. One that went on would wait for the others for
    ever, at the program's next exchange.
    """
    manual = jax.sharding.get_abstract_mesh().manual_axes  # those of an enclosing shard_map
    everyone = lax.all_gather(status, manual, tiled=status.ndim > 0) if manual else status
    failed = (everyone != int(Status.SOLVED)).any()
    return status + lax.cond(failed, lambda: _report.bind(everyone)[0], lambda: jnp.int32(0))


@_checked.def_vmap
def _check_together(_size: int, _batched: list[bool], status: Array) -> tuple[Array, bool]:
    """One check sees the whole batch, so it can name the member, and its branch stays a branch."""
    return _checked(status), True


def _raise(status: np.ndarray) -> list[np.ndarray]:
    raise_if_failed(status)
    return [np.zeros((), np.int32)]


def _lower_report(target: Target, context: Lowering, status: object) -> object:
    if target is not Target.OTHER:
        return internals.lower_callback(_raise, context, status)
    call = functools.partial(jax.pure_callback, _raise, [jax.ShapeDtypeStruct((), np.int32)])
    return internals.lower_function(call, context, status)


_report = internals.define_primitive(
    "jaxqp_failure_callback", lambda _: [jax.typeof(np.int32(0))], _lower_report, calls_python=True
)
