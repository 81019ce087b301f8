"""Solves with a KKT matrix K after changes of rank one, from a seed that was made before them.

Each change is to the weight of one row i. It turns a solution v of the old system into v + μ y,
where y takes one solve to find, and μ is read off v. Applying such terms in order eliminates the
Schur complement of the changed rows one row at a time (Bartlett and Biegler, 2006). It needs
nothing of a back end but solves, so a sparse factor is updated as a dense one is.

| Change | y | μ | New vᵢ |
|---|---|---|---|
| 1 / weight grows by Δ | Δ K⁻¹eᵢ | vᵢ / (1 - yᵢ) | μ |
| The row leaves | K⁻¹eᵢ | -vᵢ / yᵢ | 0 |
| The row c joins with weight w | -K⁻¹(c, 0) | (cᵀv - rᵢ) / (1 / w - cᵀy) | μ |

The row's own entry is set, not summed: the sum would cancel.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqp.kkt.operator import Operator
from jaxqp.kkt.seed import Seed
from jaxqp.linalg.blocks import Pair
from jaxqp.linalg.reductions import dot, reduce


class RankOneTerms(NamedTuple):
    """For each update, the two blocks of y, and the reciprocal of the denominator of μ.

    Attributes:
        normals, joins: c, and 1 if the row joins or 0 if it leaves. None if no row does either.
    """

    x: Array
    z: Array
    inverse_pivots: Array
    normals: Array | None = None
    joins: Array | None = None


def with_buffers(seed: Seed, capacity: int, switching: bool = False) -> Seed[RankOneTerms]:
    """With room for updates: by `switch` if they are `switching`, and otherwise by `soften`."""
    x, z, number = seed.diagonal, seed.weights, seed.diagonal[:1]
    like = number.astype(jnp.int32), RankOneTerms(x, z, number, *([x, number] * switching))
    indices, terms = jax.tree.map(lambda a: jnp.zeros((capacity, *a.shape), a.dtype), like)
    return seed._replace(indices=indices, terms=terms)


def solve(operator: Operator, seed: Seed[RankOneTerms], rx: Array, rz: Array) -> Pair:
    def apply_term(slot: Array, solution: Pair) -> Pair:
        (dx, dz), row = solution, seed.indices[slot]
        term = jax.tree.map(lambda buffer: buffer[slot], seed.terms)
        own = multiple = term.inverse_pivots * _entry(dz, row)
        if term.joins is not None:
            excess = reduce(dot(term.normals, dx))[0] - _entry(rz, row)
            multiple = jnp.where(term.joins > 0, term.inverse_pivots * excess, multiple)
            own = term.joins * multiple
        return dx + multiple * term.x, jnp.where(_is(row, dz), own, dz + multiple * term.z)

    solution = operator.solve(seed, rx, rz)
    if not len(seed.indices):
        return solution
    return lax.fori_loop(jnp.int32(0), seed.rank, apply_term, solution)


def soften(operator: Operator, seed: Seed[RankOneTerms], row: Array, change: Array) -> Seed:
    """Adds to each member's 1 / weight the one entry that `change` has, which is at `row`."""
    x, z = solve(operator, seed, jnp.zeros_like(seed.diagonal), change)
    return _append(seed, row, RankOneTerms(x, z, 1 / (1 - _entry(z, row))))


def switch(operator: Operator, seed: Seed[RankOneTerms], row: Array, weight: Array) -> Seed:
    """Each member's `row` joins with a positive `weight`, or leaves with 0. Row -1 is no change."""
    joins, dtype = weight > 0, weight.dtype
    unit = _is(row, seed.weights).astype(dtype)
    normal = operator.multiply(jnp.zeros_like(seed.diagonal), jnp.where(joins, unit, 0))[2]
    x, z = solve(operator, seed, -normal, jnp.where(joins, 0, unit))
    pivot = jnp.where(joins, 1 / weight - reduce(dot(normal, x))[0], -_entry(z, row))
    inverse = jnp.where(row >= 0, 1 / pivot, 0)
    return _append(seed, row, RankOneTerms(x, z, inverse, normal, joins.astype(dtype)))


def _append(seed: Seed[RankOneTerms], row: Array, term: RankOneTerms) -> Seed[RankOneTerms]:
    old, new = (seed.indices, seed.terms), (row, term)
    indices, terms = jax.tree.map(lambda a, b: a.at[seed.rank].set(b), old, new)
    return seed._replace(indices=indices, rank=seed.rank + 1, terms=terms)


def _is(row: Array, like: Array) -> Array:
    return jnp.arange(len(like), dtype=jnp.int32)[:, None] == row


def _entry(vector: Array, row: Array) -> Array:
    return jnp.take_along_axis(vector, jnp.maximum(row, 0), axis=0, mode="promise_in_bounds")
