"""The per-iteration record. An entry is a `History` with one row."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxqp.data.solution import History
from jaxqp.kkt.program import Program, Report
from jaxqp.kkt.regularization import Errors
from jaxqp.linalg.pieces import cut
from jaxqp.loop.inputs import Settings
from jaxqp.loop.setup import Setup
from jaxqp.loop.termination import Measured
from jaxqp.methods.protocol import Start, Step

_LONGEST_RECORDED_X = 1000


def recorded_variables(n: int) -> int:
    return n if n <= _LONGEST_RECORDED_X else 0


def allocate(settings: Settings, program: Program) -> History | None:
    """An empty table, if one was asked for."""
    if not settings.history:
        return None
    entry = on_active_set(program, Report(*[program.full(0)] * 4), program.q)
    return jax.tree.map(lambda a: jnp.zeros((settings.max_iter + 1, *a.shape), a.dtype), entry)


def record(history: History, entry: History | None, who: Array, iteration: Array) -> History:
    """Writes each of these members' entry at its own `iteration`."""
    return jax.tree.map(lambda table, values: _write(table, values, who, iteration), history, entry)


def mark_factored(history: History, who: Array, iteration: Array) -> History:
    return history._replace(
        factored=_write(history.factored, who, who, iteration),
        updated=_write(history.updated, ~who, who, iteration),
    )


def _write(table: Array, values: Array, who: Array, iteration: Array) -> Array:
    members = jnp.arange(iteration.shape[1], dtype=jnp.int32)
    place = jnp.where(who, iteration, len(table))[0]
    return table.at[place, :, members].set(values.T, mode="drop")


def on_active_set(program: Program, report: Report, x: Array) -> History:
    one, yes, n = program.full(1), program.full(True, bool), recorded_variables(program.layout.n)
    inner = program.full(0, jnp.int32)
    return History(*report, program.full(0), one, one, ~yes, yes, yes, inner, cut(x, n)[0])


def in_interior(setup: Setup, measured: Measured, step: Step) -> History:
    program, lone, report = setup.program, setup.lone, measured.report
    n, iterate = recorded_variables(program.layout.n), measured.iterate
    factored, mu = program.full(step.factorizations, jnp.int32) > 0, program.full(step.mu)
    return History(
        *report._replace(objective=report.objective + lone.cost),
        mu=jnp.where(jnp.isnan(mu), iterate.sizes.mu, mu) / program.scaling.cost,
        primal_step=step.primal_length,
        dual_step=step.dual_length,
        factored=factored,
        updated=~factored,
        finishing=jnp.zeros_like(factored),
        inner=program.full(step.inner_iterations, jnp.int32),
        x=cut(lone.in_x(iterate.point.x * program.scaling.columns), n)[0],
    )


def at_start(setup: Setup, first: Measured, start: Start) -> History:
    zero = setup.program.full(0)
    errors = Errors(zero, zero, zero, zero)
    step = Step(start.point, zero, zero, errors, start.factorizations, start.inner_iterations)
    return in_interior(setup, first, step)._replace(updated=zero > 0)


def padded(history: History, iterations: Array) -> History:
    """One member's record, with NaN, 0 or False after its last entry.

    The loop leaves no NaN there, so that `jax_debug_nans` is quiet unless a history is returned.
    """
    unused = jnp.arange(len(history.mu), dtype=jnp.int32) > iterations

    def pad(table: Array) -> Array:
        filler = jnp.full((), jnp.nan if table.dtype.kind == "f" else 0, table.dtype)
        return jnp.where(unused.reshape(-1, *[1] * (table.ndim - 1)), filler, table)

    return jax.tree.map(pad, history)
