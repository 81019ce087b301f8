"""A cost matrix that is a diagonal plus a product FᵀF."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxqp.data.arrays import as_leaf
from jaxqp.data.operator import partial_jvp

#: The arrays of a `Gram`, each with its number of dimensions for one problem.
PART_RANKS = {"P.F": 2, "P.diagonal": 1}


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False)
class Gram:
    """P = FᵀF + diag(diagonal), as in least squares and factor models.

    Where F, A and G have few rows, a solve takes time and memory in proportion to n. It is a
    pytree, and solutions are differentiable in both of its arrays.

    >>> import jaxqp
    >>> P = jaxqp.Gram([[1, 1]], diagonal=1)
    >>> jaxqp.solve(P, [-4, -5]).x.round(4).tolist()
    [1.0, 2.0]

    Args:
        F: A dense matrix of shape (k, n). A lone row may be a vector.
        diagonal: A number or a vector of length n, with no negative entry.
    """

    F: Any
    diagonal: Any = 0.0

    def tree_flatten_with_keys(self) -> tuple[list[tuple[jax.tree_util.GetAttrKey, object]], None]:
        parts = {"F": self.F, "diagonal": self.diagonal}
        key = jax.tree_util.GetAttrKey
        return [(key(name), as_leaf(part, f"P.{name}")) for name, part in parts.items()], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Iterable[Any]) -> "Gram":
        return cls(*children)


def take_apart(arrays: dict[str, Any]) -> dict[str, Any]:
    """Lists the arrays of a `Gram` in the place of P, since each has batch axes of its own."""
    P = arrays.get("P")
    if not isinstance(P, Gram):
        return arrays
    others = {name: value for name, value in arrays.items() if name != "P"}
    return {"P.F": P.F, "P.diagonal": P.diagonal} | others


def put_together(arrays: dict[str, Any]) -> dict[str, Any]:
    """The inverse of `take_apart`."""
    if "P.F" not in arrays:
        return arrays
    others = {name: value for name, value in arrays.items() if name not in PART_RANKS}
    return {"P": Gram(arrays["P.F"], arrays["P.diagonal"])} | others


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class LowRankCost:
    """A number, a vector or a `Gram` once it has been checked, as the solver carries it.

    Attributes:
        F: Of shape (k, n). A diagonal P has k = 0.
        diagonal: Of length n, or of length 1 for a multiple of the identity.
    """

    F: Any
    diagonal: Any

    def astype(self, dtype: DTypeLike) -> "LowRankCost":
        return LowRankCost(self.F.astype(dtype), self.diagonal.astype(dtype))

    def __call__(self, vector: Array) -> Array:
        product = self.diagonal * vector
        if not len(self.F):
            return product
        # Written without a dot, the derivative in F is a plain outer product that XLA fuses.
        return product + jnp.sum(self.F * jnp.sum(self.F * vector[None], axis=1)[:, None], axis=0)

    def change(self, tangent: "LowRankCost", vector: Array) -> Array:
        """dP · vector. Leaves of `tangent` that do not move are None."""
        return partial_jvp(lambda cost: cost(vector), self, tangent)

    def todense(self) -> Array:
        """The n × n matrix, behind the batch axes, of which both arrays must have equally many."""
        k, n = self.F.shape[-2:]
        on_diagonal = jnp.eye(n, dtype=bool)[(np.newaxis,) * (self.F.ndim - 2)]
        P = jnp.where(on_diagonal, self.diagonal[..., None], 0)
        return P + jnp.matmul(self.F.mT, self.F, precision=lax.Precision.HIGHEST) if k else P
