"""The method that factors at every step."""

import dataclasses

from jaxqp.kkt.newton import Newton
from jaxqp.kkt.program import Point, Program
from jaxqp.kkt.seed import Seed
from jaxqp.kkt.solver import Direct
from jaxqp.kkt.start import cold_start
from jaxqp.methods.mehrotra.predictor_corrector import predictor_corrector
from jaxqp.methods.protocol import Method, Start, Step, no_seed
from jaxqp.methods.settings import check_count


@dataclasses.dataclass(frozen=True, kw_only=True)
class Mehrotra(Method):
    """A primal-dual predictor-corrector method that factors once per iteration.

    Mehrotra, *On the implementation of a primal-dual interior point method* (1992); Gondzio,
    *Multiple centrality corrections in a primal-dual method for linear programming* (1996).

    >>> import jaxqp
    >>> method = jaxqp.Mehrotra()
    >>> solution = jaxqp.solve([[1, 0], [0, 1]], [-3, -1], G=[[1, 0]], h=[1], method=method)
    >>> solution.x.round(4).tolist(), int(solution.factorizations - solution.iterations)
    ([1.0, 1.0], 1)

    Args:
        correctors: The most centrality correctors per iteration. Each costs one more solve and
            may save iterations, which pays where a factorization costs many solves.
    """

    correctors: int = 0

    def __post_init__(self) -> None:
        check_count(self, "correctors")

    def init(self, program: Program, guess: Point | None) -> Start[tuple[()]]:
        return Start(cold_start(program)[0], no_seed(program), ())

    def step(
        self, program: Program, system: Newton, seed: Seed, state: tuple[()]
    ) -> tuple[Step, Seed, tuple[()]]:
        solver = Direct(program, system)
        step, _ = predictor_corrector(program, system, solver, solver.factor(), self.correctors)
        return step, seed, state
