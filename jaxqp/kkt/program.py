"""A group of scaled problems, and points in them."""

import dataclasses
import math
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxqp.backends.base import Matrices
from jaxqp.kkt.layout import Layout
from jaxqp.kkt.operator import Operator


class Scaling(NamedTuple):
    """Powers of two that take the user's problem to the scaled one without rounding.

    The user's x is `columns * x`, their z is `rows * z / cost`, their slack is `s / rows`.
    """

    columns: Array
    rows: Array
    cost: Array


class Cost(Protocol):
    """The cost of a group. The solver sees it through the QP that matches it at a point."""

    @property
    def is_quadratic(self) -> bool:
        """Whether that QP is the same everywhere, so that what it proves holds for the problem."""

    @property
    def value(self) -> Array | float:
        """The cost where it was modelled, for `rise` to subtract; zero if it needs no values."""

    def start(self, program: "Program", guess: Array | None) -> Array:
        """An x inside the bounds, for a method that must stay there."""

    def model_at(self, program: "Program", x: Array) -> "Program":
        """The program whose P and q match the cost to second order at x."""

    def rise(self, program: "Program", x: Array, gradient: Array, dx: Array) -> tuple[Array, Array]:
        """The rise in the cost from x to x + dx, and the gradient there."""

    def assess(self, model: "Assessment", x: Array, dual_residual: Array) -> "Assessment":
        """The cost's own objective and gap at x, given those of its model there."""


class Assessment(NamedTuple):
    """The objective at a point, and the gap as its two parts, in scaled units.

    Attributes:
        stationarity, complementarity: xᵀ(Px + q + Cᵀz) and zᵀ(d - Cx).
        size: What the gap is judged against.
        gradient_size: The largest term of the cost's gradient.
    """

    objective: Array
    stationarity: Array
    complementarity: Array
    size: Array
    gradient_size: Array


@dataclasses.dataclass(frozen=True)
class Program:
    """Minimize ½ xᵀPx + qᵀx subject to Cx + s = d, with s ≥ 0 or s = 0 row by row.

    Attributes:
        operator: P and C over all variables and rows.
        matrices: The back end beneath the operator.
        d: The limits; zero where infinite.
        inequality, equality: The rows that the iteration enforces. The rest keep s = z = 0.
        count: How many inequalities there are, but at least 1.
        smoothing: The slack × multiplier to end at, or None.
        farthest: The largest magnitude of a finite limit.
        least_shift: What must be added to P's diagonal, as rounding has made it indefinite.
        stiffness: A weight on the equalities with which P is convex, if it is only along them.
    """

    layout: Layout
    operator: Operator
    matrices: Matrices
    cost: Cost
    scaling: Scaling
    q: Array
    d: Array
    inequality: Array
    equality: Array
    count: Array
    smoothing: Array | None
    farthest: Array | float = math.inf
    least_shift: Array | float = 0
    stiffness: Array | float = 1

    def at(self, x: Array) -> "Program":
        """The QP that matches the cost at x. A QP is its own."""
        return self.cost.model_at(self, x)

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.q.dtype).eps)

    def full(self, value: float | bool | Array, dtype: DTypeLike | None = None) -> Array:
        """One number for each member of the group."""
        return jnp.full((1, self.q.shape[1]), value, dtype or self.q.dtype)


class Point(NamedTuple):
    """Variables, slacks and multipliers; also a direction in them."""

    x: Array
    s: Array
    z: Array


class Report(NamedTuple):
    """The measures of a point that the user sees, in their units."""

    objective: Array
    primal_residual: Array
    dual_residual: Array
    gap: Array


class Sizes(NamedTuple):
    """The magnitudes at a point that others are judged against.

    Attributes:
        primal: Of x.
        dual: Of the cost's gradient, or of the multipliers where they are much larger.
        mu: The mean of slack × multiplier.
        least_mu: A mu below which the duality gap no longer matters.
    """

    primal: Array
    dual: Array
    mu: Array
    least_mu: Array


class Iterate(NamedTuple):
    """A point with what is known there: Px + q + Cᵀz, the true slack d - Cx, and its sizes."""

    point: Point
    dual_residual: Array
    slack: Array
    sizes: Sizes
