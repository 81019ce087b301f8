"""Iterative refinement to full accuracy, also on a singular system."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqp.backends.reductions import Reducer, dot, largest
from jaxqp.kkt.newton import Solve

_STEPS = 40
_STALL = 0.9

Pair = tuple[Array, Array]


class _State(NamedTuple):
    rhs: Pair
    solution: Pair
    last_change: Array
    restarted: Array
    running: Array
    step: Array


def refine(multiply: Solve, solve: Solve, reduce: Reducer, rhs: Pair) -> Pair:
    """Solve `multiply(v) = rhs`, given `solve` for a regularized matrix.

    If the right-hand side has a part outside the range, every step adds the same large null vector
    and the residual settles on that part. It is then dropped and the solve begun again, which gives
    a least-squares solution of modest size.
    """
    eps = float(jnp.finfo(rhs[0].dtype).eps)

    def size(*pairs: Pair) -> list[Array]:
        sizes = reduce(*(largest(vector) for pair in pairs for vector in pair))
        return [jnp.maximum(*sizes[k : k + 2]) for k in range(0, len(sizes), 2)]

    def improve(state: _State) -> _State:
        residual = jax.tree.map(jnp.subtract, state.rhs, multiply(*state.solution))
        update = solve(*residual)
        change, total = size(update, state.solution)
        products = reduce(*map(dot, update, state.solution), *map(dot, update, update))
        stalled = ~(change < _STALL * state.last_change)
        drifting = state.running & stalled & (change > total / _STEPS)
        restart = drifting & ~state.restarted
        # After a restart, what still drifts is rounding: take its direction out of the solution.
        along = (products[0] + products[1]) / (products[2] + products[3])
        multiple = jnp.where(drifting, -along, (state.running & ~stalled).astype(along.dtype))
        # The error left is about this change times the rate at which changes fall.
        converged = jnp.isfinite(state.last_change) & (
            change**2 <= 8 * eps * total * state.last_change
        )
        return _State(
            rhs=jax.tree.map(lambda r, e: jnp.where(restart, r - e, r), state.rhs, residual),
            solution=jax.tree.map(
                lambda v, u: jnp.where(restart, 0, v + multiple * u), state.solution, update
            ),
            last_change=jnp.where(restart, jnp.inf, change),
            restarted=state.restarted | restart,
            running=state.running & (restart | ~(stalled | converged)),
            step=state.step + 1,
        )

    first = solve(*rhs)
    (change,) = size(first)
    start = _State(rhs, first, change, jnp.zeros(change.shape, bool), change > 0, jnp.int32(0))
    return lax.while_loop(lambda s: s.running.any() & (s.step < _STEPS), improve, start).solution
