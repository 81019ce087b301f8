"""The Newton system at an iterate, and the parts from which methods make a step.

Linearizing Px + q + Cᵀz = 0, Cx + s = d and s∘z = target, and eliminating ds, gives

    P dx + Cᵀdz = -(Px + q + Cᵀz),       C dx - (s / z) dz = (d - Cx) - target / z,
    ds = target / z - s - (s / z) dz.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqp.kkt.program import Iterate, Point, Program, Sizes
from jaxqp.kkt.regularization import Errors, Regularization
from jaxqp.linalg.reductions import Reduction, largest, reduce, steepest_fall


class Newton(NamedTuple):
    """The system for a target of zero.

    Attributes:
        point: Where it is taken. s is zero on rows that are not inequalities.
        rx, rz: The right-hand side.
        softness: s / z where s is positive, else zero.
        inverse_z: 1 / z where s is positive, else zero.
        held: The rows whose equation is in force, which are those with a finite limit.
        primal_shift, dual_shift: The regularization ρ and δ, in the units of the problem.
        weights: 1 / (softness + δ), which is what a back end factors with.
        running: The members whose step matters.
    """

    point: Point
    sizes: Sizes
    rx: Array
    rz: Array
    softness: Array
    inverse_z: Array
    held: Array
    primal_shift: Array
    dual_shift: Array
    weights: Array
    running: Array

    @property
    def diagonal(self) -> Array:
        return jnp.broadcast_to(self.primal_shift, self.rx.shape)


def linearize(
    program: Program, iterate: Iterate, regularization: Regularization, running: Array
) -> Newton:
    (x, s, z), held = iterate.point, program.equality | program.inequality
    inverse_z = jnp.where(program.inequality, 1 / z, 0)
    softness = s * inverse_z
    balance = iterate.sizes.primal / iterate.sizes.dual
    dual_shift = regularization.dual * balance
    return Newton(
        point=Point(x, s, z),
        sizes=iterate.sizes,
        rx=-iterate.dual_residual,
        rz=jnp.where(held, iterate.slack, 0),
        softness=softness,
        inverse_z=inverse_z,
        held=held,
        primal_shift=regularization.primal / balance + program.least_shift,
        dual_shift=dual_shift,
        weights=jnp.where(held, 1 / (softness + dual_shift), 0),
        running=running,
    )


def residual(program: Program, system: Newton, dx: Array, dz: Array) -> tuple[Array, Array]:
    """What (dx, dz) leaves of the unregularized system. Solving for it is a step of refinement."""
    Pdx, Cdx, Ctdz = program.operator.multiply(dx, dz)
    rz = jnp.where(system.held, system.rz - Cdx + system.softness * dz, 0)
    return system.rx - Pdx - Ctdz, rz


def solve_errors(
    program: Program, system: Newton, dx: Array, dz: Array, left: tuple[Array, Array]
) -> Errors:
    """Splits `left`, the `residual` of a solve, into bias and rounding."""
    sizes = system.sizes
    # An error in a row far from its limit moves nothing.
    nearness = jnp.where(system.held, jnp.minimum(system.weights * sizes.primal, sizes.dual), 0)
    dual_left, primal_left, dual_residual, primal_residual, dx_size, dz_size = reduce(
        largest(left[0]),
        largest(left[1], nearness),
        largest(system.rx),
        largest(system.rz - system.point.s, nearness),
        largest(dx),
        largest(dz, nearness),
    )
    noise = 100 * program.eps * sizes.primal * sizes.dual
    floor = jnp.maximum(sizes.mu, noise)
    dual_need = jnp.maximum(dual_residual, floor / sizes.primal)
    primal_need = jnp.maximum(primal_residual, floor)
    dual_bias, primal_bias = system.primal_shift * dx_size, system.dual_shift * dz_size
    return Errors(
        jnp.abs(dual_left - dual_bias) / dual_need,
        dual_bias / dual_need,
        jnp.abs(primal_left - primal_bias) / primal_need,
        primal_bias / primal_need,
    )


def slack_change(system: Newton, dz: Array, target: Array | float = 0) -> Array:
    return target * system.inverse_z - system.point.s - system.softness * dz


def falls(system: Newton, direction: Point) -> tuple[Reduction, Reduction]:
    """The reductions that `step_length` turns into primal and dual step lengths."""
    _, s, z = system.point
    bounded_z = jnp.where(system.inverse_z > 0, z, 0)
    return steepest_fall(direction.s, s), steepest_fall(direction.z, bounded_z)


def step_length(fall: Array, fraction: Array | float = 1) -> Array:
    """At most 1, and at most `fraction` of the way to the boundary."""
    return fraction / jnp.maximum(fall, fraction)
