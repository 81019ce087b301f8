"""A CVXPY model as a JAX function."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqp import internals
from jaxqp.api.failures import raise_if_failed
from jaxqp.api.solve import solve_problem
from jaxqp.data.solution import Solution
from jaxqp.ecosystem.cvxpy.affine import Evaluator, Input
from jaxqp.ecosystem.cvxpy.canonical import Canonical, canonicalize
from jaxqp.ecosystem.cvxpy.checks import check_model
from jaxqp.ecosystem.cvxpy.parameters import as_arrays, batch_shapes, flatten
from jaxqp.ecosystem.cvxpy.reduced import Reduced, nan_unless

_OPTIONS = [name for name in inspect.signature(solve_problem).parameters if name != "problem"]
_TRACED = ("atol", "rtol", "smoothing", "gradient_smoothing", "elastic")

_Options = Mapping[str, Any]


class LayerSolution(NamedTuple):
    """What `CvxpyLayer.solve` returns, as a pytree. Every array has the batch axes in front.

    Attributes:
        variables: What calling the layer returns. NaN for a member that is not solved.
        objective: The model's objective, with any elastic penalty. NaN if not solved.
        iterates: The variables at the point where the solver stopped, whatever the status. They
            are finite, and have a zero derivative if the member is not solved, unless
            `on_failure` is "nan".
        solution: The `Solution` of the program that jaxqp was given, in its own variables.
    """

    variables: tuple[Array, ...]
    objective: Array
    iterates: tuple[Array, ...]
    solution: Solution

    @property
    def status(self) -> Array:
        """A `jaxqp.Status` for each member, as an integer array."""
        return self.solution.status

    @property
    def solved(self) -> Array:
        """Whether `status` is `Status.SOLVED`."""
        return self.solution.solved


class CvxpyLayer:
    """A function from the parameters of a CVXPY model to its optimal variables.

    CVXPY is used only here. A call is pure JAX, and works under `jit`, `vmap` and every kind of
    derivative. A member that is not solved comes back as NaN, and `solve` says why.

    >>> import cvxpy as cp, jax.numpy as jnp
    >>> from jaxqp.ecosystem.cvxpy import CvxpyLayer
    >>> x, point = cp.Variable(3, nonneg=True), cp.Parameter(3)
    >>> model = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [cp.sum(x) == 1])
    >>> (nearest,) = CvxpyLayer(model, [point], [x])(jnp.array([1.0, 0.5, -1.0]))
    >>> [round(abs(entry), 3) for entry in nearest.tolist()]
    [0.75, 0.25, 0.0]

    Args:
        problem: A model that follows CVXPY's DPP rules and reduces to a QP or an LP.
        parameters: All of its parameters, in the order in which calls will give them.
        variables: The variables to return, which may include constraints' `dual_variables`.
        solver_args: Options of `jaxqp.solve` for every call. With `on_failure="nan"` the
            derivatives of a member that is not solved are NaN too, and "raise" raises an error.
        canon_backend: CVXPY's option of that name.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        *,
        solver_args: _Options | None = None,
        canon_backend: str | None = None,
    ) -> None:
        check_model(problem, parameters, variables)
        self._parameters, self._options = tuple(parameters), _check_options(solver_args)
        self._canonical = canonicalize(problem, parameters, variables, canon_backend)
        self._unbounded = _only_in_limits(self._canonical)
        self._start_caches()

    def _start_caches(self) -> None:
        self._reduce = functools.cache(functools.partial(Reduced, self._canonical))
        self._solve_batch = jax.jit(self._map_members, static_argnums=0)

    def __getstate__(self) -> dict[str, Any]:
        """The caches hold traced and compiled code, so a copy starts its own."""
        caches = ("_reduce", "_solve_batch")
        return {name: value for name, value in vars(self).items() if name not in caches}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start_caches()

    def __call__(
        self, *values: ArrayLike, solver_args: _Options | None = None
    ) -> tuple[Array, ...]:
        """The optimal variables, or NaN for a member that is not solved.

        Args:
            values: One for each parameter. Leading axes are batch axes, and broadcast.
            solver_args: Options of `jaxqp.solve`, which override the layer's. `warm_start` takes
                what `solve` returned earlier.
        """
        return self.solve(*values, solver_args=solver_args).variables

    def solve(self, *values: ArrayLike, solver_args: _Options | None = None) -> LayerSolution:
        """The same as a call, with each member's status and objective."""
        options = self._options | _check_options(solver_args)
        options = {name: value for name, value in options.items() if value is not None}
        traced = {name: options.pop(name) for name in _TRACED if name in options}
        start = options.pop("warm_start", None)
        arrays = as_arrays(self._parameters, values)
        raises_here = options.get("on_failure") == "raise" and internals.outside_transformations()
        if raises_here:  # The error can be an ordinary one, which needs no callback.
            del options["on_failure"]
        result = self._solve_batch(tuple(options.items()), traced, start and start.solution, arrays)
        if raises_here:
            raise_if_failed(result.status)
        return result

    def _map_members(
        self,
        static: tuple[tuple[str, Any], ...],
        traced: _Options,
        start: Solution | None,
        arrays: list[Array],
    ) -> LayerSolution:
        shapes = batch_shapes(self._parameters, arrays)
        batch, start_shape = jnp.broadcast_shapes(*shapes), start.status.shape if start else ()
        if start_shape not in ((), batch):
            raise ValueError(f"warm_start has batch shape {start_shape}, but this call has {batch}")
        member = functools.partial(self._solve_member, {**dict(static), **traced})
        return _broadcast(member, [start, *arrays], [start_shape, *shapes], batch)

    def _solve_member(
        self, options: _Options, start: Solution | None, *arrays: Array
    ) -> LayerSolution:
        dtype = arrays[0].real.dtype if arrays else jax.dtypes.canonicalize_dtype(float)
        values, valid = {}, jnp.array(True)
        for item, source, array in zip(self._parameters, self._unbounded, arrays, strict=True):
            values[source], acceptable = flatten(item, array, self._unbounded[source])
            valid &= acceptable
        unbounded = {source for source, entries in self._unbounded.items() if entries.any()}
        evaluator = Evaluator(values, unbounded, dtype)

        options = dict(options)
        reduced = self._reduce(dtype == np.float32, "elastic" in options)
        price = options.pop("elastic", None)
        if price is not None and reduced.written.any():
            options["elastic"] = jnp.where(reduced.written, jnp.asarray(price, dtype), np.inf)
        solution = solve_problem(reduced.problem(evaluator, valid), warm_start=start, **options)

        found, cost = reduced.recover(evaluator, solution)
        if "elastic" in options:
            cost += (
                jnp.where(options["elastic"] < np.inf, options["elastic"], 0) @ solution.violation
            )
        solved = solution.solved

        def answer(array: Array) -> Array:
            if options.get("on_failure") != "nan":
                return nan_unless(solved, array)
            # A failed member's objective is NaN, and so are its derivatives in all the data.
            return jnp.where(solved, array, solution.objective.astype(array.dtype))

        return LayerSolution(
            variables=tuple(map(answer, found)),
            objective=answer(self._canonical.sign * cost),
            iterates=tuple(jnp.where(solved, array, lax.stop_gradient(array)) for array in found),
            solution=solution,
        )


