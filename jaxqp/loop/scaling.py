"""Ruiz equilibration in powers of two, which changes no digit of the data."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqp.backends.base import Matrices
from jaxqp.data.problem import INFINITE_LIMIT
from jaxqp.kkt.layout import Layout
from jaxqp.kkt.program import Scaling
from jaxqp.linalg.members import where_needed
from jaxqp.linalg.pieces import cut
from jaxqp.linalg.powers import inverse_power
from jaxqp.linalg.reductions import dot, largest, reduce
from jaxqp.loop import thresholds, units


class Norms(NamedTuple):
    """The largest magnitude in each column of P, each column of [A; G] and each of its rows."""

    P_columns: Array
    C_columns: Array
    C_rows: Array


class _Passes(NamedTuple):
    columns: Array
    rows: Array
    norms: Norms
    done: Array


def choose_scales(
    layout: Layout, matrices: Matrices, q: Array, d: Array, norms: Norms, other: Array
) -> Scaling:
    """Equilibrates from the user's units, or from natural ones if the data contradicts the result.

    Members that want the `other` scaling get the one that would not have been chosen.
    """
    limits, rows = jnp.where(jnp.abs(d) < INFINITE_LIMIT, d, 0), jnp.ones_like(norms.C_rows)
    scales = _equilibrate(matrices, Scaling(jnp.ones_like(q), rows, _cost_scale(norms, q)), norms)
    estimates = units.estimate_sizes(layout, matrices.diagonal(), q, limits)

    def from_natural_units() -> Scaling:
        start = units.natural_units(matrices, layout, estimates, limits)
        return _equilibrate(matrices, start, Norms(*matrices.norms(*start[:2])))

    natural = units.are_contradicted(estimates, scales.columns) != other
    return where_needed(natural, from_natural_units, scales)


def _equilibrate(matrices: Matrices, start: Scaling, norms: Norms) -> Scaling:
    """Scales for the columns and the rows of [A; G] that bring every norm near 1.

    It begins at `start`, under which the matrices have these `norms`, and keeps that scale of cost.
    """
    columns, rows, cost = start

    def changes(norms: Norms) -> tuple[Array, Array]:
        largest_entries = jnp.maximum(cost * norms.P_columns, norms.C_columns)
        return inverse_power(largest_entries, root=2), inverse_power(norms.C_rows, root=2)

    def unbalanced(state: _Passes) -> Array:
        column_change, row_change = reduce(*(largest(c - 1) for c in changes(state.norms)))
        return (column_change + row_change > 0).any() & (state.done < thresholds.SCALING_PASSES)

    def rescale(state: _Passes) -> _Passes:
        column_change, row_change = changes(state.norms)
        columns, rows = state.columns * column_change, state.rows * row_change
        return _Passes(columns, rows, Norms(*matrices.norms(columns, rows)), state.done + 1)

    end = lax.while_loop(unbalanced, rescale, _Passes(columns, rows, norms, jnp.int32(0)))
    return Scaling(end.columns, end.rows, cost)


def _cost_scale(norms: Norms, q: Array) -> Array:
    """Normalizing the cost before the rest makes the result independent of its units."""
    P_total, q_total = reduce(dot(norms.P_columns, jnp.ones_like(q)), dot(q, jnp.sign(q)))
    return inverse_power(jnp.maximum(P_total, q_total) / len(q), root=1)


def extend(layout: Layout, columns: Array, stored_rows: Array, cost: Array) -> Scaling:
    """The scaling of all variables and rows that leaves the coefficients of bounds and t at 1."""
    rows = layout.spread(stored_rows, 1 / columns, sign=1)
    if layout.elastic:
        sides = rows[layout.sides]
        columns = jnp.concatenate([columns, 1 / sides])
        rows = jnp.concatenate([rows[: -layout.violations], sides])
    return Scaling(columns, rows, cost)


def scale_matrices(matrices: Matrices, layout: Layout, scaling: Scaling) -> Matrices:
    stored_rows = cut(scaling.rows, layout.p + layout.m)[0]
    return matrices.scaled(scaling.columns[: layout.n], stored_rows, scaling.cost)
