"""What a solve returns."""

import dataclasses
import enum
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqp import internals
from jaxqp.data.display import solution_table, vector_text
from jaxqp.data.empty import empty_like, none_if_empty
from jaxqp.data.findings import describe_conflict, describe_violations
from jaxqp.data.problem import Names


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` holds these as integers, one per batch member.

    >>> import jaxqp
    >>> solution = jaxqp.solve([[1, 0], [0, 1]], [-3, -1], G=[[0, 0]], h=[-1])
    >>> jaxqp.Status(int(solution.status)).name
    'PRIMAL_INFEASIBLE'
    """

    SOLVED = 0
    PRIMAL_INFEASIBLE = 1
    DUAL_INFEASIBLE = 2
    NONCONVEX = 3
    MAX_ITER = 4
    NUMERICAL_ERROR = 5
    INVALID_DATA = 6


ADVICE = {
    Status.PRIMAL_INFEASIBLE: (
        "No point meets the constraints. The nonzero entries of y, z and z_box mark the ones that "
        "conflict (if there are none, a lower limit exceeds its upper one). Relax them, or pass "
        "elastic= to let rows of G be violated."
    ),
    Status.DUAL_INFEASIBLE: (
        "The cost falls without end along the direction x. Add the missing limits or curvature."
    ),
    Status.NONCONVEX: (
        "P is not positive semidefinite. Check its sign, or pass method=jaxqp.NewtonKKT() to find "
        "a local minimum."
    ),
    Status.MAX_ITER: "This is the best iterate. Raise max_iter, or loosen atol and rtol.",
    Status.NUMERICAL_ERROR: (
        "Rounding stopped progress; this is the best iterate. Loosen atol and rtol, or rescale the "
        "problem."
    ),
    Status.INVALID_DATA: (
        "The data holds a NaN, an infinity outside the limits, or a negative weight or tolerance."
    ),
}
_ROUNDING_FAILURES = {Status.MAX_ITER, Status.NUMERICAL_ERROR}
_FLOAT64_ADVICE = (
    'The data was float32. For float64, call jax.config.update("jax_enable_x64", True) before '
    "making the arrays, and leave compute_dtype unset."
)


class History(NamedTuple):
    """One entry per iteration, entry 0 being the start. Those after the last are NaN, 0 or False.

    Attributes:
        objective, primal_residual, dual_residual, gap: As in `Solution`, at each iterate.
        mu: The mean of slack × multiplier, or for `ApproximateNewton` what the step aimed it at.
        primal_step, dual_step: The step lengths that led to the iterate.
        factored: Whether the step factored the KKT matrix.
        updated: Whether it updated or reused an earlier factorization instead.
        finishing: Whether it was a round on the active set.
        inner: The step's share of `Solution.inner_iterations`.
        x: The iterates, for problems of at most 1,000 variables; otherwise it has no columns.
    """

    objective: Array
    primal_residual: Array
    dual_residual: Array
    gap: Array
    mu: Array
    primal_step: Array
    dual_step: Array
    factored: Array
    updated: Array
    finishing: Array
    inner: Array
    x: Array


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """The result of a solve, as a pytree. In a batch every field has the batch's axes first.

    >>> import jaxqp
    >>> solution = jaxqp.solve([[1, 0], [0, 1]], [-3, -1], G=[[1, 0]], h=[1])
    >>> bool(solution.solved), round(float(solution.objective), 3)
    (True, -3.0)

    Attributes:
        x: The minimizer; for `DUAL_INFEASIBLE`, a direction in which the cost is unbounded.
        y, z, z_box: Multipliers of `A`, `G` and the bounds, with Px + q + Gᵀz + Aᵀy + z_box = 0.
            They are positive at an upper limit and negative at a lower one. For
            `PRIMAL_INFEASIBLE` they are a certificate.
        violation: By how much each row of `G` is violated under `elastic`; zero without it.
        objective: The cost at `x`, with the elastic penalty and the problem's constant. It is
            +inf for an infeasible problem and -inf for an unbounded one.
        status: A `Status`, as an integer array.
        iterations: The interior steps and the rounds on the active set.
        factorizations: The factorizations of the KKT matrix.
        inner_iterations: The changes of the active set, plus any work inside the interior steps, as
            their method defines it.
        primal_residual, dual_residual, gap: Absolute, in the largest entry, on the user's data.
        history: A `History` if one was asked for, or None.
        seed: With `keep_seed=True`, the scaling and the factorization, for a later `warm_start`.
            Its layout is private. Otherwise None.

    An array with no entries, such as `y` without equalities, is no leaf of the pytree.
    """

    # Names are in a slot, and so are neither a field nor part of the pytree. As static data they
    # would give named and unnamed solutions different structures, which a scan refuses.
    __slots__ = ("__dict__", "__weakref__", "_names")

    x: Array
    y: Array
    z: Array
    z_box: Array
    violation: Array
    objective: Array
    status: Array
    iterations: Array
    factorizations: Array
    inner_iterations: Array
    primal_residual: Array
    dual_residual: Array
    gap: Array
    history: History | None = None
    seed: Array | None = None

    @property
    def solved(self) -> Array:
        """Whether `status` is `Status.SOLVED`."""
        return self.status == int(Status.SOLVED)

    def with_names(self, names: Names | None) -> "Solution":
        """The same solution, which prints its rows and variables by a problem's `names`.

        `solve_problem` does this itself. Names are no part of the pytree, so a solution that has
        passed through `jit` or `jax.tree.map` has lost them, and prints indices.
        """
        if names is self._given_names():
            return self
        named = dataclasses.replace(self)
        object.__setattr__(named, "_names", names)
        return named

    def _given_names(self) -> Names | None:
        return getattr(self, "_names", None)

    def __getstate__(self) -> dict[str, Any]:
        names = self._given_names()
        return vars(self) if names is None else vars(self) | {"_names": names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            object.__setattr__(self, name, value)

    def __getitem__(self, index: object) -> "Solution":
        """The members of a batch at this index, which may be anything that indexes `status`."""
        batch, parts = np.shape(self.status), index if isinstance(index, tuple) else (index,)
        if not batch:
            raise IndexError("this solution is not a batch, so it has no members to index")
        if not any(isinstance(part, internals.Tracer) for part in parts):
            np.broadcast_to(False, batch)[parts]  # NumPy refuses an index that JAX would clamp.

        def take(field: Array) -> Array:
            whole = (slice(None),) * (field.ndim - len(batch))
            return field[(*parts, *whole)]

        return jax.tree.map(take, self).with_names(self._given_names())

    __iter__ = None  # Python would otherwise iterate by indexing.

    def __repr__(self) -> str:
        counts = count_statuses(self)
        if counts is None:
            return f"Solution(x={self.x!r}, status={self.status!r}, ...)"
        if np.ndim(self.status):
            lines = [f"Solution({self._summary(counts)})"]
        else:
            lines = [
                f"Solution({self._summary(counts)}, objective={float(self.objective):.7g}, "
                f"iterations={int(self.iterations)}, x={vector_text(np.asarray(self.x))})"
            ]
        return "\n".join(lines + self._notes(counts))

    def _repr_html_(self) -> str | None:
        counts = count_statuses(self)
        return solution_table(self, self._summary(counts), self._notes(counts)) if counts else None

    def _summary(self, counts: dict[Status, int]) -> str:
        if not np.ndim(self.status):
            return next(iter(counts)).name
        listed = ", ".join(f"{count} {status.name}" for status, count in counts.items())
        return f"batch of shape {np.shape(self.status)}: {listed}"

    def _notes(self, counts: dict[Status, int]) -> list[str]:
        """Advice on each failure, then the constraints that conflict or are violated."""
        lines = [f"{status.name}: {ADVICE[status]}" for status in counts if status in ADVICE]
        if _ROUNDING_FAILURES & counts.keys() and self.x.dtype == np.float32:
            lines.append(_FLOAT64_ADVICE)
        names = self._given_names() or Names()
        infeasible = np.asarray(self.status) == Status.PRIMAL_INFEASIBLE
        findings = describe_conflict(self, infeasible, names), describe_violations(self, names)
        return lines + [line for line in findings if line]


def count_statuses(solution: Solution) -> dict[Status, int] | None:
    """How many members ended in each status, or None if the fields hold no concrete result."""
    try:
        codes = np.asarray(solution.status)
        if codes.dtype.kind != "i":
            return None
        found, counts = np.unique(codes, return_counts=True)
        return {Status(code): int(count) for code, count in zip(found, counts, strict=True)}
    except (TypeError, ValueError):  # tracers, or a tree of something else in this shape
        return None


_FIELDS = tuple(field.name for field in dataclasses.fields(Solution))
_KEYS = tuple(map(jax.tree_util.GetAttrKey, _FIELDS))
_values_of = operator.attrgetter(*_FIELDS)


def _flatten(solution: Solution) -> tuple[tuple[Any, ...], tuple[()]]:
    x, y, z, z_box, violation, *numbers, history, seed = _values_of(solution)
    y, z, violation = map(none_if_empty, (y, z, violation))
    if type(history) is History:
        history = history._replace(x=none_if_empty(history.x))
    return (x, y, z, z_box, violation, *numbers, history, seed), ()


def _flatten_with_keys(solution: Solution) -> tuple[list[tuple[Any, Any]], tuple[()]]:
    return list(zip(_KEYS, _flatten(solution)[0], strict=True)), ()


def _unflatten(_: tuple[()], children: Iterable[Any]) -> Solution:
    solution = object.__new__(Solution)  # A frozen class's own constructor is several times slower.
    fields = vars(solution)
    fields.update(zip(_FIELDS, children, strict=True))
    if absent := [name for name in ("y", "z", "violation") if fields[name] is None]:
        fields.update(dict.fromkeys(absent, empty_like(solution.x)))
    history = solution.history
    if type(history) is History and history.x is None:
        fields["history"] = history._replace(x=empty_like(history.mu, new_axis=True))
    return solution


def _register() -> None:
    jax.tree_util.register_pytree_with_keys(Solution, _flatten_with_keys, _unflatten, _flatten)
    # So that a function that takes or returns a `Solution` can be serialized.
    jax.export.register_pytree_node_serialization(
        Solution,
        serialized_name="jaxqp.Solution",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: (),
    )
    jax.export.register_namedtuple_serialization(History, serialized_name="jaxqp.History")


_register()
