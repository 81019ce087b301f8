"""What the solver asks of a back end.

The solver works on a chunk of B problems at once. Every vector has shape (length, B) and every
per-problem number has shape (1, B), so one copy of each algorithm serves any chunk size.
"""

from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array


class Selection(NamedTuple):
    """The matrices of a chunk: `stack[members]`, left for the back end to gather."""

    stack: Array
    members: Array

    def gather(self) -> Array:
        return self.stack.at[self.members].get(mode="promise_in_bounds")


class Operator(Protocol):
    """A symmetric P and a constraint matrix C, and the linear systems they make."""

    def multiply(self, x: Array, z: Array) -> tuple[Array, Array, Array]:
        """Px, Cx and Cᵀz."""

    def factor(self, diagonal: Array, weights: Array) -> tuple[Any, Array]:
        """A factor of K = [[P + diag(diagonal), Cᵀ], [C, -diag(1 / weights)]], and if it is sound.

        A weight of zero removes its row. Solving with an unsound factor gives NaN or a rough
        answer; it never raises.
        """

    def solve(self, factor: Any, rx: Array, rz: Array) -> tuple[Array, Array]:
        """(dx, dz) with K [dx; dz] = [rx; rz], unrefined."""


class Matrices(Operator, Protocol):
    """An operator that stores its entries, with C = [A; G]."""

    @property
    def factor_flops(self) -> int: ...

    @property
    def solve_flops(self) -> int: ...

    def diagonal(self) -> Array:
        """The diagonal of P."""

    def norms(self, column_scale: Array, row_scale: Array) -> tuple[Array, Array, Array]:
        """The largest magnitude in each column of DPD, each column of ECD and each row of ECD.

        If an entry is not finite, then some norm is not.
        """

    def scaled(self, column_scale: Array, row_scale: Array, cost_scale: Array) -> Self:
        """The matrices cost_scale · DPD and ECD."""


def pivot_boost(dtype: Any) -> float:
    """What dense back ends multiply the condensed diagonal by.

    It outweighs the rounding of the condensed matrix, so that a semidefinite one still factors.
    """
    return 1 + 2 * float(jnp.finfo(dtype).eps)


def dense_factor_flops(n: int, m: int) -> int:
    return m * n * n + n**3 // 3


def dense_solve_flops(n: int, m: int) -> int:
    return 4 * m * n + 2 * n * n
