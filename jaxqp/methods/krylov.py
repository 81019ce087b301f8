"""An inexact interior-point method: each Newton system is solved by preconditioned SQMR."""

import dataclasses
import functools
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqp.backends.split import SplitFactor, SplitMatrices
from jaxqp.kkt.newton import Newton, Solve
from jaxqp.kkt.program import Program
from jaxqp.methods import constraint_preconditioner as updates
from jaxqp.methods.base import Method, Step
from jaxqp.methods.constraint_preconditioner import Diagonals
from jaxqp.methods.inexact import InexactStep
from jaxqp.methods.settings import check_choice, check_count, check_number

_WORTHWHILE = 0.9  # updates go on while a step costs at most this share of the seed's step
_ABANDON = 4  # an update is given up at this multiple of that cost,
_GRACE = 50  # plus this many iterations
_FACTOR_SPEED = 10  # operations of a factorization in the time of one of a solve
_VECTOR_FLOPS = 30  # of an SQMR iteration, for each unknown
_FLAT = 1e-3  # a variable with less than this share of the usual curvature keeps the seed's


class Seed(NamedTuple):
    """The last exact preconditioner. Costs are counted in SQMR iterations.

    Attributes:
        updates_left: How many more steps may update it.
        cost: That of making it and of solving the step that it was made for.
        wasted: The iterations of an abandoned step, which the next one reports.
    """

    factor: SplitFactor
    updates_left: Array
    cost: Array
    wasted: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Krylov(Method):
    """Predictor-corrector steps by SQMR with a constraint preconditioner. P may be an operator.

    The preconditioner is the KKT matrix with P cut down to its diagonal. It is factored now and
    then, and updated in between. Bellavia, De Simone, di Serafino and Morini, *On the update of
    constraint preconditioners for regularized KKT systems* (2015).

    >>> import jaxqp
    >>> P, method = [[2, 1], [1, 2]], jaxqp.Krylov()
    >>> solution = jaxqp.solve(P, [-4, -5], G=[[1, 1]], h=[2], method=method)
    >>> [round(entry, 3) for entry in solution.x.tolist()]
    [0.5, 1.5]

    Args:
        preconditioner: "exact" factors at every step. "low_rank" corrects the last factor for the
            terms that changed most. "combined" also takes in the other rows whose slack over
            multiplier grew, by rescaling the factor.
        rank: The most terms in a low-rank correction. Each costs one solve.
        threshold: A term is corrected only if it grew or fell by more than this factor.
        max_updates: The most steps in a row without a factorization.
        max_inner: The most SQMR iterations for one linear system.
    """

    preconditioner: Literal["exact", "low_rank", "combined"] = "combined"
    rank: int = 50
    threshold: float = 10.0
    max_updates: int = 4
    max_inner: int = 500

    def __post_init__(self) -> None:
        check_choice(self, "preconditioner")
        check_number(self, "threshold", "[1, inf]", optional=False)
        check_count(self, "rank")
        check_count(self, "max_updates")
        check_count(self, "max_inner", 1)

    @property
    def _matrix_free(self) -> bool:
        return True

    def _remember(self, program: Program, factor: Any) -> Seed | None:
        """The start's factor is the first seed, good for one step."""
        layout = program.layout
        if self.preconditioner == "exact" or not layout.p + layout.m:
            return None
        stacked, zero = factor.hard if layout.elastic else factor, program.full(0, jnp.int32)
        cost = program.full(_factoring_cost(program))
        return Seed(stacked.stored, zero + min(self.max_updates, 1), cost, zero)

    def _step(self, program: Program, system: Newton, seed: Seed | None) -> tuple[Step, Any]:
        matrices = program.matrices
        assert isinstance(matrices, SplitMatrices)
        inexact = InexactStep(program, system)

        def refresh() -> SplitFactor:
            return matrices.factor(inexact.diagonal, inexact.weights)[0]

        limit = jnp.where(system.running, self.max_inner, 0).astype(jnp.int32)
        if seed is None:
            exact = functools.partial(matrices.solve, refresh())
            step, _ = inexact.take(exact, limit, program.full(True, bool))
            return step._replace(factored=program.full(len(inexact.weights) > 0, bool)), None

        # A chunk is factored as a whole, so members that need it wait until all do.
        updating = system.running & ~system.finishing & (seed.updates_left > 0)
        fresh = ~updating.any()
        factor = lax.cond(fresh, refresh, lambda: seed.factor)
        now = Diagonals(matrices.leading_block(inexact.diagonal), inexact.weights)
        precondition, terms = self._update(system, matrices, factor, now, updating)

        patience = jnp.minimum(_ABANDON * seed.cost + _GRACE, self.max_inner).astype(jnp.int32)
        limit = jnp.where(fresh, limit, jnp.where(updating, patience, 0))
        step, converged = inexact.take(precondition, limit, program.full(fresh, bool))
        assert step.inner is not None
        moves, inner = fresh | (updating & converged), step.inner + seed.wasted

        cost = _solving_cost(program, step.inner, terms)
        pays = moves & (cost <= _WORTHWHILE * seed.cost)
        left = jnp.where(fresh, self.max_updates, jnp.where(pays, seed.updates_left - 1, 0))
        return step._replace(inner=inner, waiting=system.running & ~moves), Seed(
            factor=factor,
            updates_left=jnp.where(system.finishing, 0, left).astype(jnp.int32),
            cost=jnp.where(fresh, _factoring_cost(program) + cost, seed.cost),
            wasted=jnp.where(moves, 0, inner),
        )

    def _update(
        self,
        system: Newton,
        matrices: SplitMatrices,
        factor: SplitFactor,
        now: Diagonals,
        updating: Array,
    ) -> tuple[Solve, Array]:
        """The preconditioner, exact if no member is `updating`, and the rank of its correction."""
        exact = functools.partial(matrices.solve, factor)
        # A variable in no row, or a row that is absent, has no term in the Schur complement.
        columns = matrices.constraints.norms(jnp.ones_like(now.leading), jnp.sign(now.weights))[1]
        present = updating & (jnp.concatenate([columns, now.weights]) > 0)
        seed = Diagonals(factor.leading, factor.weights)
        ratios = jnp.where(present, now.terms() / seed.terms(), 1)
        softens = jnp.broadcast_to(matrices.softens(), now.weights.shape)
        rank = min(self.rank, len(ratios))
        changes = updates.choose_changes(ratios, softens, rank, self.threshold)
        if self.preconditioner == "combined":
            grew = (changes.extra > 0).any()
            factor = lax.cond(grew, matrices.soften, lambda f, _: f, factor, changes.extra)
        updated = updates.update_low_rank(matrices, factor, now, changes)
        # Where G is tiny, any mismatch between it and the Schur complement is divided by it.
        flat = (columns > 0) & (now.leading < _FLAT * system.sizes.dual / system.sizes.primal)
        leading = jnp.where(flat, updated.leading, now.leading)
        inexact = functools.partial(updates.solve_updated, matrices, updated, leading)
        return functools.partial(lax.cond, updating.any(), inexact, exact), changes.rank


def _unknowns(program: Program) -> int:
    return program.layout.n + program.layout.p + program.layout.m


def _iteration_flops(program: Program) -> int:
    return program.matrices.solve_flops + _VECTOR_FLOPS * _unknowns(program)


def _factoring_cost(program: Program) -> float:
    return program.matrices.factor_flops / (_FACTOR_SPEED * _iteration_flops(program))


def _solving_cost(program: Program, iterations: Array, terms: Array) -> Array:
    """Each term of a correction takes one solve to make, and one vector update to apply."""
    iterations, terms = (count.astype(program.q.dtype) for count in (iterations, terms))
    return terms + iterations * (1 + terms * (2 * _unknowns(program) / _iteration_flops(program)))
