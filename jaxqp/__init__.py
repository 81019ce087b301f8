"""A fast, differentiable quadratic programming solver for JAX."""

from jaxqp.data.problem import Problem
from jaxqp.files.formats import read_problem, write_problem

__all__ = ["Problem", "read_problem", "write_problem"]
