"""A fast, differentiable quadratic programming solver for JAX."""

from jaxqp.data.problem import Problem

__all__ = ["Problem"]
