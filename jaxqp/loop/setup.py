"""Turns a group of the user's data into a scaled `Program`, and settles what needs no iteration."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqp.backends.base import Matrices
from jaxqp.data.problem import INFINITE_LIMIT
from jaxqp.data.solution import Status
from jaxqp.kkt.elastic import build_operator
from jaxqp.kkt.layout import Layout
from jaxqp.kkt.operator import with_ridge
from jaxqp.kkt.program import Cost, Program
from jaxqp.kkt.seed import Seed, fresh_seed
from jaxqp.linalg.pieces import cut
from jaxqp.linalg.reductions import dot, largest, reduce
from jaxqp.loop import kept
from jaxqp.loop import scaling as scale
from jaxqp.loop.convexity import Convexity, check_convexity
from jaxqp.loop.inputs import RUNNING, Settings, Vectors
from jaxqp.loop.precision import Precision, find_precision
from jaxqp.loop.survey import survey
from jaxqp.loop.tolerances import Tolerances, make_tolerances


class Setup(NamedTuple):
    """What is known of a group before it iterates.

    Attributes:
        program, as_given: The problem with the ridge on P, and without.
        aim, least: The test that the iteration aims at, and the least that `SOLVED` promises.
        ridge: The share of its diagonal that is added to P.
        status: RUNNING where iteration is needed.
        impossible: The rows with a limit of -inf.
        facts: What a later solve with the same matrices need not find again.
        matrix_free: Whether a factor is only a preconditioner.
    """

    program: Program
    as_given: Program
    aim: Tolerances
    least: Tolerances
    precision: Precision
    ridge: Array
    status: Array
    impossible: Array
    facts: kept.Facts
    matrix_free: bool


class _Rows(NamedTuple):
    finite: Array
    inequality: Array
    equality: Array
    impossible: Array
    pinched: Array


def set_up(
    settings: Settings,
    matrices: Matrices,
    cost: Cost,
    vectors: Vectors,
    linear: bool,
    retry: Array,
) -> Setup:
    """For a `retry`, the problem is scaled in the way that was not chosen the first time."""
    layout, q = settings.layout, vectors.q[: settings.layout.n]
    tag = kept.tag_of(settings, linear)
    earlier = None
    if vectors.seed is not None:
        earlier = kept.read(settings, vectors.seed, matrices.stored_length)
    scaled = cost.is_quadratic and settings.method.capabilities.scaling
    found = survey(settings, matrices, vectors, scaled, retry, earlier and earlier.facts, tag)
    norms, scales = found.norms, found.scales
    scaling = scale.extend(layout, *scales)
    matrices = scale.scale_matrices(matrices, layout, scaling)

    rows = _classify(layout, vectors, norms.C_rows)
    inequalities = rows.inequality.astype(q.dtype)
    d = jnp.where(rows.finite, vectors.d * scaling.rows, 0)
    count, farthest = reduce(dot(inequalities, inequalities), largest(d))
    program = Program(
        layout=layout,
        operator=build_operator(matrices, layout, vectors.soft),
        matrices=matrices,
        scaling=scaling,
        q=vectors.q * scaling.columns * scaling.cost,
        d=d,
        inequality=rows.inequality,
        equality=rows.equality,
        count=jnp.maximum(count, 1),
        smoothing=None if vectors.smoothing is None else vectors.smoothing * scaling.cost,
        farthest=farthest,
        cost=cost,
    )
    if earlier is not None:
        program = dataclasses.replace(program, seed=_inherit(program, earlier, found.near))

    limits = cut(jnp.where(rows.finite, vectors.d, 0), layout.p + layout.m)[0]
    precision = find_precision(settings.dtype, norms.P_columns, norms.C_rows, limits)
    aim, least = make_tolerances(
        settings, program, vectors, norms.P_columns, rows.finite, precision
    )
    valid = _valid(program, vectors, norms)
    convexity = Convexity(valid, program.full(0))
    ridged = program
    if cost.is_quadratic and not (linear or settings.method.capabilities.indefinite):
        convexity = check_convexity(
            matrices, settings.patterns, precision.P, valid & ~found.same, settings.gram
        )
        if earlier is not None:
            ridge = jnp.where(found.same, earlier.facts.ridge, convexity.ridge)
            convexity = convexity._replace(ridge=ridge)
        ridged = dataclasses.replace(
            program, operator=with_ridge(program.operator, convexity.ridge)
        )

    status = jnp.where(convexity.convex, program.full(RUNNING, jnp.int32), int(Status.NONCONVEX))
    status = jnp.where(_contradictory(program, rows, least), int(Status.PRIMAL_INFEASIBLE), status)
    status = jnp.where(valid, status, int(Status.INVALID_DATA))
    tags = jnp.where(valid & convexity.convex, program.full(tag), 0)
    facts = kept.Facts(tags, found.products, norms, scales, convexity.ridge)
    return Setup(
        ridged,
        program,
        aim,
        least,
        precision,
        convexity.ridge,
        status,
        rows.impossible,
        facts,
        settings.method.capabilities.matrix_free,
    )


def _inherit(program: Program, earlier: kept.Kept, usable: Array) -> Seed | None:
    if not len(earlier.factor):
        return None
    usable &= earlier.length == len(earlier.factor)
    made_for = (jnp.where(usable, vector, 0) for vector in (earlier.diagonal, earlier.weights))
    return fresh_seed(program.matrices.restore(earlier.factor), *made_for)


def _contradictory(program: Program, rows: _Rows, least: Tolerances) -> Array:
    """Whether a limit is -inf, or lies beyond its other side by more than the tolerance."""
    found, d = rows.impossible, program.d
    if program.layout.two_sided:
        allowed = jnp.minimum(least.atol * program.scaling.rows, least.floor * least.scales.most_x)
        found |= rows.pinched & (d + program.layout.opposite(d) < -allowed)
    return reduce(largest(found.astype(d.dtype)))[0] > 0


def _classify(layout: Layout, vectors: Vectors, row_norms: Array) -> _Rows:
    d, atol = vectors.d, vectors.atol
    given = layout.mask("equalities")
    finite = given | (jnp.abs(d) < INFINITE_LIMIT)
    soft = jnp.zeros(d.shape, bool)
    if vectors.soft is not None:
        soft = soft.at[layout.sides].set(vectors.soft)
        finite = finite.at[-layout.violations :].set(vectors.soft)
        if vectors.smoothing is not None:
            # The barrier would push a violation that costs nothing away for ever.
            kept = ~(vectors.soft & (vectors.q[layout.n :] == 0) & (vectors.smoothing > 0))
            for part in (layout.sides, slice(-layout.violations, None)):
                finite = finite.at[part].set(finite[part] & kept)

    # Limits that meet leave no interior: the upper side becomes an equality, the lower one idles.
    pinched = jnp.zeros(d.shape, bool)
    if layout.two_sided:
        width = d + layout.opposite(d)
        pinched = finite & layout.opposite(finite) & ~soft & (width <= 0)
    # Nor does 0ᵀx ≤ 0. A row of zeros that holds is left out, but still measured.
    variables = jnp.ones((layout.n, d.shape[1]), d.dtype)
    empty = (layout.spread(row_norms, variables, sign=1) == 0) & ~layout.mask("violations")
    idle = empty & ~soft & (d >= -atol / 2)
    return _Rows(
        finite=finite,
        inequality=finite & ~given & ~pinched & ~idle,
        equality=given | (pinched & layout.mask("upper", "ub")),
        impossible=~given & (d <= -INFINITE_LIMIT),
        pinched=pinched,
    )


def _valid(program: Program, vectors: Vectors, norms: scale.Norms) -> Array:
    layout, d = program.layout, vectors.d
    columns = norms.P_columns + norms.C_columns + vectors.q[: layout.n]
    bad_rows = jnp.isnan(d) | (layout.mask("equalities") & jnp.isinf(d))
    flags = [~jnp.isfinite(columns), bad_rows]
    if layout.elastic:
        flags.append(~(vectors.q[layout.n :] >= 0))
    found = reduce(*(largest(flag.astype(d.dtype)) for flag in flags))
    valid = (sum(found[1:], found[0]) == 0) & (vectors.atol >= 0) & (vectors.rtol >= 0)
    for kappa in (vectors.smoothing, vectors.gradient_smoothing):
        if kappa is not None:
            valid &= (kappa >= 0) & jnp.isfinite(kappa)
    return valid & program.matrices.is_well_formed()
