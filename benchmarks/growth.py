"""How time and memory grow with the batch, and with the horizon of a sparse control problem.

    python benchmarks/growth.py

Memory is what XLA allocates beyond the arguments: the results and all working space.
"""

import jax
import numpy as np
import scipy.sparse
from batches import solver_for
from batches_data import RANDOM_SIZES, best_times, worst_residuals
from checks import random_batch, residuals

import jaxqp


def measure(function, argument):
    """The result, the seconds, and the bytes of the argument and of the rest."""
    argument = jax.device_put(argument)
    compiled = jax.jit(function).lower(argument).compile()
    memory = compiled.memory_analysis()
    result = jax.device_get(compiled(argument))
    seconds = best_times({"run": lambda: jax.block_until_ready(compiled(argument))}, 2)["run"]
    extra = memory.output_size_in_bytes + memory.temp_size_in_bytes
    return result, seconds, memory.argument_size_in_bytes, extra


def banded(horizon, states=12, inputs=4):
    """Steer a stable linear system along a moving target, within limits on inputs and states."""
    rng = np.random.default_rng(0)
    dynamics = 0.95 * np.linalg.qr(rng.normal(size=(states, states)))[0]
    this = np.hstack([-np.eye(states), rng.normal(size=(states, inputs))])
    before = np.hstack([dynamics, np.zeros((states, inputs))])
    A = scipy.sparse.kron(scipy.sparse.eye_array(horizon), this, "csr")
    A += scipy.sparse.kron(scipy.sparse.eye_array(horizon, k=-1), before, "csr")
    A.eliminate_zeros()
    limit = np.tile(np.r_[np.full(states, 2.0), np.full(inputs, 0.3)], horizon)
    target = 2 * np.sin(np.arange(len(limit)))
    P = scipy.sparse.eye_array(len(limit))
    return jaxqp.Problem(P, -target, A=A, b=np.zeros(A.shape[0]), lb=-limit, ub=limit)


def main():
    jax.config.update("jax_enable_x64", True)
    print("| batch | µs a problem | memory, MB | memory / data |\n" + "|---" * 4 + "|")
    for batch, *sizes in sorted(
        [*RANDOM_SIZES, (40_000, 10, 20, 2), (400_000, 10, 20, 2)], key=lambda s: s[::-1]
    ):
        data = random_batch(batch, *sizes)
        solution, seconds, given, extra = measure(solver_for(data, atol=1e-8, rtol=0), data)
        assert solution.solved.all()
        assert worst_residuals(data, solution.x, solution.y, solution.z).max() <= 1e-8
        print(f"| {batch:,} × {tuple(sizes)} | {1e6 * seconds / batch:.1f}", end=" ")
        print(f"| {extra / 1e6:.1f} | {extra / given:.2f} |", flush=True)

    print("\n| horizon | variables | iterations | ms | memory, MB |\n" + "|---" * 5 + "|")
    for horizon in (100, 1000, 10_000):
        problem = banded(horizon)
        solution, seconds, _, extra = measure(
            lambda problem: jaxqp.solve_problem(problem, atol=1e-6, rtol=0), problem
        )
        assert solution.solved
        assert max(residuals(problem, solution)) <= 1e-6
        print(f"| {horizon:,} | {problem.q.size:,} | {solution.iterations}", end=" ")
        print(f"| {1e3 * seconds:.1f} | {extra / 1e6:.1f} |", flush=True)


if __name__ == "__main__":
    main()
