"""The problem as the active-set stage sees it: the user's data, unscaled, with units beside it."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqp.backends.base import Matrices
from jaxqp.data.problem import INFINITE_LIMIT
from jaxqp.kkt.layout import Layout
from jaxqp.kkt.operator import Stacked
from jaxqp.kkt.program import Cost, Program, Scaling
from jaxqp.linalg.pieces import cut, glue
from jaxqp.linalg.reductions import largest, reduce


class Units(NamedTuple):
    """Sizes that make x / variables, gradient × variables, slack / rows and z × rows comparable."""

    variables: Array
    rows: Array


class Survey(NamedTuple):
    """Units, whether the diagonal of P allows it to be convex, and which rows have only zeros."""

    units: Units
    plausible: Array
    empty: Array


@dataclasses.dataclass(frozen=True)
class Problem:
    """Minimize ½ xᵀPx + qᵀx subject to Cx ≤ d, or Cx = d where the program has an equality.

    An elastic row needs no variable for its violation here: its price is a cap on its multiplier.

    Attributes:
        limits: d, with a huge number for a row that has no limit.
        lower, upper: The bounds on x, or None.
        prices: The cap on each multiplier, or None if no row is elastic.
    """

    program: Program
    limits: Array
    lower: Array | None
    upper: Array | None
    prices: Array | None

    @property
    def has_equalities(self) -> bool:
        return self.program.layout.p > 0 or self.program.layout.two_sided

    @property
    def has_resting(self) -> bool:
        """Whether a row outside the working set may have a multiplier."""
        return self.prices is not None or self.program.layout.bounded

    def clip(self, x: Array) -> Array:
        x = x if self.lower is None else jnp.maximum(x, self.lower)
        return x if self.upper is None else jnp.minimum(x, self.upper)

    def violation(self, excess: Array, z: Array | None = None) -> Array:
        """By how much each Cx - d is on the wrong side of zero for a row that is not held.

        With z, a row that has a multiplier must also not be below its limit.
        """
        both_ways = self.program.equality if self.has_equalities else None
        if z is not None:
            both_ways = z > 0 if both_ways is None else both_ways | (z > 0)
        above = (
            excess if z is None or self.prices is None else jnp.where(z < self.prices, excess, 0)
        )
        return above if both_ways is None else jnp.where(both_ways & (excess < 0), -excess, above)


def pose(
    layout: Layout, matrices: Matrices, cost: Cost, q: Array, d: Array, soft: Array | None
) -> Problem:
    """q and d are over the variables and rows of `layout`, so q ends with the prices."""
    hard = dataclasses.replace(layout, elastic=False)
    q, d, prices = q[: layout.n], cut(d, hard.rows)[0], q[layout.n :]
    far = float(jnp.finfo(d.dtype).max) / 4
    equality = hard.mask("equalities")
    # A limit that nothing can meet becomes NaN, with which no point is verified.
    marked = jnp.where(d >= INFINITE_LIMIT, far, jnp.where(d > -INFINITE_LIMIT, d, jnp.nan))
    limits = jnp.where(equality, d, marked) if hard.p else marked
    caps = None
    if soft is not None:
        before, _, after = cut(jnp.full_like(d, jnp.inf), hard.sides.start, hard.sides.stop)
        caps = glue(before, jnp.where(soft, prices, jnp.inf), after)
    bounds = hard.split(limits)
    if hard.two_sided:  # Limits that meet make the upper side an equality, and the lower one idle.
        meet = (limits + hard.opposite(limits) == 0) & ~equality
        meet &= hard.mask(*hard.paired_kinds)
        meet = meet if caps is None else meet & (caps == jnp.inf)
        equality |= meet & hard.mask("upper", "ub")
        limits = jnp.where(meet & ~equality, far, limits)
    finite, one = limits < far, jnp.ones_like(q[:1])
    program = Program(
        layout=hard,
        operator=Stacked(matrices, hard),
        matrices=matrices,
        cost=cost,
        scaling=Scaling(one, one, one),
        q=q,
        d=jnp.where(finite, limits, 0),
        inequality=finite & ~equality,
        equality=jnp.broadcast_to(equality, d.shape),
        count=one,
        smoothing=None,
    )
    return Problem(program, limits, None if bounds.lb is None else -bounds.lb, bounds.ub, caps)


def curvature_scales(diagonal: Array) -> Array:
    """A variable without curvature takes the unit of the one with the most."""
    (most,) = reduce(largest(diagonal))
    return lax.rsqrt(jnp.where(diagonal > 0, diagonal, jnp.where(most > 0, most, 1)))


def survey(program: Program, summed: bool) -> Survey:
    """The units are those in which P has a diagonal of ones.

    They cost one pass over the matrices, where equilibration costs many. The size of a row is the
    `summed` magnitude of its entries, which bounds its rounding, or else the largest, by which a
    weight holds a long row as firmly as a short one.
    """
    diagonal, layout = program.matrices.diagonal(), program.layout
    variables = curvature_scales(diagonal)
    ones = jnp.ones_like(layout.stored(program.d))
    if summed:
        of_P, of_C, _ = program.matrices.magnitudes(variables, ones)
    else:
        of_P, _, of_C = program.matrices.norms(variables, ones)
    (coupled,) = reduce(largest(jnp.where(diagonal > 0, 0, of_P)))
    rows = layout.spread(jnp.where(of_C > 0, of_C, 1), variables, sign=1)
    empty = layout.spread(of_C, variables, sign=1) == 0
    return Survey(Units(variables, rows), coupled == 0, empty)


def forgiving(problem: Problem, empty: Array, allowed: Array) -> Problem:
    """A row of zeros has no terms to judge its limit by. One that misses by this little holds."""
    program = problem.program
    met = empty & (jnp.abs(problem.limits) <= allowed)
    program = dataclasses.replace(program, d=jnp.where(met, 0, program.d))
    return dataclasses.replace(problem, program=program, limits=jnp.where(met, 0, problem.limits))


def scaling_units(layout: Layout, scaling: Scaling, balance: Array) -> Units:
    """Those of an equilibrated problem whose x is `balance` times the size of its gradient."""
    root = jnp.sqrt(scaling.cost * balance)
    rows = cut(scaling.rows, layout.rows - layout.violations)[0]
    return Units(scaling.columns[: layout.n] * root, root / rows)
