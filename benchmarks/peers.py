"""Other solvers behind one interface: given a stacked batch, a function that solves all of it.

Conversions of the data happen before that function is made, so they are not timed. It returns
(x, y, z) for the batch, in our signs and for the rows of `one_sided`. A matrix with two dimensions
is shared by the batch.
"""

import functools
import operator
import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from batches_data import best_times, one_sided, one_sided_multipliers, worst_residuals

#: A peer's answer counts if its residuals and gap are within this. jaxqp is held to 1e-8.
TOLERANCE = 1e-6


def _stacked(data):
    batch, n = data["q"].shape
    given = {"A": np.zeros((0, n)), "b": np.zeros((batch, 0))} | one_sided(data)
    P, G, A = (np.broadcast_to(given[k], (batch, *given[k].shape[-2:])) for k in "PGA")
    return P, given["q"], G, given["h"], A, given["b"]


def piqp_loop(data, tolerance):
    import piqp

    problems = [tuple(map(np.asfortranarray, p)) for p in zip(*_stacked(data), strict=True)]

    def run():
        results = []
        for P, q, G, h, A, b in problems:
            solver = configure_piqp(piqp.DenseSolver(), tolerance)
            solver.setup(P, q, A, b, G, None, h)
            solver.solve()
            results.append((solver.result.x, solver.result.y, solver.result.z_u))
        return zip(*results, strict=True)

    return run


def piqp_problem(problem):
    """For one `Problem`, dense or sparse, a function from a tolerance to PIQP's solution."""
    import piqp

    sparse = scipy.sparse.issparse(problem.P)
    convert = scipy.sparse.csc_matrix if sparse else np.asfortranarray
    P, A, G = (None if M is None else convert(M) for M in (problem.P, problem.A, problem.G))
    limits = problem.h_lower, problem.h, problem.lb, problem.ub

    def solve(tolerance):
        solver = configure_piqp(piqp.SparseSolver() if sparse else piqp.DenseSolver(), tolerance)
        solver.setup(P, problem.q, A, problem.b, G, *limits)
        solved, found = solver.solve() == piqp.PIQP_SOLVED, solver.result
        return types.SimpleNamespace(
            x=found.x.copy(),
            y=found.y.copy(),
            z=found.z_u - found.z_l,
            z_box=found.z_bu - found.z_bl,
            solved=solved,
            iterations=found.info.iter,
        )

    return solve


def configure_piqp(solver, tolerance):
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tolerance
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 0
    return solver


def _daqp_problems(data):
    """For each member DAQP's arguments by name, and the kind of each row: 5 marks an equality.

    The limits begin with the bounds, if there are any.
    """
    (batch, n), none = data["q"].shape, np.zeros((len(data["q"]), 0))
    P, A, G = (data.get(name, np.zeros((0, n))) for name in "PAG")
    P, A, G = (np.broadcast_to(M, (batch, *M.shape[-2:])) for M in (P, A, G))
    b, h = data.get("b", none), data.get("h", none)
    far = np.full((batch, n if {"lb", "ub"} & set(data) else 0), 1e30)
    upper = np.c_[data.get("ub", far), b, h]
    lower = np.c_[data.get("lb", -far), b, data.get("h_lower", np.full_like(h, -1e30))]
    C = np.concatenate([A, G], axis=1)
    arrays = {"H": P, "f": data["q"], "A": C, "bupper": upper, "blower": lower}
    problems = [{name: np.array(a[k]) for name, a in arrays.items()} for k in range(batch)]
    return problems, np.repeat(np.intc([0, 5, 0]), [far.shape[1], b.shape[1], h.shape[1]])


def _daqp_answers(data, results):
    """Lazily, as only the check needs them."""
    yield [result[0] for result in results]
    p, m = (data[name].shape[1] if name in data else 0 for name in "bh")
    multipliers = np.array([result[3]["lam"] for result in results])
    z_box, y, z = np.split(multipliers, multipliers.shape[1] - np.array([p + m, m]), axis=1)
    yield from (y, one_sided_multipliers(data, z, z_box))


def daqp_loop(data, tolerance):
    """Timed by DAQP's own clock, so without Python."""
    import daqp

    problems, sense = _daqp_problems(data)
    problems = [tuple(problem.values()) for problem in problems]

    def run():
        results = [daqp.solve(*problem, sense, primal_tol=tolerance) for problem in problems]
        run.seconds = sum(info["setup_time"] + info["solve_time"] for *_, info in results)
        return _daqp_answers(data, results)

    return run


def daqp_model(data, tolerance, warm):
    """Set up once and given what changes. If `warm`, it keeps its active set between members.

    DAQP's clock leaves out the updates. They are timed from Python, less what the same calls take
    on a problem of one variable.
    """
    import daqp

    def runner(problems, sense):
        model = daqp.Model()
        model.setup(**problems[0], sense=sense.copy())
        model.settings = model.settings | {"primal_tol": tolerance}
        cold = {} if warm else {"sense": sense}
        updates = [{name: problem[name] for name in moving} | cold for problem in problems]

        def solve_all():
            results, updating = [], 0
            for update in updates:
                start = time.perf_counter()
                model.update(**update)
                updating += time.perf_counter() - start
                results.append(model.solve())
            return results, updating

        return solve_all

    problems, sense = _daqp_problems(data)
    moving = [k for k, first in problems[0].items() if any((p[k] != first).any() for p in problems)]
    tiny = {name: np.ones((1,) * a.ndim) for name, a in problems[0].items()}
    real = runner(problems, sense)
    idle = runner([tiny | {"blower": -np.ones(1)}] * len(problems), np.intc([0]))

    def run():
        results, updating = real()
        run.seconds = sum(info["solve_time"] for *_, info in results) + max(updating - idle()[1], 0)
        return _daqp_answers(data, results)

    return run


