"""The data of a quadratic program as one pytree."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax

from jaxqp.data.arrays import as_leaf
from jaxqp.data.gram import PART_RANKS, take_apart
from jaxqp.data.sparse import as_sparse, is_sparse

#: The array fields of a `Problem`, each with its number of dimensions for one problem.
RANKS = {
    "P": 2, "q": 1, "G": 2, "h": 1, "A": 2, "b": 1, "lb": 1, "ub": 1, "h_lower": 1, "constant": 0,
}  # fmt: skip

#: The same for the arrays that `arrays_of` lists.
ARRAY_RANKS = RANKS | PART_RANKS

#: A limit of this magnitude or more is infinite.
INFINITE_LIMIT = 1e20


class Names(NamedTuple):
    """What a file calls the problem, its variables, the rows of `G` and the rows of `A`."""

    problem: str = ""
    variables: tuple[str, ...] = ()
    inequalities: tuple[str, ...] = ()
    equalities: tuple[str, ...] = ()


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Minimize ½ xᵀPx + qᵀx + constant subject to h_lower ≤ Gx ≤ h, Ax = b, lb ≤ x ≤ ub.

    The fields take what `jaxqp.solve` takes. As a pytree, a sparse matrix is its stored values:
    the pattern is static, so the problem can be passed through `jit`, `vmap` and `grad`.

    >>> import dataclasses, jaxqp
    >>> problem = jaxqp.Problem([[1, 0], [0, 1]], [-3, -1], G=[[1, 0]], h=[1])
    >>> jaxqp.solve_problem(dataclasses.replace(problem, h=[2])).x.round(4).tolist()
    [2.0, 1.0]

    Attributes:
        constant: Added to the objective.
        objective_sign: -1 if the data is the negation of a cost to be maximized. The data is
            minimized all the same, and the reported objective is multiplied by this sign.
        names: The names that a file gave, if any.
    """

    P: Any
    q: Any
    G: Any = None
    h: Any = None
    A: Any = None
    b: Any = None
    lb: Any = None
    ub: Any = None
    _: dataclasses.KW_ONLY
    h_lower: Any = None
    constant: Any = None
    objective_sign: int = 1
    names: Names | None = dataclasses.field(default=None, repr=False)

    def tree_flatten_with_keys(
        self,
    ) -> tuple[list[tuple[jax.tree_util.GetAttrKey, object]], tuple[int, Names | None]]:
        children = [
            (jax.tree_util.GetAttrKey(name), _as_child(getattr(self, name), name)) for name in RANKS
        ]
        return children, (self.objective_sign, self.names)

    @classmethod
    def tree_unflatten(cls, static: tuple[int, Names | None], children: Iterable[Any]) -> "Problem":
        sign, names = static
        return cls(**dict(zip(RANKS, children, strict=True)), objective_sign=sign, names=names)


def arrays_of(problem: Problem) -> dict[str, Any]:
    """The array fields by name, with the two arrays of a `Gram` in the place of P."""
    return take_apart({name: getattr(problem, name) for name in RANKS})


def _as_child(value: object, name: str) -> object:
    return as_sparse(value, name) if is_sparse(value) else as_leaf(value, name)
