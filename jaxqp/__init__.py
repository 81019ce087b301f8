"""A fast, differentiable quadratic programming solver for JAX."""

from jaxqp import control, plot
from jaxqp.api.batch import solve_batch
from jaxqp.api.box import minimize_box
from jaxqp.api.solve import solve, solve_problem
from jaxqp.data.blank import blank
from jaxqp.data.gram import Gram
from jaxqp.data.operator import LinearOperator
from jaxqp.data.problem import Problem
from jaxqp.data.solution import Solution, Status
from jaxqp.data.sparse import SparseMatrix
from jaxqp.ecosystem import checkpoints as _checkpoints
from jaxqp.files.formats import read_problem, write_problem
from jaxqp.methods.approximate_newton import ApproximateNewton
from jaxqp.methods.auto import Auto
from jaxqp.methods.krylov import Krylov
from jaxqp.methods.mehrotra import Mehrotra
from jaxqp.methods.modified_newton import ModifiedNewton
from jaxqp.methods.newton_kkt import NewtonKKT
from jaxqp.methods.quasi_newton import QuasiNewton

__all__ = [
    "ApproximateNewton",
    "Auto",
    "Gram",
    "Krylov",
    "LinearOperator",
    "Mehrotra",
    "ModifiedNewton",
    "NewtonKKT",
    "Problem",
    "QuasiNewton",
    "Solution",
    "SparseMatrix",
    "Status",
    "blank",
    "control",
    "minimize_box",
    "plot",
    "read_problem",
    "solve",
    "solve_batch",
    "solve_problem",
    "write_problem",
]

_checkpoints.register_with_flax()
