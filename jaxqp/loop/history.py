"""The per-iteration record."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxqp.backends.pieces import cut
from jaxqp.data.solution import History
from jaxqp.kkt.program import Program
from jaxqp.loop.termination import Measured
from jaxqp.methods.base import Step

_LONGEST_RECORDED_X = 1000


def recorded_variables(n: int) -> int:
    return n if n <= _LONGEST_RECORDED_X else 0


def entry(program: Program, measured: Measured, step: Step | None, finishing: Array) -> History:
    """One iteration's values; `step` is None at the start."""
    n, iterate = recorded_variables(program.layout.n), measured.iterate
    factored = program.full(True, bool) if step is None else step.factored
    mu = iterate.sizes.mu if step is None or step.barrier is None else step.barrier
    return History(
        *measured.report,
        mu=mu / program.scaling.cost,
        primal_step=program.full(0) if step is None else step.primal_length,
        dual_step=program.full(0) if step is None else step.dual_length,
        factored=factored,
        updated=~factored,
        finishing=finishing,
        inner=program.full(0, jnp.int32) if step is None or step.inner is None else step.inner,
        x=cut(iterate.point.x * program.scaling.columns, n)[0],
    )


def begin(first: History, max_iter: int) -> History:
    def allocate(values: Array) -> Array:
        return (
            jnp.full((max_iter + 1, *values.shape), _blank(values), values.dtype).at[0].set(values)
        )

    return jax.tree.map(allocate, first)


def record(history: History, values: History, iteration: Array, running: Array) -> History:
    """Write each running member's `values` at its own `iteration`."""
    members = jnp.arange(running.shape[1], dtype=jnp.int32)

    def write(table: Array, values: Array) -> Array:
        values = jnp.where(running, values, _blank(values))
        return table.at[iteration[0], :, members].set(values.T, mode="drop")

    return jax.tree.map(write, history, values)


def _blank(values: Array) -> bool | float:
    return {"b": False, "i": 0, "f": jnp.nan}[values.dtype.kind]
