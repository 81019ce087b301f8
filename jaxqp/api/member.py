"""One problem: from checked arrays and options to the jitted solve."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqp.api import options
from jaxqp.api.assembly import name_results, stack_vectors
from jaxqp.api.broadcasting import Arrays
from jaxqp.api.choice import Request, choose_method
from jaxqp.api.failures import mark_failure
from jaxqp.api.matrices import Checked
from jaxqp.api.table import print_table
from jaxqp.backends.base import Stored
from jaxqp.backends.sparse.analysis import Structure
from jaxqp.batching.sharding import on_their_mesh, vary_alike
from jaxqp.batching.solve import room_for_seed
from jaxqp.data.gram import Gram
from jaxqp.data.objective import Objective
from jaxqp.data.operator import ImplicitMatrix, LinearOperator
from jaxqp.data.solution import Solution
from jaxqp.derivatives.rule import solve_differentiably
from jaxqp.derivatives.violations import measure_violations
from jaxqp.kkt.layout import Layout
from jaxqp.loop import history, kept
from jaxqp.loop.inputs import Settings, default_tolerance
from jaxqp.methods.protocol import MethodSettings

_padded = jax.jit(history.padded)

#: The arguments in which a solution has no derivative.
_WITHOUT_DERIVATIVE = "atol", "rtol", "gradient_smoothing", "warm_start", "seed"


class Static(NamedTuple):
    """The options that all members of a batch have in common, and the type of their data."""

    method: MethodSettings
    max_iter: int
    history: bool
    verbose: bool
    keep_seed: bool
    dtype: np.dtype
    compute_dtype: np.dtype | None
    objective_sign: int
    on_failure: str


def solve_one(static: Static, arrays: Arrays) -> Solution:
    """`arrays` has the data and the numerical options, by the name of their argument."""
    settings, matrices = settle(static, arrays)
    given = {name: value for name, value in arrays.items() if name not in ("P", "A", "G")}
    for name in ("atol", "rtol"):
        if given[name] is None:
            given[name] = np.asarray(default_tolerance(static.dtype))
    seed = _seed_of(arrays)
    given["seed"] = seed if kept.fits(settings, seed) else None
    given["warm_start"] = options.parts_of_warm_start(arrays["warm_start"])
    with on_their_mesh((matrices.stored, given)):
        solution = _solve(
            settings, static.objective_sign, matrices.structure, matrices.stored, given
        )
    if static.verbose:
        report = functools.partial(print_table, settings.method.describe())
        jax.debug.callback(report, jax.lax.stop_gradient(solution))
    if solution.history is not None:
        record = _padded(solution.history, solution.iterations) if static.history else None
        solution = dataclasses.replace(solution, history=record)
    if static.on_failure == "status":
        return solution
    vectors = [value for name, value in given.items() if name not in _WITHOUT_DERIVATIVE]
    with on_their_mesh(solution):
        return mark_failure(static.on_failure, solution, (matrices.stored, vectors))


def settle(static: Static, arrays: Arrays) -> tuple[Settings, Checked]:
    """All that is known before the values are: the layout, the method and the matrices' form."""

    def has(name: str) -> bool:
        return arrays[name] is not None

    request = Request(
        elastic=has("elastic"),
        smoothed=has("smoothing"),
        keeps_seed=static.keep_seed or _seed_of(arrays) is not None,
        single_precision=static.compute_dtype == np.float32,
        max_iter=static.max_iter,
    )
    method, matrices = choose_method(static.method, arrays, static.dtype, request)
    rows = matrices.m > 0
    layout = Layout(
        matrices.n,
        matrices.p,
        matrices.m,
        upper=rows and has("h"),
        lower=rows and has("h_lower"),
        ub=has("ub"),
        lb=has("lb"),
        elastic=rows and has("elastic"),
    )
    options.check_capable(method, layout, has("smoothing") or has("gradient_smoothing"))
    settings = Settings(
        layout=layout,
        patterns=matrices.patterns,
        method=method,
        max_iter=static.max_iter,
        dtype=static.dtype,
        compute_dtype=static.compute_dtype,
        default_atol=not has("atol"),
        default_rtol=not has("rtol"),
        history=static.history or static.verbose,
        P_precision=_narrow_precision(arrays["P"]),
        gram=isinstance(arrays["P"], Gram),
    )
    if static.keep_seed:
        length = room_for_seed(settings, matrices.structure, matrices.stored)
        settings = dataclasses.replace(settings, seed_length=length)
    return settings, matrices


def _narrow_precision(P: object) -> float:
    """The rounding unit of a matrix of half-precision numbers, and otherwise 0."""
    dtype = getattr(P, "dtype", None)
    narrow = dtype is not None and jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 4
    return float(jnp.finfo(dtype).eps) if narrow and not isinstance(P, Gram) else 0


def _seed_of(arrays: Arrays) -> jax.Array | None:
    """Where P is a function, there is no matrix by which a seed could be recognized."""
    earlier, functions = arrays["warm_start"], isinstance(arrays["P"], LinearOperator | Objective)
    return earlier.seed if isinstance(earlier, Solution) and not functions else None


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve(
    settings: Settings, sign: int, structure: Structure | None, stored: Stored, given: Arrays
) -> Solution:
    dtype = settings.dtype
    stored = Stored._make(
        m if isinstance(m, ImplicitMatrix | Objective | None) else m.astype(dtype) for m in stored
    )
    stored, vectors = vary_alike((stored, stack_vectors(settings.layout, given, dtype)))
    outcome = solve_differentiably(settings, structure, stored, vectors)
    violation = measure_violations(settings, stored, vectors, outcome)
    return name_results(settings.layout, outcome, violation, given["constant"], sign)
