"""Newton systems solved by SQMR, as loosely as the iterate allows."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqp.backends.split import SplitMatrices
from jaxqp.kkt.iterative import kkt_product
from jaxqp.kkt.seed import Seed, fresh_seed
from jaxqp.kkt.solver import Direct, Stats
from jaxqp.linalg.blocks import Pair, Solve
from jaxqp.linalg.reductions import largest, reduce
from jaxqp.linalg.sqmr import sqmr
from jaxqp.methods.krylov import preconditioners, thresholds
from jaxqp.methods.krylov.preconditioners import Diagonals, UpdatedInverse
from jaxqp.methods.mehrotra.predictor_corrector import predictor_corrector
from jaxqp.methods.protocol import Step


class PreconditionerUpdate(NamedTuple):
    inverse: UpdatedInverse
    leading: Array  # the G of the preconditioner
    rank: Array  # for each member


@dataclasses.dataclass(frozen=True)
class KrylovSolver(Direct):
    """The seed's factor is a constraint preconditioner."""

    matrices: SplitMatrices
    limit: Array  # on the iterations of each member
    updating: Array  # the members whose seed is an old one; they stop at their first failure
    rank: int = 0  # this and the rest are the settings of an update
    threshold: float = 1.0
    combined: bool = False

    @property
    def _stored(self) -> Pair:
        """The diagonal and the weights of the system in the stored rows."""
        return self.program.operator.eliminate(self.system.diagonal, self.system.weights)

    def factor(self) -> Seed:
        factor, _ = self.matrices.factor(*self._stored)
        return fresh_seed(factor, self.system.diagonal, self.system.weights)

    def update(self, seed: Seed) -> Seed[PreconditionerUpdate]:
        matrices, sizes, factor = self.matrices, self.system.sizes, seed.factor
        now = Diagonals(matrices.leading_block(self._stored[0]), self._stored[1])
        # A variable in no row, or a row that is absent, has no term in the Schur complement.
        columns = matrices.norms(jnp.ones_like(now.leading), jnp.sign(now.weights))[1]
        present = self.updating & (jnp.concatenate([columns, now.weights]) > 0)
        then = Diagonals(factor.leading, factor.weights)
        ratios = jnp.where(present, now.terms() / then.terms(), 1)
        rescalable = jnp.broadcast_to(matrices.rescalable_rows, now.weights.shape)
        rank = min(self.rank, len(ratios))
        changes = preconditioners.choose_changes(ratios, rescalable, rank, self.threshold)
        if self.combined:
            grew = (changes.growth > 0).any()
            factor = lax.cond(
                grew, matrices.update_diagonal, lambda f, _: f, factor, changes.growth
            )
        inverse = preconditioners.update_low_rank(matrices, factor, now, changes)
        flat = now.leading < thresholds.LEAST_CURVATURE * sizes.dual / sizes.primal
        leading = jnp.where((columns > 0) & flat, inverse.leading, now.leading)
        terms = PreconditionerUpdate(inverse, leading, changes.rank)
        return seed._replace(indices=changes.indices[:, None], rank=changes.rank.max(), terms=terms)

    def solve(
        self, seed: Seed, rx: Array, rz: Array, refining: Stats | None = None
    ) -> tuple[Pair, Stats]:
        diagonal, weights = self._stored
        limit = self.limit
        if refining is not None:
            limit = jnp.where(~self.updating | refining.converged, limit, 0)

        def iterate(rx: Array, rz: Array) -> tuple[Pair, Stats]:
            (dx, dz), iterations, error = sqmr(
                kkt_product(self.program.matrices, diagonal, weights),
                self._preconditioner(seed),
                (rx, jnp.where(weights > 0, rz, 0)),
                self._residual_weights(refining is not None),
                limit,
            )
            # The loop answers a step that is not finite with more regularization.
            return (jnp.where(jnp.isnan(error), jnp.nan, dx), dz), Stats(iterations, error <= 1)

        system = self.system
        return self.program.operator.solve_with(iterate, system.diagonal, system.weights, rx, rz)

    def _preconditioner(self, seed: Seed) -> Solve:
        exact = functools.partial(self.matrices.solve, seed.factor)
        if not seed.terms:
            return exact
        updated = functools.partial(preconditioners.solve_updated, self.matrices, *seed.terms[:2])
        return functools.partial(lax.cond, self.updating.any(), updated, exact)

    def _residual_weights(self, refining: bool) -> Pair:
        """One over the residual that a solve may leave in each row."""
        program, system, sizes = self.program, self.system, self.system.sizes

        def row_weight(weights: Array) -> Array:  # a row far from its limit may have a larger error
            return jnp.minimum(weights * sizes.primal, sizes.dual)

        near = jnp.where(system.held, row_weight(system.weights), 0)
        dual, primal, z_size = reduce(
            largest(system.rx), largest(system.rz - system.point.s, near), largest(system.point.z)
        )
        mu = sizes.mu
        dual = jnp.maximum(dual * sizes.primal, mu)
        primal = jnp.maximum(primal, mu * sizes.dual / jnp.maximum(sizes.dual, z_size))
        share = thresholds.INTERIOR_SHARES[refining]
        noise = thresholds.NOISE_ROUNDINGS * program.eps * sizes.primal * sizes.dual
        dual_need, primal_need = (jnp.maximum(share * size, noise) for size in (dual, primal))
        return sizes.primal / dual_need, row_weight(self._stored[1]) / primal_need


def inexact_step(solver: KrylovSolver, seed: Seed) -> tuple[Step, Array | bool]:
    """The step, and whether both of its solves converged."""
    step, stats = predictor_corrector(solver.program, solver.system, solver, seed)
    # What SQMR was allowed to leave is not rounding, so it must not raise the regularization.
    errors = step.errors._replace(
        dual_rounding=jnp.maximum(step.errors.dual_rounding - thresholds.INTERIOR_SHARES[0], 0),
        primal_rounding=jnp.maximum(step.errors.primal_rounding - thresholds.INTERIOR_SHARES[0], 0),
    )
    return step._replace(errors=errors, inner_iterations=stats.iterations), stats.converged
