"""Linear-quadratic control with limits, stated step by step."""

from jaxqp.control.interface import solve
from jaxqp.control.plan import Plan

__all__ = ["Plan", "solve"]
