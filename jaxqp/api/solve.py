"""`solve` and `solve_problem`."""

import functools

from jax.typing import DTypeLike

from jaxqp.api import options
from jaxqp.api.arrays import Given, as_array, common_dtype
from jaxqp.api.broadcasting import OPTION_RANKS, Arrays, batch_shape, flatten_columns, map_members
from jaxqp.api.member import Static, settle, solve_one
from jaxqp.api.problems import as_problem
from jaxqp.data.objective import Objective
from jaxqp.data.operator import LinearOperator
from jaxqp.data.problem import RANKS, Problem
from jaxqp.data.solution import Solution
from jaxqp.methods.auto import Auto
from jaxqp.methods.protocol import MethodSettings

_AUTO = Auto()


def solve(
    P: Given,
    q: Given,
    G: Given = None,
    h: Given = None,
    A: Given = None,
    b: Given = None,
    lb: Given = None,
    ub: Given = None,
    *,
    h_lower: Given = None,
    method: MethodSettings = _AUTO,
    atol: Given = None,
    rtol: Given = None,
    max_iter: int | None = None,
    warm_start: Given = None,
    smoothing: Given = None,
    gradient_smoothing: Given = None,
    elastic: Given = None,
    history: bool = False,
    verbose: bool = False,
    compute_dtype: DTypeLike | None = None,
    keep_seed: bool = False,
) -> Solution:
    """Minimize ½ xᵀPx + qᵀx subject to h_lower ≤ Gx ≤ h, Ax = b and lb ≤ x ≤ ub.

    It is jitted inside and differentiable in all its data. Leading axes make a batch, and broadcast
    as in NumPy; `jax.vmap` does the same. A problem with no solution gives a status, not an error.

    >>> import jaxqp
    >>> solution = jaxqp.solve([[1, 0], [0, 1]], [-3, -1], G=[[1, 0]], h=[1])
    >>> bool(solution.solved), solution.x.round(4).tolist(), solution.z.round(4).tolist()
    (True, [1.0, 1.0], [2.0])

    Args:
        P: The quadratic cost, of which the symmetric part is used; None for a linear program.
            Matrices may be dense, SciPy sparse, BCOO or BCSR. P may also be a number or a vector,
            which stands for a diagonal matrix, a `Gram` or a `LinearOperator`.
        q: The linear cost.
        G, h, h_lower: Inequality rows and their limits. Any limit may be a scalar or infinite.
        A, b: Equality rows.
        lb, ub: Bounds on x.
        method: The settings of a method.
        atol, rtol: Residuals and gap must be within atol + rtol · (size of their terms). By
            default the solver aims at 1e-8, and for float32 data accepts 1e-5.
        max_iter: The most steps to take: by default 300 for float64 data and 100 for float32.
        warm_start: An earlier `Solution`, or a guess for x.
        smoothing: Return the central-path point where each slack × multiplier has this value.
        gradient_smoothing: Return the exact solution, with the derivative of that point.
        elastic: Let rows of G be violated at this cost per unit: a scalar, or one for each row.
            An infinite cost keeps a row hard.
        history: Whether to fill in `Solution.history`.
        verbose: Whether to print a table of the iterations when the solve ends.
        compute_dtype: The type that the solve and its derivative work in. None is float64 on CPUs
            and GPUs, also when `jax_enable_x64` is off, and the data's type elsewhere. The results
            have the data's type.
        keep_seed: Whether to fill in `Solution.seed`, so that a solve that is warm-started from
            this one begins with its scaling and its factorization.
    """
    return solve_problem(
        Problem(P, q, G, h, A, b, lb, ub, h_lower=h_lower),
        method=method,
        atol=atol,
        rtol=rtol,
        max_iter=max_iter,
        warm_start=warm_start,
        smoothing=smoothing,
        gradient_smoothing=gradient_smoothing,
        elastic=elastic,
        history=history,
        verbose=verbose,
        compute_dtype=compute_dtype,
        keep_seed=keep_seed,
    )


def solve_problem(
    problem: Problem,
    *,
    method: MethodSettings = _AUTO,
    atol: Given = None,
    rtol: Given = None,
    max_iter: int | None = None,
    warm_start: Given = None,
    smoothing: Given = None,
    gradient_smoothing: Given = None,
    elastic: Given = None,
    history: bool = False,
    verbose: bool = False,
    compute_dtype: DTypeLike | None = None,
    keep_seed: bool = False,
) -> Solution:
    """Solve a `Problem` or a `qpsolvers.Problem`, with the options of `solve`.

    The objective includes the problem's constant.

    >>> import jaxqp
    >>> problem = jaxqp.Problem([[1, 0], [0, 1]], [-3, -1], G=[[1, 0]], h=[1])
    >>> jaxqp.solve_problem(problem).x.round(4).tolist()
    [1.0, 1.0]
    """
    numbers = atol, rtol, smoothing, gradient_smoothing, elastic, warm_start
    static, arrays = _check(
        as_problem(problem),
        dict(zip(OPTION_RANKS, numbers, strict=True)),
        method,
        max_iter,
        compute_dtype,
        history=history,
        verbose=verbose,
        keep_seed=keep_seed,
    )
    return map_members(functools.partial(solve_one, static), arrays, batch_shape(arrays))


def method_for(problem: Problem, method: MethodSettings, max_iter: int | None) -> MethodSettings:
    """What `method` stands for on one problem, with no other option."""
    flags = dict.fromkeys(("history", "verbose", "keep_seed"), False)
    checked = _check(problem, dict.fromkeys(OPTION_RANKS), method, max_iter, None, **flags)
    return settle(*checked)[0].method


def _check(
    problem: Problem,
    numbers: Arrays,
    method: MethodSettings,
    max_iter: int | None,
    compute_dtype: DTypeLike | None,
    **flags: bool,
) -> tuple[Static, Arrays]:
    """All that can be checked before the members of a batch are taken apart."""
    arrays = {name: as_array(getattr(problem, name), name) for name in RANKS}
    dtype = common_dtype([getattr(problem, name) for name in RANKS if name != "constant"])
    _check_blocks(problem, numbers)
    functions = isinstance(problem.P, LinearOperator | Objective)
    static = Static(
        method=options.check_method(method),
        max_iter=options.check_max_iter(max_iter, dtype),
        dtype=dtype,
        compute_dtype=options.check_compute_dtype(compute_dtype, dtype, functions),
        objective_sign=problem.objective_sign,
        **{name: options.check_flag(value, name) for name, value in flags.items()},
    )
    for name, value in numbers.items():
        check = options.check_warm_start if name == "warm_start" else options.check_weight
        arrays[name] = check(value, name)
    return static, flatten_columns(arrays)


def _check_blocks(problem: Problem, numbers: Arrays) -> None:
    needs = {"h": problem.h, "h_lower": problem.h_lower, "elastic": numbers["elastic"]}
    for name, value in needs.items():
        if value is not None and problem.G is None:
            raise ValueError(f"{name} was given without G")
    if problem.G is not None and problem.h is None and problem.h_lower is None:
        raise ValueError("G was given without h or h_lower")
    if (problem.A is None) != (problem.b is None):
        raise ValueError("A was given without b" if problem.b is None else "b was given without A")
    if problem.objective_sign not in (1, -1):
        raise ValueError(f"objective_sign must be 1 or -1, got {problem.objective_sign!r}")
    if numbers["smoothing"] is not None and numbers["gradient_smoothing"] is not None:
        raise ValueError("smoothing and gradient_smoothing exclude each other; pass one")
