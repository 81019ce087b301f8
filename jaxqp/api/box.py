"""`minimize_box`."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxqp.api.arrays import as_array, as_vector, common_dtype
from jaxqp.api.options import OnFailure
from jaxqp.api.solve import solve_problem
from jaxqp.data.objective import trace_objective
from jaxqp.data.problem import Problem
from jaxqp.data.solution import Solution
from jaxqp.data.sparse import SparseMatrix
from jaxqp.kkt.cost import move_inside
from jaxqp.methods.approximate_newton import ApproximateNewton

_APPROXIMATE_NEWTON = ApproximateNewton()
_LARGEST_HESSIAN = 200  # variables; forming a Hessian costs a product for each


def minimize_box(
    f: Callable[..., ArrayLike],
    x0: ArrayLike | Sequence[float],
    lb: ArrayLike | Sequence[float] | None = None,
    ub: ArrayLike | Sequence[float] | None = None,
    args: tuple[object, ...] = (),
    *,
    method: ApproximateNewton = _APPROXIMATE_NEWTON,
    atol: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    max_iter: int | None = None,
    warm_start: Solution | None = None,
    smoothing: ArrayLike | None = None,
    gradient_smoothing: ArrayLike | None = None,
    history: bool = False,
    verbose: bool = False,
    on_failure: OnFailure = "status",
) -> Solution:
    """Find a local minimum of `f(x, *args)` subject to lb ≤ x ≤ ub.

    JAX supplies the derivatives of f, which is evaluated only inside the box. The result is
    differentiable in `args`, the bounds and whatever f closes over; use `jax.vmap` for a batch.

    >>> import jax.numpy as jnp, jaxqp
    >>> def f(x, slope):
    ...     return jnp.sum(jnp.exp(x) - slope * x)
    >>> solution = jaxqp.minimize_box(f, [0, 0], -1, 1, args=(jnp.array([1.0, 5.0]),))
    >>> bool(solution.solved), abs(solution.x).round(4).tolist()
    (True, [0.0, 1.0])

    Args:
        f: A twice differentiable function of a vector, written in JAX, that returns a scalar. As
            with `jax.jit`, it is traced once, and a new function compiles anew.
        x0: The start. Entries on or outside the box are moved inside.
        lb, ub: The bounds: vectors, scalars or None. Any may be infinite, and they may be equal.
        args: Arrays, or pytrees of them, that may change without a new compilation.
        method: The settings. By default the Hessian is formed for up to 200 variables; above that
            only its products with vectors are.
        warm_start: An earlier `Solution`, from which Newton steps on its active set are tried
            before the search from `x0`.
        atol, rtol, max_iter, smoothing, gradient_smoothing, history, verbose, on_failure: As in
            `solve`.
    """
    _check_arguments(f, args, method, warm_start)
    dtype = common_dtype([x0, lb, ub, *jax.tree.leaves(args)])
    x = as_array(x0, "x0")
    if x is None or isinstance(x, SparseMatrix) or x.ndim != 1 or x.size == 0:
        raise ValueError(
            f"x0 has shape {np.shape(x)}, but must be a dense vector with at least one entry; "
            "map minimize_box over a batch with jax.vmap"
        )
    n, against = x.size, f"x0 has shape {x.shape}"
    lb = as_vector(as_array(-np.inf if lb is None else lb, "lb"), "lb", n, against, dtype)
    ub = as_vector(as_array(np.inf if ub is None else ub, "ub"), "ub", n, against, dtype)
    if method.linear_solver == "auto":
        method = dataclasses.replace(
            method, linear_solver="cg" if n > _LARGEST_HESSIAN else "direct"
        )

    objective = trace_objective(f, _start(x.astype(dtype), lb, ub), args)
    solution = solve_problem(
        Problem(objective, np.zeros(n, dtype), lb=lb, ub=ub),
        method=method,
        atol=atol,
        rtol=rtol,
        max_iter=max_iter,
        warm_start=warm_start,
        smoothing=smoothing,
        gradient_smoothing=gradient_smoothing,
        history=history,
        verbose=verbose,
        on_failure=on_failure,
    )
    return dataclasses.replace(solution, x=_rounded_into(solution.x, lb, ub))


def _check_arguments(f: object, args: object, method: object, warm_start: object) -> None:
    if not callable(f):
        raise TypeError(f"f must be a function, got {type(f).__name__}")
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, as in args=(data,), got {type(args).__name__}")
    if not isinstance(method, ApproximateNewton):
        raise TypeError(f"method must be a jaxqp.ApproximateNewton, got {method!r}")
    if not isinstance(warm_start, Solution | None):
        raise TypeError("warm_start must be an earlier Solution; pass a guess for x as x0")


@jax.jit
def _start(x0: jax.Array, lb: jax.Array, ub: jax.Array) -> jax.Array:
    """Bounds that no point meets have a status of their own, which a bad start must not hide."""
    inside = move_inside(x0, lb, ub)
    return jax.lax.stop_gradient(jnp.where(jnp.isfinite(inside), inside, x0))


@jax.custom_jvp
@jax.jit
def _rounded_into(x: jax.Array, lb: jax.Array, ub: jax.Array) -> jax.Array:
    """The tolerance lets x be just outside the box, where the caller's f may not be defined."""
    clipped = jnp.clip(x, lb, ub)
    return jnp.where(jnp.isfinite(clipped), clipped, x)


_rounded_into.defjvp(lambda primals, tangents: (_rounded_into(*primals), tangents[0]))
