"""The problem objects that are accepted."""

import sys
from typing import Any

from jaxqp.data.problem import Problem


def as_problem(problem: Any) -> Problem:
    """A `Problem` as it is, or the data of a `qpsolvers.Problem`, whose fields mean the same."""
    if isinstance(problem, Problem):
        return problem
    qpsolvers = sys.modules.get("qpsolvers")  # whoever has its Problem has imported it
    if qpsolvers is not None and isinstance(problem, qpsolvers.Problem):
        return Problem(*problem.unpack())
    raise TypeError(
        f"problem must be a jaxqp.Problem or a qpsolvers.Problem, got {type(problem).__name__}"
    )
