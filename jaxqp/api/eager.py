"""Solves with checked options, and for concrete arrays with as little Python as can be.

Finding the batch axes, checking shapes and choosing the method take many times as long as a small
solve. They depend only on shapes and types, so for concrete arrays they are all done inside one
jitted function. JAX then runs them once for each set of shapes, and again for each call that they
refuse.
"""

import dataclasses
import functools

import jax
import numpy as np

from jaxqp import internals
from jaxqp.api.arrays import Given
from jaxqp.api.broadcasting import OPTION_RANKS, Arrays, batch_shape, flatten_columns, map_members
from jaxqp.api.costs import known_diagonal
from jaxqp.api.failures import raise_if_failed
from jaxqp.api.member import Static, solve_one
from jaxqp.backends.routes import low_rank_pays
from jaxqp.data.problem import RANKS
from jaxqp.data.solution import Solution
from jaxqp.data.sparse import SparseMatrix

_can_pay = functools.lru_cache(maxsize=1024)(low_rank_pays)


class Solver:
    """Solves one problem, or the batch that the leading axes of its arrays make."""

    def __init__(self, static: Static) -> None:
        def solve(given: Arrays) -> Solution:
            arrays = all_arrays(given)
            return map_members(functools.partial(solve_one, static), arrays, batch_shape(arrays))

        self.static, self._solve, self._jitted = static, solve, jax.jit(solve)

    def __call__(self, given: Arrays, concrete: bool) -> Solution:
        if self.static.on_failure == "raise" and internals.outside_transformations():
            # Here the error can be an ordinary one, which needs no callback.
            solution = solver_for(self.static._replace(on_failure="status"))(given, concrete)
            raise_if_failed(solution.status)
            return solution
        if self.static.verbose or not concrete:
            return self._solve(given)
        earlier = given.get("warm_start")
        if type(earlier) is Solution and earlier.history is not None:  # It would compile anew.
            given = given | {"warm_start": dataclasses.replace(earlier, history=None)}
        # The jitted function sees no values. A choice that depends on them has to be made here,
        # by giving it an argument in another form.
        if not self.static.keep_seed and getattr(earlier, "seed", None) is None:
            given = _with_diagonal_as_vector(given)
        return self._jitted(given)


solver_for = functools.lru_cache(maxsize=256)(Solver)


def all_arrays(given: Arrays) -> Arrays:
    """The arrays by every name, with None for those not given, and with no columns."""
    _check_blocks(given)
    return flatten_columns(dict.fromkeys([*RANKS, *OPTION_RANKS]) | given)


def _with_diagonal_as_vector(given: Arrays) -> Arrays:
    """Looks at a dense P in the cases in which `check_matrices` would, if it could see it."""
    P: Given = given.get("P")
    q: Given = given.get("q")
    if getattr(P, "ndim", 0) != 2 or isinstance(P, SparseMatrix):
        return given
    n, blocks = P.shape[0], [given[name] for name in "AG" if name in given]
    if SparseMatrix not in map(type, blocks) and not (
        _can_pay(n, 0, 0) and _can_pay(n, 0, sum((1, 1, *M.shape)[-2] for M in blocks))
    ):
        return given
    # Shapes that do not fit stay as they are, for the error to name them.
    fits = n > 0 and P.shape[1] == n and (np.shape(q)[-1:] == (n,) or np.shape(q)[-2:] == (n, 1))
    diagonal = known_diagonal(P) if fits else None
    return given if diagonal is None else given | {"P": diagonal}


def _check_blocks(given: Arrays) -> None:
    for name in ("h", "h_lower", "elastic"):
        if name in given and "G" not in given:
            raise ValueError(f"{name} was given without G")
    if "G" in given and "h" not in given and "h_lower" not in given:
        raise ValueError("G was given without h or h_lower")
    if ("A" in given) != ("b" in given):
        raise ValueError("A was given without b" if "A" in given else "b was given without A")
    if "smoothing" in given and "gradient_smoothing" in given:
        raise ValueError("smoothing and gradient_smoothing exclude each other; pass one")
