"""P as a number, a vector or a `Gram`, and the dense matrices that turn out to be diagonal."""

import jax
import numpy as np

from jaxqp import internals
from jaxqp.api.arrays import Given
from jaxqp.data.gram import Gram, LowRankCost


def as_low_rank(P: Given, q: Given) -> Given:
    """A number, a vector or a `Gram` as a `LowRankCost`. Any other P comes back as it is."""
    n = q.size
    if isinstance(P, Gram):
        F = P.F.reshape(1, -1) if P.F.ndim < 2 else P.F
        if F.shape[1] != n:
            raise ValueError(
                f"P.F has shape {P.F.shape}, but q has shape {q.shape}, so it needs (rows, {n})"
            )
        return LowRankCost(F, _as_diagonal(P.diagonal, "P.diagonal", q, f"({n},) or a number"))
    if not isinstance(P, jax.Array | np.ndarray) or P.ndim == 2:
        return P
    diagonal = _as_diagonal(P, "P", q, f"({n}, {n}), or ({n},) for a diagonal")
    return LowRankCost(np.zeros((0, n), P.dtype), diagonal)


def known_diagonal(P: Given) -> np.ndarray | None:
    """The diagonal of a square P whose values are at hand and are zero everywhere else.

    Most other matrices are ruled out by their first row. An array that was placed on particular
    devices is left alone, because it decides where the solve runs.
    """
    if isinstance(P, internals.Tracer) or not isinstance(P, jax.Array | np.ndarray):
        return None
    if isinstance(P, jax.Array) and P.committed:
        return None
    entries = np.asarray(P)
    if entries[0, 1:].any():
        return None
    # In row-major order, n entries off the diagonal lie between each two that are on it.
    n = len(entries)
    between = entries.ravel(order="A")[1:].reshape(n - 1, n + 1)[:, :n]
    return None if between.any() else entries.diagonal().copy()


def _as_diagonal(value: Given, name: str, q: Given, needed: str) -> Given:
    if value.shape not in ((), (q.size,)):
        raise ValueError(
            f"{name} has shape {value.shape}, but q has shape {q.shape}, so it needs {needed}"
        )
    return value if value.ndim else value.reshape(1)