def daqp_batch(data, tolerance):
    if data["P"].ndim == 3:
        return daqp_loop(data, tolerance)
    return fastest_that_is_right(
        data, [daqp_model(data, tolerance, warm) for warm in (False, True)]
    )


def daqp_sequence(data, tolerance):
    models = [daqp_model(data, tolerance, warm) for warm in (True, False)]
    return fastest_that_is_right(data, [*models, daqp_loop(data, tolerance)])


def moreau_batch(data, tolerance):
    import moreau

    P, q, G, h, A, b = _stacked(data)
    (batch, n), p, m = q.shape, b.shape[1], h.shape[1]
    C, d = np.concatenate([A, G], axis=1), np.concatenate([b, h], axis=1)
    accuracy = moreau.IPMSettings(tol_gap_abs=tolerance, tol_gap_rel=tolerance, tol_feas=tolerance)
    solver = moreau.CompiledSolver(
        n=n,
        m=p + m,
        P_row_offsets=np.arange(n + 1) * n,
        P_col_indices=np.tile(np.arange(n), n),
        A_row_offsets=np.arange(p + m + 1) * n,
        A_col_indices=np.tile(np.arange(n), p + m),
        cones=moreau.Cones(num_zero_cones=p, num_nonneg_cones=m),
        settings=moreau.Settings(batch_size=batch, device="cpu", ipm_settings=accuracy),
    )
    values = [np.array(matrix.reshape(batch, -1)) for matrix in (P, C)]

    def run():
        solver.setup(*values)
        solution = solver.solve(q, d)
        return solution.x, solution.z[:, :p], solution.z[:, p:]

    return run


def elastiqp_solver(tolerance, ruiz):
    """Its active-set method with every row hard, from our arguments to its result."""
    import elastiqp.jax

    def solve(P, q, G, h, A, b, start=None):
        options = {"eps_abs": tolerance, "ruiz": ruiz, "target_kappa": 0.0, "warm_start": start}
        return elastiqp.jax.solve(P, q, G, h, np.inf, A=A, b=b, **options)

    return solve


def fastest_that_is_right(data, runs):
    """Of several ways to use a peer, the one that its expert would keep."""
    right = [run for run in runs if worst_residuals(data, *run()).max() <= TOLERANCE] or runs[:1]
    times = best_times(dict(enumerate(right)), seconds=0.15)
    return right[min(times, key=times.get)]


def elastiqp_batch(data, tolerance):
    arrays = [jnp.asarray(array) for array in _stacked(data)]

    def prepare(ruiz):
        solve = jax.vmap(elastiqp_solver(tolerance, ruiz))
        run = jax.jit(lambda *arrays: operator.attrgetter("x", "y", "z")(solve(*arrays)))
        return lambda: jax.block_until_ready(run(*arrays))

    return fastest_that_is_right(data, [prepare(True), prepare(False)])


def elastiqp_sequence(data, tolerance):
    """In one `lax.scan`, warm-started from the step before."""
    stacked = dict(zip("PqGhAb", _stacked(data), strict=True))
    fixed = {name: jnp.asarray(a[0]) for name, a in stacked.items() if (a == a[0]).all()}
    moving = {name: jnp.asarray(a) for name, a in stacked.items() if name not in fixed}

    def prepare(ruiz):
        solve = elastiqp_solver(tolerance, ruiz)

        def solve_step(fixed, start, arrays):
            found = solve(**fixed, **arrays, start=start)
            return (found.x, found.y, found.z), (found.x, found.y, found.z)

        first = solve_step(fixed, None, {name: array[0] for name, array in moving.items()})[0]
        run = jax.jit(
            lambda fixed, *rest: jax.lax.scan(functools.partial(solve_step, fixed), *rest)[1]
        )
        return lambda: jax.block_until_ready(run(fixed, first, moving))

    return fastest_that_is_right(data, [prepare(True), prepare(False)])


def qpax_batch(data, tolerance):
    import qpax

    @jax.jit
    @jax.vmap
    def solve(P, q, G, h, A, b):
        x, _, z, y, *_ = qpax.solve_qp(P, q, A, b, G, h, backend="i", solver_tol=tolerance)
        return x, y, z

    arrays = [jnp.asarray(array) for array in _stacked(data)]
    return lambda: jax.block_until_ready(solve(*arrays))


def qpax_gradient(data, tolerance):
    """The value and gradient of Σx² in all the data."""
    import qpax

    def one(P, q, G, h, A, b):
        return qpax.solve_qp_primal(P, q, A, b, G, h, backend="i", solver_tol=tolerance)

    run = jax.jit(jax.value_and_grad(lambda arrays: jnp.sum(jax.vmap(one)(*arrays) ** 2)))
    arrays = [jnp.asarray(array) for array in _stacked(data)]
    return lambda: jax.block_until_ready(run(arrays))


BATCH_PEERS = {
    "DAQP": daqp_batch,
    "elastiqp": elastiqp_batch,
    "moreau": moreau_batch,
    "PIQP": piqp_loop,
    "qpax": qpax_batch,
}
SEQUENCE_PEERS = {"DAQP": daqp_sequence, "elastiqp": elastiqp_sequence}
