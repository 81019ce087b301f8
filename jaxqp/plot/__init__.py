"""Pictures of solves. They need matplotlib, which is imported when the first one is drawn."""

from jaxqp.plot.errors import compare, convergence
from jaxqp.plot.profiles import performance_profile
from jaxqp.plot.region import path

__all__ = ["compare", "convergence", "path", "performance_profile"]
