"""The solver with its derivative, and the choice of the point at which that is taken."""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from jaxqp.backends.base import Stored
from jaxqp.backends.sparse.analysis import Structure
from jaxqp.batching.solve import Operands, Solve, solve_member
from jaxqp.data.solution import Status
from jaxqp.derivatives.implicit import tangent_at
from jaxqp.loop.inputs import Outcome, Settings, Vectors


def solve_differentiably(
    settings: Settings, structure: Structure | None, stored: Stored, vectors: Vectors
) -> Outcome:
    return solve_member(settings, structure, stored, vectors, _Rule(settings))


@dataclasses.dataclass(frozen=True)
class _Rule:
    """Under `gradient_smoothing`, the central-path point is found only for a derivative."""

    settings: Settings

    @property
    def task(self) -> Solve:
        """A derivative needs the active set, however loose the tolerance is."""
        return Solve(dataclasses.replace(self.settings, differentiated=True))

    def __call__(
        self, shared: Structure | None, operands: Operands, results: Outcome, changes: Operands
    ) -> Outcome:
        (stored, vectors), (d_stored, d_vectors) = operands, changes
        if vectors.gradient_smoothing is not None:
            vectors, d_vectors = _on_path(vectors), _on_path(d_vectors)
            central = solve_differentiably(self.task.settings, shared, stored, vectors)
            results = _where_solved(central, results)
        return tangent_at(self.settings, shared, stored, vectors, results, d_stored, d_vectors)


def _on_path(vectors: Vectors) -> Vectors:
    kappa = vectors.gradient_smoothing
    return vectors._replace(smoothing=kappa, gradient_smoothing=None, guess=None)


def _where_solved(central: Outcome, exact: Outcome) -> Outcome:
    """A solved problem may have no central path. The exact derivative serves better than none."""
    x, z, sensitivity = jax.tree.map(
        functools.partial(jnp.where, central.status == int(Status.SOLVED)),
        (central.x, central.z, central.sensitivity),
        (exact.x, exact.z, exact.sensitivity),
    )
    return exact._replace(x=x, z=z, sensitivity=sensitivity)
