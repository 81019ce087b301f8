"""What the low-rank back end asks of a few long rows, which plain JAX and the kernels both give."""

import enum
from typing import Protocol

from jax import Array


class Entries(enum.Enum):
    """What a product takes in the place of each entry. The values end the names of kernels."""

    PLAIN = "plain"
    MAGNITUDES = "magnitudes"
    SQUARES = "squares"


class Rows(Protocol):
    """A matrix U of r rows and n columns for each member. A `part` of its rows is never empty."""

    def times(self, part: range, x: Array, entries: Entries) -> Array:
        """U[part] x."""

    def combine(self, part: range, z: Array, entries: Entries) -> Array:
        """U[part]ᵀ z."""

    def norms(self, part: range, column_scale: Array, row_scale: Array) -> tuple[Array, Array]:
        """The largest magnitude in each column and each row of the scaled U[part].

        If an entry is not finite, then the norm of its column is not.
        """

    def factor(self, column_scale: Array, row_scale: Array) -> tuple[Array, Array]:
        """The pivoted QR factors of [Z; I], where Zᵀ is the scaled U, and if they are finite."""

    def solve(self, qr: Array, b: Array, c: Array) -> tuple[Array, Array]:
        """(s, y) with s + Z y = b and Zᵀ s - y = c."""

    @property
    def factor_length(self) -> int:
        """How many numbers `store` gives for each member."""

    def store(self, qr: Array) -> Array:
        """The factors as an array of shape (factor_length, B)."""

    def restore(self, stored: Array) -> Array: ...
