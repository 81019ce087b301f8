"""An inexact interior-point method: each Newton system is solved by preconditioned SQMR."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqp.backends.base import Operator
from jaxqp.backends.reductions import largest
from jaxqp.kkt import newton
from jaxqp.kkt.elastic import build_operator
from jaxqp.kkt.newton import Newton
from jaxqp.kkt.program import Program
from jaxqp.kkt.sqmr import Pair, Result, kkt_product, sqmr
from jaxqp.methods.base import Method, Step, check_count
from jaxqp.methods.predictor_corrector import predictor_corrector


@dataclasses.dataclass(frozen=True, kw_only=True)
class Krylov(Method):
    """Predictor-corrector steps by SQMR with a constraint preconditioner. P may be an operator.

    Args:
        max_inner: The most SQMR iterations for one linear system.
    """

    max_inner: int = 500

    def __post_init__(self) -> None:
        check_count(self, "max_inner", 1)

    @property
    def _matrix_free(self) -> bool:
        return True

    def _step(self, program: Program, system: Newton, memory: Any) -> tuple[Step, Any]:
        inexact = _Inexact(program, system, self.max_inner)
        operator = build_operator(inexact, program.layout, getattr(program.operator, "soft", None))
        factor = newton.factor(dataclasses.replace(program, operator=operator), system)
        solve = functools.partial(operator.solve, factor)
        step = predictor_corrector(program, system, solve, 0, program.full(True, bool))
        return step._replace(
            inner=inexact.results[0].iterations + inexact.results[1].iterations
        ), memory


@dataclasses.dataclass(frozen=True)
class _Inexact:
    program: Program
    system: Newton
    limit: int
    results: list[Result] = dataclasses.field(default_factory=list)

    def multiply(self, x: Array, z: Array) -> tuple[Array, Array, Array]:
        return self.program.matrices.multiply(x, z)

    def factor(self, diagonal: Array, weights: Array) -> tuple[Any, Array]:
        factor, ok = self.program.matrices.factor(diagonal, weights)
        return (diagonal, weights, factor), ok

    def solve(self, factor: Any, rx: Array, rz: Array) -> Pair:
        (diagonal, weights, seed), program, system = factor, self.program, self.system
        matrices: Operator = program.matrices
        sizes = system.sizes
        (residual,) = program.reduce(largest(system.rx))
        noise = 100 * program.eps * sizes.dual
        need = jnp.maximum(1e-2 * jnp.maximum(residual, sizes.mu / sizes.primal), noise)
        need = jnp.where(system.finishing, noise, need)
        nearness = jnp.minimum(weights * sizes.primal, sizes.dual) / sizes.primal
        result = sqmr(
            kkt_product(matrices, diagonal, weights),
            functools.partial(matrices.solve, seed),
            program.reduce,
            (rx, jnp.where(weights > 0, rz, 0)),
            (1 / need, nearness / need),
            jnp.where(system.running, self.limit, 0).astype(jnp.int32),
        )
        self.results.append(result)
        return result.solution
