"""`solve` and `solve_problem`."""

import functools
import operator

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxqp.api import options
from jaxqp.api.arguments import take_arguments
from jaxqp.api.arrays import Given
from jaxqp.api.broadcasting import OPTION_RANKS
from jaxqp.api.eager import Solver, all_arrays, solver_for
from jaxqp.api.member import Static, settle
from jaxqp.api.problems import as_problem, needs_float64
from jaxqp.data.objective import Objective
from jaxqp.data.operator import LinearOperator
from jaxqp.data.problem import RANKS, Problem
from jaxqp.data.solution import Solution
from jaxqp.methods.auto import Auto
from jaxqp.methods.protocol import MethodSettings

_AUTO = Auto()
_DATA_OF = operator.attrgetter(*RANKS)
_FUNCTIONS = LinearOperator, Objective  # the forms of P that hold code of the user's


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
    on_failure: options.OnFailure = "status",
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
        on_failure: What a member that is not `SOLVED` does. With "status" only its status says so,
            and its derivatives are zero. "nan" makes its x, multipliers, violation and objective
            NaN, and their derivatives. "raise" raises an error that names the member and its
            status, when the solve runs, under `jit` too.
    """
    return _solve(
        (P, q, G, h, A, b, lb, ub, h_lower, None),
        (atol, rtol, smoothing, gradient_smoothing, elastic, warm_start),
        (1, method, max_iter, compute_dtype, history, verbose, keep_seed, on_failure),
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
    on_failure: options.OnFailure = "status",
) -> Solution:
    """Solve a `Problem` or a `qpsolvers.Problem`, with the options of `solve`.

    The objective includes the problem's constant. Outside JAX's transformations, a
    `qpsolvers.Problem` of float64 gets float64 results even if `jax_enable_x64` is off. They are
    then NumPy arrays, since JAX would narrow its own at their first use.

    >>> import jaxqp
    >>> problem = jaxqp.Problem([[1, 0], [0, 1]], [-3, -1], G=[[1, 0]], h=[1])
    >>> jaxqp.solve_problem(problem).x.round(4).tolist()
    [1.0, 1.0]
    """
    in_float64, problem = needs_float64(problem), as_problem(problem)
    sign = problem.objective_sign
    numbers = atol, rtol, smoothing, gradient_smoothing, elastic, warm_start
    choices = sign, method, max_iter, compute_dtype, history, verbose, keep_seed, on_failure
    if in_float64:
        with jax.enable_x64(True):
            solution = jax.device_get(_solve(_DATA_OF(problem), numbers, choices))
    else:
        solution = _solve(_DATA_OF(problem), numbers, choices)
    return solution.with_names(problem.names)


def method_for(problem: Problem, method: MethodSettings, max_iter: int | None) -> MethodSettings:
    """What `method` stands for on one problem, with no other option."""
    given, dtype, _ = take_arguments(_DATA_OF(problem), (None,) * len(OPTION_RANKS))
    functions = isinstance(problem.P, _FUNCTIONS)
    solver = _check(dtype, functions, problem.objective_sign, method, max_iter)
    return settle(solver.static, all_arrays(given))[0].method


def _solve(
    data: tuple[Given, ...], numbers: tuple[Given, ...], choices: tuple[Given, ...]
) -> Solution:
    """The first two are as `take_arguments` has them, and `choices` are the last of `_check`."""
    given, dtype, concrete = take_arguments(data, numbers)
    key: tuple[Given, ...] = dtype, isinstance(data[0], _FUNCTIONS), *choices
    try:
        solver = _checked_before(*key)
    except TypeError:  # An option is wrong or has no hash. This says which, or does without.
        solver = None
    return (solver or _check(*key))(given, concrete)


def _check(
    dtype: np.dtype,
    functions: bool,
    objective_sign: int,
    method: MethodSettings,
    max_iter: int | None,
    compute_dtype: DTypeLike | None = None,
    history: bool = False,
    verbose: bool = False,
    keep_seed: bool = False,
    on_failure: str = "status",
) -> Solver:
    if objective_sign not in (1, -1):
        raise ValueError(f"objective_sign must be 1 or -1, got {objective_sign!r}")
    static = Static(
        method=options.check_method(method),
        max_iter=options.check_max_iter(max_iter, dtype),
        history=options.check_flag(history, "history"),
        verbose=options.check_flag(verbose, "verbose"),
        keep_seed=options.check_flag(keep_seed, "keep_seed"),
        dtype=dtype,
        compute_dtype=options.check_compute_dtype(compute_dtype, dtype, functions),
        objective_sign=objective_sign,
        on_failure=options.check_on_failure(on_failure),
    )
    return solver_for(static)


_checked_before = functools.lru_cache(maxsize=256, typed=True)(_check)
