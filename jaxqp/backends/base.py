"""What the solver asks of a back end.

The solver works on a group of B problems at once. Every vector has shape (length, B) and every
per-problem number has shape (1, B), so one copy of each algorithm serves any group size.
"""

import functools
from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxqp.data.sparse import Pattern


class Stored(NamedTuple):
    """The matrices as the user gave them: dense, or the stored values of sparse ones."""

    P: Any
    A: Any
    G: Any


class Patterns(NamedTuple):
    """The static patterns of sparse P, A and G."""

    P: Pattern
    A: Pattern
    G: Pattern

    @property
    def C(self) -> Pattern:
        """That of A above G."""
        return _stacked(self.A, self.G)


@functools.lru_cache(maxsize=16)
def _stacked(A: Pattern, G: Pattern) -> Pattern:
    rows = np.concatenate([A.rows, G.rows + A.shape[0]])
    return Pattern((A.shape[0] + G.shape[0], A.shape[1]), rows, np.r_[A.columns, G.columns])


#: A back end's factorization: any pytree of arrays.
Factor = Any


class Matrices(Protocol):
    """A symmetric P, the constraint matrix C = [A; G], and the linear systems that they make."""

    def multiply(self, x: Array, z: Array) -> tuple[Array, Array, Array]:
        """Px, Cx and Cᵀz."""

    def factor(self, diagonal: Array, weights: Array) -> tuple[Factor, Array]:
        """A factor of K = [[P + diag(diagonal), Cᵀ], [C, -diag(1 / weights)]], and if it is sound.

        A weight of zero removes its row. Solving with an unsound factor gives NaN or a rough
        answer; it never raises.
        """

    def solve(self, factor: Factor, rx: Array, rz: Array) -> tuple[Array, Array]:
        """(dx, dz) with K [dx; dz] = [rx; rz], unrefined."""

    @property
    def is_compiled(self) -> bool:
        """Whether kernels do the work, so that even a small solve costs only its flops."""

    @property
    def stored_length(self) -> int:
        """How many numbers `store` gives for each member; 0 if a factor cannot be stored."""

    def store(self, factor: Factor) -> Array:
        """The factor as an array of shape (stored_length, B), from which `restore` makes it."""

    def restore(self, stored: Array) -> Factor: ...

    def is_convex(self, shift: Array, weights: Array | None = None) -> Array:
        """Whether P + diag(shift) + Cᵀ diag(weights) C is positive definite.

        A back end whose factor needs P to be so by itself leaves the weights out.
        """

    def is_well_formed(self) -> Array | bool:
        """False if P is found not to be a finite symmetric matrix, beyond what `norms` shows."""

    @property
    def factor_flops(self) -> int: ...

    @property
    def solve_flops(self) -> int: ...

    def diagonal(self) -> Array:
        """The diagonal of P."""

    @property
    def stores_P(self) -> bool:
        """If not, `magnitudes` and `norms` know only its diagonal."""

    def magnitudes(self, x: Array, z: Array) -> tuple[Array, Array, Array]:
        """|P|x, |C|x and |C|ᵀz, which bound the rounding of `multiply`."""

    def norms(self, column_scale: Array, row_scale: Array) -> tuple[Array, Array, Array]:
        """The largest magnitude in each column of DPD, each column of ECD and each row of ECD.

        If an entry is not finite, then some norm is not.
        """

    def scaled(self, column_scale: Array, row_scale: Array, cost_scale: Array) -> Self:
        """The matrices cost_scale · DPD and ECD."""


class Plain:
    """The defaults of a back end whose factor cannot be kept between solves."""

    @property
    def is_compiled(self) -> bool:
        return False

    @property
    def stores_P(self) -> bool:
        return True

    @property
    def stored_length(self) -> int:
        return 0

    def store(self, factor: Factor) -> Array:
        raise NotImplementedError("stored_length is 0")

    def restore(self, stored: Array) -> Factor:
        raise NotImplementedError("stored_length is 0")


class Factorable(Plain):
    """What follows for a back end that stores P and factors it exactly."""

    def is_convex(self: Any, shift: Array, weights: Array | None = None) -> Array:
        none = jnp.zeros((self.m, shift.shape[1]), shift.dtype)
        return self.factor(shift, none if weights is None else weights)[1]

    def is_well_formed(self) -> Array | bool:
        return True


def pivot_boost(dtype: DTypeLike) -> float:
    """What dense back ends multiply the condensed diagonal by.

    It outweighs the rounding of the condensed matrix, so that a semidefinite one still factors.
    """
    return 1 + 2 * float(jnp.finfo(dtype).eps)


def dense_factor_flops(n: int, m: int) -> int:
    return m * n * n + n**3 // 3


def dense_solve_flops(n: int, m: int) -> int:
    return 4 * m * n + 2 * n * n
