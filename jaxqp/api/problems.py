"""The problem objects that are accepted."""

import sys
from typing import Any

import jax
import numpy as np

from jaxqp import internals
from jaxqp.api.arrays import common_dtype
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


def needs_float64(problem: Any) -> bool:
    """Whether x64 should be on for this call alone, as qpsolvers' users expect float64."""
    if isinstance(problem, Problem) or jax.dtypes.canonicalize_dtype(np.float64) == np.float64:
        return False
    data = list(vars(as_problem(problem)).values())
    with jax.enable_x64(True):
        return common_dtype(data) == np.float64 and internals.outside_transformations()
