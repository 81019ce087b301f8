"""The two kinds of cost: a quadratic one, and any smooth function on a box."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxqp.backends.smooth import Objectives
from jaxqp.kkt.operator import Stacked
from jaxqp.kkt.program import Assessment, Program
from jaxqp.linalg.reductions import dot, largest, reduce

_INSIDE = 1e-2  # how far a start is moved in, relative to the size of the box or of its bound


@dataclasses.dataclass(frozen=True)
class QuadraticCost:
    is_quadratic: ClassVar[bool] = True
    value: ClassVar[float] = 0.0

    def start(self, program: Program, guess: Array | None) -> Array:
        return move_inside(jnp.zeros_like(program.q) if guess is None else guess, *box_of(program))

    def model_at(self, program: Program, x: Array) -> Program:
        return program

    def rise(self, program: Program, x: Array, gradient: Array, dx: Array) -> tuple[Array, Array]:
        Pdx = program.operator.multiply(dx, jnp.zeros_like(program.d))[0]
        return reduce(dot(gradient + Pdx / 2, dx))[0], gradient + Pdx

    def assess(self, model: Assessment, x: Array, dual_residual: Array) -> Assessment:
        return model


@dataclasses.dataclass(frozen=True)
class SmoothCost:
    """A problem with such a cost is never scaled. `value` is the cost where it was modelled."""

    objectives: Objectives
    value: Array
    is_quadratic: ClassVar[bool] = False

    def start(self, program: Program, guess: Array | None) -> Array:
        return self.objectives.start

    def model_at(self, program: Program, x: Array) -> Program:
        """A step may lead out of the box, where the cost need not be defined. It then gets the
        QP of the nearest point inside."""
        model = self.objectives.expand(jnp.clip(x, *box_of(program)))
        return dataclasses.replace(
            program,
            operator=Stacked(model.products, program.layout),
            matrices=model.matrices,
            cost=SmoothCost(self.objectives, model.value),
            q=model.q,
        )

    def rise(self, program: Program, x: Array, gradient: Array, dx: Array) -> tuple[Array, Array]:
        value, gradient = self.objectives.evaluate(jnp.clip(x + dx, *box_of(program)))
        return value - self.value, gradient

    def assess(self, model: Assessment, x: Array, dual_residual: Array) -> Assessment:
        """Where the cost bends sharply, its model has huge terms that would excuse any error. So
        the gap is about what a Newton step could still gain, and is judged against the cost."""
        gain, worst = reduce(dot(jnp.abs(x), dual_residual**2), largest(dual_residual))
        return model._replace(
            objective=self.value,
            stationarity=gain / (model.gradient_size + worst + jnp.finfo(x.dtype).tiny ** 0.75),
            complementarity=jnp.abs(model.complementarity),
            size=jnp.minimum(model.size, jnp.abs(self.value)),
        )


def box_of(program: Program) -> tuple[Array, Array]:
    """The lower and upper bounds of the variables, infinite where there are none."""
    limits = program.layout.split(jnp.where(program.inequality, program.d, jnp.inf))
    absent = jnp.full_like(program.q[: program.layout.n], jnp.inf)
    lower, upper = (
        -absent if limits.lb is None else -limits.lb,
        absent if limits.ub is None else limits.ub,
    )
    if not (program.layout.ub and program.layout.lb):
        return lower, upper
    fixed, value = (program.layout.split(rows).ub for rows in (program.equality, program.d))
    assert fixed is not None and value is not None
    return jnp.where(fixed, value, lower), jnp.where(fixed, value, upper)


def move_inside(x: Array, lower: Array, upper: Array) -> Array:
    """x, with the entries that are on or outside the box moved a little way into it."""
    nearest = jnp.clip(x, lower, upper)
    depth = _INSIDE * jnp.clip(upper - lower, 0, jnp.maximum(jnp.abs(nearest), 1))
    return jnp.where(x <= lower, nearest + depth, jnp.where(x >= upper, nearest - depth, x))
