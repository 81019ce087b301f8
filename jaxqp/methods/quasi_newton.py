"""Gondzio and Sobral's quasi-Newton interior-point method."""

import dataclasses
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqp.kkt.newton import Newton
from jaxqp.kkt.program import Program
from jaxqp.methods.base import Step
from jaxqp.methods.reuse import broyden, shadow
from jaxqp.methods.reuse.broyden import Secants
from jaxqp.methods.reuse.seed import (
    Seed,
    SeedMethod,
    begin_step,
    end_step,
    seed_solve,
)
from jaxqp.methods.reuse.shadow import Inverse
from jaxqp.methods.settings import check_choice, check_flag


@dataclasses.dataclass(frozen=True, kw_only=True)
class QuasiNewton(SeedMethod):
    """Keeps a factorization over several steps, and corrects it with a Broyden update after each.

    Gondzio and Sobral, *Quasi-Newton approaches to interior point methods for quadratic problems*
    (2019).

    >>> import jaxqp
    >>> method = jaxqp.QuasiNewton()
    >>> solution = jaxqp.solve([[1, 0], [0, 1]], [-3, -1], G=[[1, 0]], h=[1], method=method)
    >>> solution.x.round(4).tolist(), bool(solution.factorizations < solution.iterations)
    ([1.0, 1.0], True)

    Args:
        update: "U1" is Broyden's "bad" update, "U2" that update without the dual residual, and "U3"
            his "good" one, which costs one more solve per step.
        reuse: The most steps between two that factor, and so the size of the memory.
        mu_ratio, step_sum: Refactor after a step, unless mu fell by this factor and the primal and
            dual step lengths add up to this much. None turns a test off.
        refinements: The most solves per step spent on what the Jacobian's error leaves.
        correctors: The most centrality correctors per step.
        gentle: Whether steps that do not factor aim for only a small fall in mu.
        rescale: Whether to scale each pair of the seed toward the iterate, which is free.
    """

    update: Literal["U1", "U2", "U3"] = "U2"
    gentle: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice(self, "update")
        check_flag(self, "gentle")

    @property
    def _gentle(self) -> bool:
        return self.gentle

    def _no_updates(self, program: Program) -> Secants:
        return broyden.no_secants(program, max(self.reuse, 1))

    def _step(self, program: Program, system: Newton, memory: Seed) -> tuple[Step, Seed]:
        due = (memory.age >= self.reuse) | self._stalled(program, system, memory)
        turn, seed = begin_step(program, system, memory, due)
        at = shadow.rescaled(program, seed.shadow, system.point) if self.rescale else seed.shadow
        start = shadow.shadow_inverse(program, at, seed_solve(program, seed))

        def inverse(secants: Secants, count: Array) -> Inverse:
            return broyden.broyden_inverse(program, self.update, secants, count, at, start)

        def store(slot: Array, secants: Secants) -> Secants:
            move = jax.tree.map(jnp.subtract, system.point, seed.last.point)
            # The right-hand side is -F.
            change = jax.tree.map(jnp.subtract, seed.last.sides, shadow.sides_at(system))
            so_far = inverse(secants, slot)
            return broyden.store(program, self.update, secants, slot, (move, change), so_far)

        # One pass, or none if no step has been taken with this seed.
        unused = turn.fresh | jnp.isinf(seed.last.mu).all()
        secants = lax.fori_loop(
            jnp.where(unused, seed.age, seed.age - 1), seed.age, store, seed.own
        )
        updated = inverse(secants, seed.age)
        step = self._either_step(program, system, seed, turn, updated)
        step = step._replace(inner=program.full(~turn.fresh, jnp.int32))
        return end_step(system, seed._replace(own=secants), turn, step)
