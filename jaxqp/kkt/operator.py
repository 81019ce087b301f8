"""P and C over all the variables and rows of a `Layout`, on a back end that stores only A and G.

Whatever is not stored is eliminated before a factorization or a solve, and recovered after it.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from jaxqp.backends.base import Matrices
from jaxqp.kkt.layout import Layout
from jaxqp.kkt.seed import Seed, fresh_seed
from jaxqp.linalg.blocks import Pair

Extra = TypeVar("Extra")
Products = tuple[Array, Array, Array]

#: Solves the system in the stored rows. What it gives beside the solution is passed on.
StoredSolve = Callable[[Array, Array], tuple[Pair, Extra]]


@dataclasses.dataclass(frozen=True)
class Operator(abc.ABC):
    matrices: Matrices
    layout: Layout

    @abc.abstractmethod
    def multiply(self, x: Array, z: Array) -> Products:
        """Px, Cx and Cᵀz."""

    @abc.abstractmethod
    def magnitudes(self, x: Array, z: Array) -> Products:
        """|P||x|, |C||x| and |C|ᵀ|z|."""

    @abc.abstractmethod
    def eliminate(self, diagonal: Array, weights: Array) -> Pair:
        """The diagonal and the weights of the system that is left in the stored rows."""

    @abc.abstractmethod
    def solve_with(
        self, stored: StoredSolve[Extra], diagonal: Array, weights: Array, rx: Array, rz: Array
    ) -> tuple[Pair, Extra]:
        """Solves the whole system, given a way to solve the one that `eliminate` leaves."""

    def factor(self, diagonal: Array, weights: Array) -> tuple[Seed, Array]:
        """As `Matrices.factor`."""
        factor, sound = self.matrices.factor(*self.eliminate(diagonal, weights))
        return fresh_seed(factor, diagonal, weights), sound

    def solve(self, seed: Seed, rx: Array, rz: Array) -> Pair:
        """Solves with the seed's factor, as it was before any update."""
        stored = functools.partial(self.matrices.solve, seed.factor)
        return self.solve_with(lambda *r: (stored(*r), ()), seed.diagonal, seed.weights, rx, rz)[0]


class Stacked(Operator):
    """Bounds add to the diagonal, and the two sides of a row of G act as one row."""

    def multiply(self, x: Array, z: Array) -> Products:
        return self._products(self.matrices.multiply, x, z, sign=-1)

    def magnitudes(self, x: Array, z: Array) -> Products:
        return self._products(self.matrices.magnitudes, jnp.abs(x), jnp.abs(z), sign=1)

    def _products(self, stored: Callable[..., Products], x: Array, z: Array, sign: int) -> Products:
        on_rows, on_bounds = self.layout.fold(z, sign)
        Px, Cx, Ctz = stored(x, on_rows)
        return Px, self.layout.spread(Cx, x, sign), Ctz + on_bounds if self.layout.bounded else Ctz

    def eliminate(self, diagonal: Array, weights: Array) -> Pair:
        on_rows, on_bounds = self.layout.fold(weights, sign=1)
        return diagonal + on_bounds if self.layout.bounded else diagonal, on_rows

    def solve_with(
        self, stored: StoredSolve[Extra], diagonal: Array, weights: Array, rx: Array, rz: Array
    ) -> tuple[Pair, Extra]:
        layout, paired = self.layout, self.layout.upper and self.layout.lower
        if layout.bounded:
            rx = rx + layout.fold(weights * rz)[1]
        if paired:
            total = weights + layout.opposite(weights)
            shares = weights / jnp.where(total > 0, total, 1)
        (dx, dz), extra = stored(rx, layout.fold(shares * rz if paired else rz)[0])
        dz = layout.spread(dz, dx)
        if paired:
            # With dzᵤ = wᵤ(Gdx - rᵤ) and dzₗ = wₗ(-Gdx - rₗ), the back end found dzᵤ - dzₗ.
            # Splitting it this way needs neither Gdx nor a difference of large numbers.
            exchange = layout.opposite(weights) * (rz + layout.opposite(rz))
            dz = jnp.where(layout.mask("upper", "lower"), shares * (dz - exchange), dz)
        if layout.bounded:
            dz = jnp.where(layout.mask("ub", "lb"), weights * (dz - rz), dz)
        return (dx, dz), extra


@dataclasses.dataclass(frozen=True)
class Shifted(Operator):
    """Another operator, with P + diag(shift) in the place of P."""

    operator: Operator
    shift: Array

    def multiply(self, x: Array, z: Array) -> Products:
        Px, Cx, Ctz = self.operator.multiply(x, z)
        return Px + self.shift * x, Cx, Ctz

    def magnitudes(self, x: Array, z: Array) -> Products:
        Px, Cx, Ctz = self.operator.magnitudes(x, z)
        return Px + jnp.abs(self.shift * x), Cx, Ctz

    def eliminate(self, diagonal: Array, weights: Array) -> Pair:
        return self.operator.eliminate(diagonal + self.shift, weights)

    def solve_with(
        self, stored: StoredSolve[Extra], diagonal: Array, weights: Array, rx: Array, rz: Array
    ) -> tuple[Pair, Extra]:
        return self.operator.solve_with(stored, diagonal + self.shift, weights, rx, rz)
