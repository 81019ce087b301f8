"""Microseconds per control problem: a batch beside the peers', and a closed loop.

    python benchmarks/control.py
    taskset -c 0 python benchmarks/control.py

The problems have 12 states, 4 inputs, bounds on both and a horizon of 30, and go through
`jaxqp.control.solve`. The batch has 128 initial states. Each peer is set up once, on a QP that is
built here with SciPy. PIQP runs on one core; jaxqp and moreau use all that they are given. Every
answer is checked in NumPy against that QP, and so is the gradient of Σx² + Σu² in the initial
states. The closed loop is one controller under random disturbances, started cold at every step or
from its shifted plan.
"""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import peers
import scipy.sparse
import scipy.sparse.linalg
from batches_data import best_times
from checks import residuals

import jaxqp
from jaxqp.kernels import library

TOLERANCE = 1e-8
PEER_TOLERANCE = 1e-6
BATCH, STATES, INPUTS, HORIZON = 128, 12, 4, 30
INPUT_WEIGHT, INPUT_LIMIT, STATE_LIMIT = 0.1, 0.3, 3.0
LOOP_STEPS = 100
DISTURBANCES = (0.02, 0.1)  # the standard deviation that is added to each state at each step

# A barely stable system, which is to be brought to rest.
_random = np.random.default_rng(0)
DYNAMICS = 0.98 * np.linalg.qr(_random.normal(size=(STATES, STATES)))[0]
PUSH = _random.normal(size=(STATES, INPUTS)) / 2
STARTS = _random.uniform(-1.5, 1.5, (BATCH, STATES))


def steer(start, **options):
    limits = {"x_lb": -STATE_LIMIT, "x_ub": STATE_LIMIT, "u_lb": -INPUT_LIMIT, "u_ub": INPUT_LIMIT}
    options |= {"horizon": HORIZON, "atol": TOLERANCE, "rtol": 0}
    return jaxqp.control.solve(DYNAMICS, PUSH, 1.0, INPUT_WEIGHT, start, **limits, **options)


def as_sparse_problems():
    """The batch as one QP in (u₀, x₁, u₁, x₂, ...), and the right-hand side of each member."""
    this = np.hstack([-PUSH, np.eye(STATES)])
    before = np.hstack([np.zeros((STATES, INPUTS)), -DYNAMICS])
    A = scipy.sparse.kron(scipy.sparse.eye_array(HORIZON), this, "csr")
    A += scipy.sparse.kron(scipy.sparse.eye_array(HORIZON, k=-1), before, "csr")
    A.eliminate_zeros()
    weights, limit = (
        np.tile(np.repeat(pair, [INPUTS, STATES]), HORIZON)
        for pair in ([INPUT_WEIGHT, 1.0], [INPUT_LIMIT, STATE_LIMIT])
    )
    b = np.zeros((BATCH, A.shape[0]))
    b[:, :STATES] = STARTS @ DYNAMICS.T
    P = scipy.sparse.diags_array(weights).tocsr()
    return jaxqp.Problem(P, 0 * limit, A=A, b=b[0], lb=-limit, ub=limit), b


def piqp_multistage(problem, bs):
    import piqp

    solver = peers.configure_piqp(piqp.SparseSolver(), TOLERANCE)
    solver.settings.kkt_solver = piqp.KKTSolver.sparse_multistage
    P, A = map(scipy.sparse.csc_matrix, (problem.P, problem.A))
    solver.setup(P, problem.q, A, problem.b, x_l=problem.lb, x_u=problem.ub)

    def run():
        results = []
        for b in bs:
            solver.update(b=b)
            solver.solve()
            found = solver.result
            results.append((found.x.copy(), found.y.copy(), found.z_bu - found.z_bl))
        return zip(*results, strict=True)

    return run


def moreau_batch(problem, bs):
    import moreau

    (batch, p), n = bs.shape, problem.q.size
    identity = scipy.sparse.eye_array(n)
    P, C = problem.P, scipy.sparse.vstack([problem.A, identity, -identity], "csr")
    accuracy = moreau.IPMSettings(tol_gap_abs=TOLERANCE, tol_gap_rel=TOLERANCE, tol_feas=TOLERANCE)
    solver = moreau.CompiledSolver(
        n=n,
        m=p + 2 * n,
        P_row_offsets=P.indptr,
        P_col_indices=P.indices,
        A_row_offsets=C.indptr,
        A_col_indices=C.indices,
        cones=moreau.Cones(num_zero_cones=p, num_nonneg_cones=2 * n),
        settings=moreau.Settings(batch_size=batch, device="cpu", ipm_settings=accuracy),
    )
    solver.setup(P.data, C.data)
    qs = np.tile(problem.q, (batch, 1))
    ds = np.hstack([bs, np.tile(np.r_[problem.ub, -problem.lb], (batch, 1))])

    def run():
        solution = solver.solve(qs, ds)
        y, upper, lower = np.split(solution.z, [p, p + n], axis=1)
        return solution.x, y, upper - lower

    return run


