"""From a control problem to a sparse QP, and from its solution to a `Plan`.

The variables are u₀, x₁, u₁, x₂, …, x_N. Step t owns the variables uₜ and xₜ₊₁, the equalities
xₜ₊₁ - Aₜxₜ - Bₜuₜ = offsetₜ, and its rows of G: first those of `G_x` and `G_u`, then any soft
limits on xₜ₊₁. Every vector of the QP is thus N pieces of equal length, which `Plan.shifted` relies
on. The initial state is data, so its terms move into the QP's vectors and its constant.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp.control.blocks import Blocks, join_blocks
from jaxqp.control.checks import Data, Sizes
from jaxqp.control.plan import Plan
from jaxqp.data.problem import Problem
from jaxqp.data.solution import Solution
from jaxqp.data.sparse import SparseMatrix

#: The arguments that may hold infinities. They go into the QP without being multiplied.
_LIMITS = ("x_lb", "x_ub", "u_lb", "u_ub", "h", "h_lower", "elastic", "x_elastic")


@functools.partial(jax.jit, static_argnums=0)
def assemble(sizes: Sizes, data: Data) -> tuple[Problem, Array | None]:
    """The QP, and the price of each row of its G if any row is elastic."""
    steps = _Steps(sizes, data)
    P, q, constant = _cost(steps)
    A, b = _dynamics(steps)
    G, h, h_lower, prices = _rows(steps)
    lb, ub = _bounds(steps, "lb", -np.inf), _bounds(steps, "ub", np.inf)
    b = jnp.where(steps.finite, b, np.nan)  # The solver reports this as INVALID_DATA.
    return Problem(P, q, G, h, A, b, lb, ub, h_lower=h_lower, constant=constant), prices


@functools.partial(jax.jit, static_argnums=0)
def read_plan(sizes: Sizes, x0: Array, solution: Solution) -> Plan:
    variables = solution.x.reshape(sizes.horizon, sizes.nu + sizes.nx)
    violations = solution.violation.reshape(sizes.horizon, sizes.rows + sizes.soft_rows)
    later_states = variables[:, sizes.nu :]
    return Plan(
        states=jnp.concatenate([x0.astype(later_states.dtype)[None], later_states]),
        inputs=variables[:, : sizes.nu],
        violation=violations[:, : sizes.rows],
        x_violation=violations[:, sizes.rows :]
        if sizes.soft_rows
        else jnp.zeros_like(later_states),
        solution=solution,
    )


class _Steps:
    """The data in one type, to be read with a time axis, and the places of the variables.

    Attributes:
        finite: Whether all data but the limits is finite. What is not has been set to zero, so
            that a bad member of a batch puts no NaN into the gradient of data that others share.
        inputs, states: The first column of uₜ, and of xₜ₊₁, for each step t.
    """

    def __init__(self, sizes: Sizes, data: Data) -> None:
        self.sizes, self.finite = sizes, jnp.array(True)
        self.data = {name: value.astype(sizes.dtype) for name, value in data.items()}
        for name, value in self.data.items():
            if name not in _LIMITS:
                self.finite &= jnp.isfinite(value).all()
                self.data[name] = jnp.where(jnp.isfinite(value), value, 0)
        self.variables = sizes.horizon * (sizes.nu + sizes.nx)
        self.inputs = np.arange(0, self.variables, sizes.nu + sizes.nx)
        self.states = self.inputs + sizes.nu

    def has(self, *names: str) -> bool:
        return any(name in self.data for name in names)

    def read(self, name: str, *shape: int, default: float = 0.0) -> Array:
        """The argument at each step. An entry for the last state is left out."""
        value = self.data.get(name, jnp.asarray(default, self.sizes.dtype))
        if value.ndim > len(shape):
            return value[: self.sizes.horizon]
        return jnp.broadcast_to(value, (self.sizes.horizon, *shape))

    def read_last(self, name: str, *shape: int) -> Array:
        """The argument at the last state, with a time axis of one entry."""
        value = self.data.get(name, jnp.zeros((), self.sizes.dtype))
        value = self.data.get(f"{name}_terminal", value)
        return value[-1:] if value.ndim > len(shape) else jnp.broadcast_to(value, (1, *shape))

    def weight_shape(self, name: str, size: int) -> tuple[int, ...]:
        """The shape at one step of a weight, which stays a vector if it is diagonal."""
        return (size, size) if self.data[name].ndim >= 2 else (size,)


def _cost(steps: _Steps) -> tuple[SparseMatrix, Array, Array]:
    """P, q and the constant.

    The last two are the gradient and the value of the cost where all the variables are zero.
    """
    nx, nu = steps.sizes.nx, steps.sizes.nu
    terminal = "Q_terminal" if steps.has("Q_terminal") else "Q"
    Q = _symmetric(steps.read("Q", *steps.weight_shape("Q", nx)))
    R = _symmetric(steps.read("R", *steps.weight_shape("R", nu)))
    Q_last = _symmetric(steps.read_last("Q", *steps.weight_shape(terminal, nx)))
    inputs, inner, last = steps.inputs, steps.states[:-1], steps.states[-1:]
    blocks = [Blocks(R, inputs, inputs), Blocks(Q[1:], inner, inner), Blocks(Q_last, last, last)]

    x0 = steps.data["x0"]
    x_error = (-steps.read("x_ref", nx)).at[0].add(x0)
    u_error, last_error = -steps.read("u_ref", nu), -steps.read_last("x_ref", nx)
    x_slope, u_slope = _times(Q, x_error), _times(R, u_error)
    last_slope = _times(Q_last, last_error)
    if steps.has("S"):
        S = steps.read("S", nu, nx)
        blocks += [Blocks(S[1:], inputs[1:], inner), Blocks(S[1:].mT, inner, inputs[1:])]
        u_slope += _times(S, x_error)
        x_slope += _times(S.mT, u_error)
    q, r = steps.read("q", nx), steps.read("r", nu)
    twice_quadratic = (
        jnp.sum(x_error * x_slope) + jnp.sum(u_error * u_slope) + jnp.sum(last_error * last_slope)
    )
    on_states = jnp.concatenate([(x_slope + q)[1:], last_slope + steps.read_last("q", nx)])
    return (
        join_blocks(blocks, (steps.variables, steps.variables)),
        _interleave([u_slope + r, on_states]),
        twice_quadratic / 2 + jnp.sum(q[0] * x0),
    )


def _dynamics(steps: _Steps) -> tuple[SparseMatrix, Array]:
    horizon, nx, nu = steps.sizes.horizon, steps.sizes.nx, steps.sizes.nu
    A, B, rows = steps.read("A", nx, nx), steps.read("B", nx, nu), nx * np.arange(horizon)
    blocks = [
        Blocks(jnp.ones((horizon, nx), A.dtype), rows, steps.states),
        Blocks(-A[1:], rows[1:], steps.states[:-1]),
        Blocks(-B, rows, steps.inputs),
    ]
    b = steps.read("offset", nx) + _from_initial_state(A, steps)
    return join_blocks(blocks, (horizon * nx, steps.variables)), b.ravel()


def _rows(steps: _Steps) -> tuple[SparseMatrix | None, Array | None, Array | None, Array | None]:
    """G, its upper and lower limits, and its prices."""
    horizon, nx, nu, rows, soft_rows, dtype = steps.sizes
    if not rows + soft_rows:
        return None, None, None, None
    first = (rows + soft_rows) * np.arange(horizon)
    blocks, known = [], jnp.zeros((horizon, rows), dtype)
    if steps.has("G_u"):
        blocks.append(Blocks(steps.read("G_u", rows, nu), first, steps.inputs))
        if steps.has("G_x"):
            G_x = steps.read("G_x", rows, nx)
            blocks.append(Blocks(G_x[1:], first[1:], steps.states[:-1]))
            known = _from_initial_state(G_x, steps)
    elif steps.has("G_x"):
        blocks.append(Blocks(steps.read("G_x", rows, nx), first, steps.states))
    if soft_rows:
        blocks.append(Blocks(jnp.ones((horizon, nx), dtype), first + rows, steps.states))

    def vector(of_rows: str, of_states: str, absent: float, less: Array | float) -> Array | None:
        if not (steps.has(of_rows) or (soft_rows and steps.has(of_states))):
            return None
        soft = [steps.read(of_states, nx, default=absent)] if soft_rows else []
        return _interleave([steps.read(of_rows, rows, default=absent) - less, *soft])

    return (
        join_blocks(blocks, (horizon * (rows + soft_rows), steps.variables)),
        vector("h", "x_ub", np.inf, known),
        vector("h_lower", "x_lb", -np.inf, known),
        vector("elastic", "x_elastic", np.inf, 0.0),
    )


def _bounds(steps: _Steps, side: str, absent: float) -> Array | None:
    """The hard limits on one side. Soft ones are rows of G, since only rows can be elastic."""
    hard_states = steps.has(f"x_{side}") and not steps.sizes.soft_rows
    if not (hard_states or steps.has(f"u_{side}")):
        return None
    on_inputs = steps.read(f"u_{side}", steps.sizes.nu, default=absent)
    on_states = steps.read(f"x_{side}", steps.sizes.nx, default=absent)
    return _interleave([on_inputs, on_states if hard_states else jnp.full_like(on_states, absent)])


def _from_initial_state(matrices: Array, steps: _Steps) -> Array:
    """The first matrix times x0, and zero at the later steps."""
    first = _times(matrices[:1], steps.data["x0"][None])
    return jnp.pad(first, ((0, len(matrices) - 1), (0, 0)))


def _symmetric(weights: Array) -> Array:
    return weights if weights.ndim == 2 else (weights + weights.mT) / 2


def _times(matrices: Array, vectors: Array) -> Array:
    """Each step's matrix, or diagonal, times its vector."""
    if matrices.ndim == 2:
        return matrices * vectors
    # Accelerators would otherwise round float32 factors to fewer digits.
    return jnp.einsum("tij,tj->ti", matrices, vectors, precision="highest")


def _interleave(parts: list[Array]) -> Array:
    """One vector with the first step of every part, then the second, and so on."""
    return jnp.concatenate(parts, axis=1).ravel()
