"""The operator over (x, t) for elastic rows. The violations t are eliminated before factoring."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqp.backends.base import Operator
from jaxqp.backends.pieces import cut, glue
from jaxqp.kkt.layout import Layout
from jaxqp.kkt.stacked import Stacked


def build_operator(stored: Operator, layout: Layout, soft: Array | None) -> Operator:
    """The operator over all variables and rows. `soft` says which sides of G may be violated."""
    stacked = Stacked(stored, dataclasses.replace(layout, elastic=False))
    return stacked if soft is None else Elastic(stacked, layout, soft)


class ElasticFactor(NamedTuple):
    hard: Any
    diagonal: Array
    weights: Array


@dataclasses.dataclass(frozen=True)
class Elastic:
    """For a side of weight w whose row -t ≤ 0 has weight v, with ρ on t's diagonal:

        ρ dt - dz - du = rt,     Gdx - dt - dz / w = rz,     -dt - du / v = ru.

    So dt = (rt - v ru + dz) / (ρ + v), which leaves a hard row of weight 1 / (1/w + 1/(ρ + v)).
    """

    hard: Operator
    layout: Layout
    soft: Array

    def multiply(self, x: Array, z: Array) -> tuple[Array, Array, Array]:
        (x, t), (z, u) = self._variables(x), self._rows(z)
        Px, Cx, Ctz = self.hard.multiply(x, z)
        return (
            jnp.concatenate([Px, jnp.zeros_like(t)]),
            jnp.concatenate([self._on_sides(Cx, Cx[self.layout.sides] - self._softened(t)), -t]),
            jnp.concatenate([Ctz, -self._softened(z[self.layout.sides]) - u]),
        )

    def factor(self, diagonal: Array, weights: Array) -> tuple[ElasticFactor, Array]:
        (on_x, rho), (on_rows, v) = self._variables(diagonal), self._rows(weights)
        w = on_rows[self.layout.sides]
        in_series = w / (1 + self._softened(w / (rho + v)))
        factor, ok = self.hard.factor(on_x, self._on_sides(on_rows, in_series))
        return ElasticFactor(factor, rho, weights), ok

    def solve(self, factor: ElasticFactor, rx: Array, rz: Array) -> tuple[Array, Array]:
        sides, rho = self.layout.sides, factor.diagonal
        (rx, rt), (rz, ru), (w, v) = self._variables(rx), self._rows(rz), self._rows(factor.weights)
        unloaded = (rt - v * ru) / (rho + v)
        shifted = self._on_sides(rz, rz[sides] + self._softened(unloaded))
        dx, dz = self.hard.solve(factor.hard, rx, shifted)
        load = self._softened(dz[sides])
        # Take dt from whichever of its two equations divides by the larger weight.
        from_row = self.hard.multiply(dx, dz)[1][sides] - load / w[sides] - rz[sides]
        dt = jnp.where(self.soft & (w[sides] > rho + v), from_row, unloaded + load / (rho + v))
        du = jnp.where(v > w[sides], rho * dt - load - rt, -v * (dt + ru))
        return jnp.concatenate([dx, dt]), jnp.concatenate([dz, du])

    def _variables(self, x: Array) -> tuple[Array, Array]:
        return x[: self.layout.n], x[self.layout.n :]

    def _rows(self, z: Array) -> tuple[Array, Array]:
        return z[: -self.layout.violations], z[-self.layout.violations :]

    def _on_sides(self, rows: Array, values: Array) -> Array:
        sides = self.layout.sides
        before, _, after = cut(rows, sides.start, sides.stop)
        return glue(before, values, after)

    def _softened(self, values: Array) -> Array:
        return jnp.where(self.soft, values, 0)
