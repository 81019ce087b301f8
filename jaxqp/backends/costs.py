"""P by itself, for methods that only multiply by it: stored in a back end, or an operator."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqp.backends.base import Matrices, Selection
from jaxqp.backends.reductions import Reducer, dot
from jaxqp.data.operator import ImplicitMatrix

_UNSEEN = 1e-6  # how little of the probe, whose entries are about 1, may be left unexplored
_MOST_PROBES = 50_000


@dataclasses.dataclass(frozen=True)
class StoredCost:
    """The entries of P, in a back end with no constraint rows."""

    matrices: Matrices

    def multiply(self, x: Array) -> Array:
        return self.matrices.multiply(x, _no_rows(x))[0]

    def diagonal(self) -> Array:
        return self.matrices.diagonal()

    def norms(self, scale: Array) -> Array:
        return self.matrices.norms(scale, _no_rows(scale))[0]

    def scaled(self, scale: Array, cost_scale: Array) -> Self:
        return type(self)(self.matrices.scaled(scale, _no_rows(scale), cost_scale))

    def well_formed(self, reduce: Reducer) -> Array | bool:
        return True

    def definite(self, shift: Array, reduce: Reducer) -> Array:
        """Whether P + diag(shift) has a Cholesky factor."""
        return self.matrices.factor(shift, _no_rows(shift))[1]


class _Search(NamedTuple):
    residual: Array
    direction: Array
    size: Array
    positive: Array
    step: Array


@dataclasses.dataclass(frozen=True)
class ImplicitCost:
    """P as a function of a chunk's vectors, and its diagonal."""

    multiply: Callable[[Array], Array]
    entries: Array

    @classmethod
    def pack(cls, selections: ImplicitMatrix) -> Self:
        """From an operator whose leaves are selections. What the chunk shares is not copied."""
        tree: Any
        leaves, tree = jax.tree.flatten(selections, is_leaf=lambda x: isinstance(x, Selection))
        matrix = tree.unflatten([s.stack[0] if len(s.stack) == 1 else s.gather() for s in leaves])
        axes = tree.unflatten([None if len(s.stack) == 1 else 0 for s in leaves])
        # The jit keeps the user's code in one piece, whatever primitives it holds.
        times = jax.jit(jax.vmap(ImplicitMatrix.__call__, in_axes=(axes, 1), out_axes=1))
        return cls(lambda x: times(matrix, x), selections.diagonal.gather().T)

    def diagonal(self) -> Array:
        return self.entries

    def norms(self, scale: Array) -> Array:
        """The diagonal stands in for the columns: no entry of a convex P exceeds all of it."""
        return jnp.abs(self.entries) * scale**2

    def scaled(self, scale: Array, cost_scale: Array) -> Self:
        outer = cost_scale * scale
        return type(self)(lambda x: outer * self.multiply(scale * x), outer * scale * self.entries)

    def well_formed(self, reduce: Reducer) -> Array | bool:
        """Whether uᵀPv = vᵀPu for two probes. It fails if P is not finite, linear and symmetric."""
        u, v = self._probe(1), self._probe(2)
        Pu, Pv = self.multiply(u), self.multiply(v)
        mismatch, size = reduce(dot(jnp.ones_like(u), u * Pv - v * Pu), dot(Pu, Pu))
        return jnp.isfinite(size) & (mismatch**2 <= 100 * jnp.finfo(u.dtype).eps * size)

    def definite(self, shift: Array, reduce: Reducer) -> Array:
        """Whether conjugate gradients solve P + diag(shift) for a probe, with positive curvature.

        While every curvature is positive, so are the roots of the residual polynomial, and the
        probe's part along an eigenvalue of zero or less cannot shrink. So convergence shows that
        there is no such eigenvalue, or that the probe is all but orthogonal to its eigenvector.
        """
        scale = lax.rsqrt(jnp.abs(self.entries) + shift)

        def undecided(state: _Search) -> Array:
            return state.positive & (state.size > _UNSEEN**2)

        def search(state: _Search) -> _Search:
            running, x = undecided(state), scale * state.direction
            product = scale * (self.multiply(x) + shift * x)
            (curvature,) = reduce(dot(state.direction, product))
            residual = state.residual - state.size / curvature * product
            (size,) = reduce(dot(residual, residual))
            return _Search(
                residual=residual,
                direction=residual + size / state.size * state.direction,
                size=jnp.where(running, size, state.size),
                positive=jnp.where(running, curvature > 0, state.positive),
                step=state.step + 1,
            )

        probe = self._probe(0)
        (size,) = reduce(dot(probe, probe))
        start = _Search(probe, probe, size, jnp.ones(size.shape, bool), jnp.int32(0))
        end = lax.while_loop(lambda s: undecided(s).any() & (s.step < _MOST_PROBES), search, start)
        return end.positive & (end.size <= _UNSEEN**2)

    def _probe(self, number: int) -> Array:
        """Fixed pseudo-random entries in [-1, 1), from an integer hash: cheap to compile."""
        n, dtype = len(self.entries), self.entries.dtype
        bits = jnp.arange(n, dtype=jnp.uint32)[:, None] + jnp.uint32(number * n + 1)
        for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
            bits = bits * jnp.uint32(multiplier)
            bits = bits ^ (bits >> 15)
        return jnp.broadcast_to(bits.astype(dtype) / 2.0**31 - 1, self.entries.shape)


def _no_rows(like: Array) -> Array:
    return jnp.zeros((0, like.shape[1]), like.dtype)
