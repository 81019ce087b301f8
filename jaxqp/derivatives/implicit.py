"""The derivative of a solution, whatever method found it: one forward rule that JAX transposes.

At a solution, with the rows split into binding, smoothed and free ones,

    Px + q + Cᵀz = 0,    Cx - d = 0 (binding),    Cx - d + κ/z = 0 (smoothed),    z = 0 (free).

Differentiating gives a symmetric system, in which D is κ/z² on smoothed rows and zero elsewhere:

    P dx + Cᵀdz = -(dP x + dq + dCᵀz),       C dx - D dz = dd - dC x - dκ/z.

For a smooth cost, P is its Hessian at x and dq is the change in its gradient there.
x and z are the solver's own results, so the rule can be differentiated again.
"""

import functools
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqp.backends.base import Matrices, Stored
from jaxqp.backends.sparse.analysis import Structure
from jaxqp.data.gram import LowRankCost
from jaxqp.data.objective import Objective
from jaxqp.data.operator import ImplicitMatrix
from jaxqp.data.solution import Status
from jaxqp.derivatives.linear import solve_linearized
from jaxqp.derivatives.products import Products
from jaxqp.kkt.elastic import build_operator
from jaxqp.linalg.pieces import cut, glue
from jaxqp.loop.inputs import Outcome, Settings, Vectors


def tangent_at(
    settings: Settings,
    structure: Structure | None,
    stored: Stored,
    vectors: Vectors,
    outcome: Outcome,
    d_stored: Stored,
    d_vectors: Vectors,
) -> Outcome:
    """How `outcome` changes with the data. It is linear in the changes, and differentiable."""
    assert outcome.sensitivity is not None
    layout, sensitivity = settings.layout, lax.stop_gradient(outcome.sensitivity)

    # Selecting, never multiplying, by `solved` keeps an unsolved member's NaN out at every order.
    solved = outcome.status == int(Status.SOLVED)

    def only(mask: Array, value: Array | None) -> Array:
        return jnp.where(mask, 0 if value is None else value, jnp.zeros((), outcome.x.dtype))

    smoothed = solved & sensitivity.smoothed
    held = smoothed | (solved & sensitivity.binding)
    x, z = only(solved, outcome.x), only(held, outcome.z)
    inverse_z = only(smoothed, 1 / jnp.where(smoothed, z, 1))
    kappa = only(smoothed, vectors.smoothing)
    softness = kappa * inverse_z**2

    d_value = None
    if isinstance(stored.P, Objective):
        cost, matrix_free = stored.P, settings.method.capabilities.matrix_free
        d_value, d_gradient = cost.change(d_stored.P, outcome.x, solved[0])
        hessian = cost.hessian_operator(outcome.x) if matrix_free else cost.hessian(outcome.x)
        stored, d_stored = stored._replace(P=hessian), d_stored._replace(P=None)
        d_vectors = d_vectors._replace(q=d_gradient)

    def apply(vector: Array) -> Array:
        products = cast(Matrices, Products(stored, layout, settings.patterns))  # only multiplied by
        operator = build_operator(products, layout, vectors.soft)
        vx, vz = cut(vector, x.size)
        Px, Cx, Ctz = operator.multiply(only(solved, vx), only(held, vz))
        return jnp.where(unknown, glue(Px + Ctz, Cx - softness * vz), vector)

    def solve(_: object, vector: Array) -> Array:
        fixed = lax.stop_gradient((stored, vectors.soft, softness))
        vx, vz = cut(vector, x.size)
        solution = solve_linearized(
            settings, structure, *fixed, held, solved, sensitivity, (vx, vz)
        )
        return jnp.where(unknown, glue(*solution), vector)

    unknown = glue(jnp.broadcast_to(solved, x.shape), held)
    if isinstance(d_stored.P, ImplicitMatrix | LowRankCost):
        d_stored = d_stored._replace(P=functools.partial(stored.P.change, d_stored.P))
    dPx, dCx, dCtz = _changes(settings, d_stored, x, z)
    dq, d_kappa = only(solved, d_vectors.q), only(smoothed, d_vectors.smoothing)
    shift = only(held, only(held, d_vectors.d) - dCx)
    rhs = only(solved, -(dPx + dq + dCtz)), shift - d_kappa * inverse_z
    change = lax.custom_linear_solve(apply, glue(*rhs), solve, symmetric=True)
    dx, dz = cut(only(unknown, change), x.size)

    # The envelope theorem needs no dx, so it is exact even where x has no derivative.
    d_cost = x * only(solved, dPx / 2 + dq) if d_value is None else only(solved, d_value)
    d_objective = jnp.sum(d_cost) - jnp.sum(z * shift)
    if vectors.smoothing is not None:
        d_objective += jnp.sum(d_kappa - kappa * inverse_z * dz)
    return _with_tangents(outcome, dx, dz, d_objective[None])


def _with_tangents(outcome: Outcome, dx: Array, dz: Array, d_objective: Array) -> Outcome:
    """A tangent for `outcome` in which residuals, counts and the history stand still."""
    still = jax.tree.map(lambda _: None, outcome)
    return still._replace(x=dx, z=dz, report=still.report._replace(objective=d_objective))


def _changes(
    settings: Settings, d_stored: Stored, x: Array, z: Array
) -> tuple[Array, Array, Array]:
    """dP x, dC x and dCᵀz. The rows of bounds and violations have constant coefficients."""
    layout = settings.layout
    products = Products(d_stored, layout, settings.patterns)
    dPx, dCx, dCtz = products.multiply(x[: layout.n], layout.fold(z)[0])
    padding = (0, layout.violations)
    return jnp.pad(dPx, padding), layout.spread(dCx, jnp.zeros_like(dPx)), jnp.pad(dCtz, padding)
