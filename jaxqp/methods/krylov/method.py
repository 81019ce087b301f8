"""An inexact interior-point method: each Newton system is solved by preconditioned SQMR."""

import dataclasses
from typing import Literal, NamedTuple, Self, cast

import jax.numpy as jnp
from jax import Array

from jaxqp.backends.split import SplitMatrices
from jaxqp.kkt.newton import Newton
from jaxqp.kkt.program import Point, Program
from jaxqp.kkt.seed import Seed, renew
from jaxqp.kkt.start import cold_start
from jaxqp.methods.krylov import thresholds
from jaxqp.methods.krylov.solver import KrylovSolver, inexact_step
from jaxqp.methods.protocol import Capabilities, Method, Start, Step
from jaxqp.methods.settings import check_settings

Preconditioner = Literal["exact", "low_rank", "combined"]


class UpdateBudget(NamedTuple):
    """What the last exact preconditioner may still be used for. Costs are in SQMR iterations."""

    updates_left: Array
    cost: Array  # of making it, and of solving the step that it was made for
    wasted: Array  # the iterations of an abandoned step, which the next one reports


@dataclasses.dataclass(frozen=True, kw_only=True)
class Krylov(Method):
    """Predictor-corrector steps by SQMR with a constraint preconditioner. P may be an operator.

    The preconditioner is the KKT matrix with P cut down to its diagonal. It can be factored now
    and then, and updated in between. Bellavia, De Simone, di Serafino and Morini, *On the update of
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

    preconditioner: Preconditioner = "exact"
    rank: int = 50
    threshold: float = 10.0
    max_updates: int = 4
    max_inner: int = 500

    def __post_init__(self) -> None:
        check_settings(self, threshold="[1, inf]", max_inner=1)

    @classmethod
    def published(cls, *, preconditioner: Preconditioner = "combined") -> Self:
        """One of the paper's three preconditioners, with its parameters."""
        return cls(preconditioner=preconditioner)

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(matrix_free=True)

    def init(self, program: Program, guess: Point | None) -> Start[UpdateBudget]:
        """The start's factor is the first seed, good for one step."""
        zero, cost = program.full(0, jnp.int32), program.full(_factoring_cost(program))
        budget = UpdateBudget(zero + min(self.max_updates, 1), cost, zero)
        return Start(*cold_start(program), budget)

    def step(
        self, program: Program, system: Newton, seed: Seed, budget: UpdateBudget
    ) -> tuple[Step, Seed, UpdateBudget]:
        rows = program.layout.p + program.layout.m
        limit = jnp.where(system.running, self.max_inner, 0).astype(jnp.int32)
        matrices = cast(SplitMatrices, program.matrices)  # as `capabilities` asks for
        solver = KrylovSolver(program, system, matrices, limit, program.full(False, bool))
        if self.preconditioner == "exact" or not rows:
            seed = solver.factor()
            step, _ = inexact_step(solver, seed)
            return step._replace(factorizations=int(rows > 0)), seed, budget

        # A group is factored as a whole, so members that need it wait until all do.
        updating = system.running & (budget.updates_left > 0)
        fresh = ~updating.any()
        abandon = thresholds.ABANDON_MULTIPLE * budget.cost + thresholds.ABANDON_ITERATIONS
        abandon = jnp.minimum(abandon, self.max_inner).astype(jnp.int32)
        limit = jnp.where(fresh, limit, jnp.where(updating, abandon, 0))
        rule = self.rank, self.threshold, self.preconditioner == "combined"
        solver = KrylovSolver(program, system, matrices, limit, updating, *rule)
        seed = renew(fresh, solver.factor, seed)
        updated = solver.update(seed)  # Each step's update starts from the seed again.
        step, converged = inexact_step(solver, updated)
        taken, inner = fresh | (updating & converged), step.inner_iterations + budget.wasted

        cost = _solving_cost(program, jnp.asarray(step.inner_iterations), updated.terms.rank)
        pays = taken & (cost <= thresholds.WORTHWHILE * budget.cost)
        left = jnp.where(fresh, self.max_updates, jnp.where(pays, budget.updates_left - 1, 0))
        budget = UpdateBudget(
            updates_left=left.astype(jnp.int32),
            cost=jnp.where(fresh, _factoring_cost(program) + cost, budget.cost),
            wasted=jnp.where(taken, 0, inner),
        )
        step = step._replace(factorizations=fresh.astype(jnp.int32), inner_iterations=inner)
        return step._replace(taken=taken), seed, budget


def iterations_per_factorization(factor_flops: int, solve_flops: int, unknowns: int) -> float:
    """What a factorization costs in SQMR iterations, each of which has these `solve_flops`."""
    iteration = solve_flops + thresholds.VECTOR_FLOPS * unknowns
    return factor_flops / (thresholds.FACTOR_SPEED * iteration)


def _unknowns(program: Program) -> int:
    return program.layout.n + program.layout.p + program.layout.m


def _factoring_cost(program: Program) -> float:
    flops = program.matrices.factor_flops, program.matrices.solve_flops
    return iterations_per_factorization(*flops, _unknowns(program))


def _solving_cost(program: Program, iterations: Array, terms: Array) -> Array:
    """Each term of a correction takes one solve to make, and one vector update to apply."""
    iterations, terms = (count.astype(program.q.dtype) for count in (iterations, terms))
    iteration = program.matrices.solve_flops + thresholds.VECTOR_FLOPS * _unknowns(program)
    return terms + iterations * (1 + terms * (2 * _unknowns(program) / iteration))
