"""`control.solve`."""

from typing import Any

from jaxqp.api.arrays import Given
from jaxqp.api.solve import solve_problem
from jaxqp.control.assembly import assemble, read_plan
from jaxqp.control.checks import check_data, check_options, check_warm_start
from jaxqp.control.plan import Plan


def solve(
    A: Given,
    B: Given,
    Q: Given,
    R: Given,
    x0: Given,
    *,
    horizon: int,
    x_lb: Given = None,
    x_ub: Given = None,
    u_lb: Given = None,
    u_ub: Given = None,
    warm_start: Plan | None = None,
    offset: Given = None,
    S: Given = None,
    q: Given = None,
    r: Given = None,
    x_ref: Given = None,
    u_ref: Given = None,
    Q_terminal: Given = None,
    q_terminal: Given = None,
    G_x: Given = None,
    G_u: Given = None,
    h: Given = None,
    h_lower: Given = None,
    elastic: Given = None,
    x_elastic: Given = None,
    **options: Any,
) -> Plan:
    """Minimize Σ ½ xᵀQx + ½ uᵀRu over N = `horizon` steps of x⁺ = Ax + Bu, from the state x0.

    The sum is over the states x₀ … x_N and the inputs u₀ … u_N₋₁. Data is either the same at every
    step, or has a leading time axis of length N. A number stands for a vector of equal entries.
    The result is differentiable in all the data, and `jax.vmap` makes a batch.

    >>> import jaxqp
    >>> plan = jaxqp.control.solve([[1]], [[1]], 1, 1, [3], horizon=2, u_lb=-1)
    >>> bool(plan.solved), plan.states[:, 0].round(4).tolist()
    (True, [3.0, 2.0, 1.0])

    Args:
        A, B: The dynamics, of shapes (nx, nx) and (nx, nu).
        Q, R: The weights on states and inputs: a matrix, a vector for a diagonal, or a number for
            a multiple of the identity. Only a matrix may have a time axis. That of `Q` starts at
            x₀, and may have one more entry for x_N.
        x0: The initial state, of shape (nx,).
        horizon: The number of steps, which must be known at trace time.
        x_lb, x_ub: Limits on x₁ … x_N. Any entry may be infinite.
        u_lb, u_ub: Limits on the inputs.
        warm_start: An earlier `Plan`, usually `shifted()`.
        offset: Added to the dynamics: x⁺ = Ax + Bu + offset.
        S: Adds uᵀSx to each step's cost. It has shape (nu, nx).
        q, r: Add qᵀx and rᵀu to each step's cost. The time axis of `q` is like that of `Q`.
        x_ref, u_ref: A reference to track: Q, R and S then weigh x - x_ref and u - u_ref. The time
            axis of `x_ref` has N + 1 entries, as `Plan.states` has.
        Q_terminal, q_terminal: The cost of x_N, in place of the last `Q` and `q`.
        G_x, G_u, h, h_lower: Rows h_lower ≤ G_x x + G_u u ≤ h on each step's state and input, from
            x₀ and u₀ on. Without `G_u` they are limits on x₁ … x_N.
        elastic: Let those rows be violated at this cost per unit. Infinity keeps a row hard.
        x_elastic: The same for `x_lb` and `x_ub`.
        options: Any other option of `jaxqp.solve`, such as `keep_seed` or `atol`.
    """
    given = {
        "A": A, "B": B, "Q": Q, "R": R, "x0": x0, "x_lb": x_lb, "x_ub": x_ub, "u_lb": u_lb,
        "u_ub": u_ub, "offset": offset, "S": S, "q": q, "r": r, "x_ref": x_ref, "u_ref": u_ref,
        "Q_terminal": Q_terminal, "q_terminal": q_terminal, "G_x": G_x, "G_u": G_u, "h": h,
        "h_lower": h_lower, "elastic": elastic, "x_elastic": x_elastic,
    }  # fmt: skip
    sizes, data = check_data(given, horizon)
    check_options(options)
    start = check_warm_start(warm_start, sizes)
    problem, prices = assemble(sizes, data)
    solution = solve_problem(problem, elastic=prices, warm_start=start, **options)
    return read_plan(sizes, data["x0"], solution)
