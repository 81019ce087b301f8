"""The program that jaxqp solves for a model, and the way back from its solution."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqp.data.gram import Gram
from jaxqp.data.problem import Problem
from jaxqp.data.solution import Solution
from jaxqp.data.sparse import Pattern, SparseMatrix
from jaxqp.ecosystem.cvxpy.affine import Evaluator, Input, Matrix, selection
from jaxqp.ecosystem.cvxpy.canonical import Canonical
from jaxqp.ecosystem.cvxpy.limits import Limits
from jaxqp.ecosystem.cvxpy.substitution import is_dense, substitute


class Reduced:
    """A canonical program after substitution, with its inequalities sorted into rows and bounds.

    Args:
        single: Whether the data will be float32.
        elastic: Whether the model's own inequalities must stay rows of G, to be given a price.
    """

    def __init__(self, canonical: Canonical, single: bool, elastic: bool) -> None:
        self._canonical, original = canonical, canonical.program
        steps = substitute(original, canonical.auxiliary, single)
        self._program = program = steps[-1].reduced if steps else original
        self._factor = steps[-1].factor if steps else None
        self._limits = Limits.find(program.G, program.h, canonical.written if elastic else None)
        self.written = canonical.written[self._limits.rows]

        (p, n), m = program.A.shape, program.G.shape[0]
        self._x, self._y, self._z = Input(n), Input(p), Input(m)
        x, y, z = (Matrix.vector(source) for source in (self._x, self._y, self._z))
        self._has_duals = any(output.dual for output in canonical.outputs)
        for step in reversed(steps):
            x = step.basis @ x + step.shift
            if self._has_duals:
                y = step.multipliers(x, y, z)
        self._objective = x.T @ (0.5 * (original.P @ x) + original.q) + canonical.offset
        p = y.shape[0]
        duals = selection(np.arange(p), p + m).T @ y + selection(p + np.arange(m), p + m).T @ z
        self._outputs = [
            [
                part @ (duals if output.dual else x)
                for part in (output.real, output.imaginary)
                if part is not None
            ]
            for output in canonical.outputs
        ]

    def problem(self, evaluator: Evaluator, valid: Array) -> Problem:
        """If not `valid`, its cost is NaN, which jaxqp reports as invalid data."""
        P, q, A, b, _, h = self._program
        G = self._limits.G

        def matrix(M: Matrix) -> Array | SparseMatrix:
            if is_dense(P, A, G):
                return evaluator.dense(M)
            return SparseMatrix(evaluator.entries(M), Pattern(M.shape, M.rows, M.columns))

        def cost() -> Array | SparseMatrix | Gram | None:
            if self._factor is not None:
                return Gram(evaluator.dense(self._factor), evaluator.vector(P.diagonal()))
            if not P.size:
                return None
            return evaluator.vector(P.diagonal()) if P.is_diagonal else matrix(P)

        limits = self._limits.arguments(evaluator.vector(h))
        return Problem(
            P=cost(),
            q=nan_unless(valid, evaluator.vector(q)),
            G=matrix(G) if G.shape[0] else None,
            A=matrix(A) if A.shape[0] else None,
            b=evaluator.vector(b) if A.shape[0] else None,
            h=limits.get("h"),
            h_lower=limits.get("h_lower"),
            lb=limits.get("lb"),
            ub=limits.get("ub"),
        )

    def recover(self, evaluator: Evaluator, solution: Solution) -> tuple[list[Array], Array]:
        """The arrays that were asked for, and the cost of the canonical program."""
        evaluator.values |= {self._x: solution.x, self._y: solution.y}
        if self._has_duals:
            h = evaluator.vector(self._program.h)
            evaluator.values[self._z] = self._limits.multipliers(h, solution.z_box, solution.z)
        arrays = []
        for output, parts in zip(self._canonical.outputs, self._outputs, strict=True):
            real, *imaginary = (evaluator.vector(part).reshape(output.shape) for part in parts)
            arrays.append(lax.complex(real, *imaginary) if imaginary else real)
        return arrays, evaluator.vector(self._objective)[0]


def nan_unless(condition: Array, value: Array) -> Array:
    """The value, or NaN with a zero derivative.

    The NaN comes from 0 / 0 and not from a constant, which would trip `jax_debug_nans`.
    """
    return jnp.where(condition, value, 0 / condition.astype(value.dtype))