def _check_options(solver_args: _Options | None) -> dict[str, Any]:
    options = dict(solver_args or {})
    for name, value in options.items():
        if name not in _OPTIONS:
            raise TypeError(f"solver_args has no option {name!r}; it takes {', '.join(_OPTIONS)}")
        if name in _TRACED and np.shape(value) != ():
            raise ValueError(f"{name} has shape {np.shape(value)}, but a layer takes a scalar")
        if name in _TRACED and not isinstance(value, Array | None) and not value >= 0:
            raise ValueError(f"{name} must not be negative or NaN, got {value}")
    if not isinstance(options.get("warm_start"), LayerSolution | None):
        raise TypeError("warm_start must be what the layer's solve method returned earlier")
    return options


def _only_in_limits(canonical: Canonical) -> dict[Input, np.ndarray]:
    """For each parameter, the entries that appear only in h, and so may be infinite."""
    P, q, A, b, G, h = canonical.program
    masks = {source: np.zeros(source.size, bool) for source in canonical.inputs}
    for matrix in h, P, q, A, b, G, canonical.offset:
        for source, term in matrix.terms.items():
            masks[source][term.indices] = matrix is h
    return masks


def _broadcast(
    function: Callable[..., LayerSolution],
    arguments: list[Any],
    shapes: list[tuple[int, ...]],
    batch: tuple[int, ...],
) -> LayerSolution:
    """Map over the batch axes. An argument that lacks one, or has it of size 1, is not copied."""
    for axis in range(-1, -len(batch) - 1, -1):
        mapped = [len(shape) >= -axis and shape[axis] == batch[axis] for shape in shapes]
        function = jax.vmap(function, [0 if along else None for along in mapped])
        arguments = [
            value if along or len(shape) < -axis else value.squeeze(len(shape) + axis)
            for value, shape, along in zip(arguments, shapes, mapped, strict=True)
        ]
    return function(*arguments)
