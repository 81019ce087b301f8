"""The operator over all rows of a `Layout`, built on a back end that stores only A and G."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqp.backends.base import Operator
from jaxqp.kkt.layout import Layout


class StackedFactor(NamedTuple):
    """The back end's factor, the rows' weights, and each row's share of its two sides' total."""

    stored: Any
    weights: Array
    shares: Array


@dataclasses.dataclass(frozen=True)
class Stacked:
    """Bounds add to the diagonal, and the two sides of a row of G act as one row."""

    stored: Operator
    layout: Layout

    def multiply(self, x: Array, z: Array) -> tuple[Array, Array, Array]:
        on_rows, on_bounds = self.layout.fold(z)
        Px, Cx, Ctz = self.stored.multiply(x, on_rows)
        return Px, self.layout.spread(Cx, x), Ctz + on_bounds if self._bounded else Ctz

    def factor(self, diagonal: Array, weights: Array) -> tuple[StackedFactor, Array]:
        on_rows, on_bounds = self.layout.fold(weights, sign=1)
        factor, ok = self.stored.factor(diagonal + on_bounds, on_rows)
        shares = jnp.zeros((0, weights.shape[1]), weights.dtype)
        if self._paired:
            total = weights + self.layout.opposite(weights)
            shares = weights / jnp.where(total > 0, total, 1)
        return StackedFactor(factor, weights, shares), ok

    def solve(self, factor: StackedFactor, rx: Array, rz: Array) -> tuple[Array, Array]:
        layout, weights = self.layout, factor.weights
        if self._bounded:
            rx = rx + layout.fold(weights * rz)[1]
        dx, dz = self.stored.solve(
            factor.stored, rx, layout.fold(factor.shares * rz if self._paired else rz)[0]
        )
        dz = layout.spread(dz, dx)
        if self._paired:
            # With dzᵤ = wᵤ(Gdx - rᵤ) and dzₗ = wₗ(-Gdx - rₗ), the back end found dzᵤ - dzₗ.
            # Splitting it this way needs neither Gdx nor a difference of large numbers.
            exchange = layout.opposite(weights) * (rz + layout.opposite(rz))
            dz = jnp.where(layout.mask("upper", "lower"), factor.shares * (dz - exchange), dz)
        if self._bounded:
            dz = jnp.where(layout.mask("ub", "lb"), weights * (dz - rz), dz)
        return dx, dz

    @property
    def _bounded(self) -> bool:
        return self.layout.ub or self.layout.lb

    @property
    def _paired(self) -> bool:
        return self.layout.upper and self.layout.lower