def worst_residual(problem, bs, xs, ys, z_boxes):
    return max(
        max(residuals(dataclasses.replace(problem, b=b), types.SimpleNamespace(**found)))
        for b, x, y, z_box in zip(bs, xs, ys, z_boxes, strict=True)
        for found in [{"x": x, "y": y, "z": np.zeros(0), "z_box": z_box}]
    )


def check_gradient(problem, solution, gradient):
    """Against a SciPy solve on each member's active set."""
    for x, z_box, found in zip(solution.x, solution.z_box, gradient, strict=True):
        free = np.abs(z_box) < np.minimum(problem.ub - x, x - problem.lb)
        P, A = problem.P[free][:, free], problem.A[:, free]
        K = scipy.sparse.block_array([[P, A.T], [A, None]], format="csc")
        adjoint = scipy.sparse.linalg.spsolve(K, np.r_[2 * x[free], 0 * problem.b])
        expected = adjoint[free.sum() :][:STATES] @ DYNAMICS
        np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


def time_batch():
    problem, bs = as_sparse_problems()
    starts = jax.device_put(STARTS)
    alone = jax.jit(jax.vmap(steer))
    both = jax.jit(jax.value_and_grad(lambda starts: jnp.sum(alone(starts).solution.x ** 2)))
    solution = jax.device_get(alone(starts).solution)
    assert solution.solved.all()
    assert worst_residual(problem, bs, solution.x, solution.y, solution.z_box) <= TOLERANCE
    check_gradient(problem, solution, np.asarray(both(starts)[1]))
    runs = {"PIQP": piqp_multistage(problem, bs), "moreau": moreau_batch(problem, bs)}
    for run in runs.values():
        assert worst_residual(problem, bs, *run()) <= PEER_TOLERANCE
    runs["solve"] = lambda: jax.block_until_ready(alone(starts))
    runs["both"] = lambda: jax.block_until_ready(both(starts))

    piqp, moreau, ours, with_gradient = (1e6 * t / BATCH for t in best_times(runs).values())
    print("| cores | jaxqp | PIQP | moreau | fastest peer / jaxqp | value and gradient", end=" ")
    print("| / solve alone | iterations |\n" + "|---" * 8 + "|")
    print(
        f"| {library.cores()} | {ours:,.0f} | {piqp:,.0f} | {moreau:,.0f} "
        f"| {min(piqp, moreau) / ours:.2f} | {with_gradient:,.0f} | {with_gradient / ours:.2f} "
        f"| {solution.iterations.mean():.1f} |"
    )


def closed_loop(warm, keep_seed):
    """A jitted run from the first initial state. It gives each step's input, status and counts."""

    def step(carry, disturbance):
        state, previous = carry
        plan = steer(state, warm_start=previous.shifted() if warm else None, keep_seed=keep_seed)
        counts = plan.solution.iterations, plan.solution.factorizations
        return (plan.states[1] + disturbance, plan), (plan.inputs[0], plan.solved, *counts)

    first = STARTS[0], jaxqp.blank(steer, STARTS[0], keep_seed=keep_seed)
    return jax.jit(lambda disturbances: jax.lax.scan(step, first, disturbances)[1])


def time_closed_loop():
    loops = {
        "cold": closed_loop(warm=False, keep_seed=False),
        "shifted": closed_loop(warm=True, keep_seed=False),
        "shifted, keep_seed": closed_loop(warm=True, keep_seed=True),
    }
    print("| disturbance | steps with an input at its limit | start | µs a step | / cold", end=" ")
    print("| iterations | factorizations |\n" + "|---" * 7 + "|")
    for size in DISTURBANCES:
        noise = jax.device_put(size * np.random.default_rng(1).normal(size=(LOOP_STEPS, STATES)))
        runs = {
            name: lambda loop=loop, noise=noise: jax.device_get(loop(noise))
            for name, loop in loops.items()
        }
        results = {name: run() for name, run in runs.items()}
        times = best_times(runs)
        for name, (inputs, solved, iterations, factorizations) in results.items():
            assert solved.all()
            np.testing.assert_allclose(inputs, results["cold"][0], atol=PEER_TOLERANCE)
            limited = np.mean(np.abs(inputs).max(axis=1) > INPUT_LIMIT - PEER_TOLERANCE)
            print(
                f"| {size} | {limited:.0%} | {name} | {1e6 * times[name] / LOOP_STEPS:,.0f} "
                f"| {times[name] / times['cold']:.2f} | {iterations.mean():.1f} "
                f"| {factorizations.mean():.1f} |"
            )


def main():
    jax.config.update("jax_enable_x64", True)
    time_batch()
    print()
    time_closed_loop()


if __name__ == "__main__":
    main()
