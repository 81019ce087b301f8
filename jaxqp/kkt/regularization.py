"""Proximal weights that keep the KKT matrix quasi-definite, and the rule that adapts them.

Steps are solved with ρ added to P and δ added to slack / multiplier, so singular P and dependent
rows need no special case. Each weight trades two errors. Too large, it biases the step: by ρ dx in
the dual equation and δ dz in the primal one. Too small, it amplifies rounding in the *other*
equation, since elimination divides by it. Both errors are measured on every step, and each weight
moves toward the side of the smaller one. Stability depends on the product ρδ, so a weight with next
to no bias also grows to relieve the other.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

_SIGNIFICANT = 1e-2  # an error below this share of the residual leaves a step as good as exact
_CHANGE = 10
_AFTER_FAILURE = 100
_LARGEST = 1e-1


class Regularization(NamedTuple):
    """ρ and δ, for a problem whose x and cost gradient are of one size."""

    primal: Array
    dual: Array


class Errors(NamedTuple):
    """What one solve left in each equation, relative to the residual it was meant to remove."""

    dual_rounding: Array
    dual_bias: Array
    primal_rounding: Array
    primal_bias: Array


def initial_weights(dtype: DTypeLike) -> tuple[float, float]:
    """ρ and δ to start with. Condensing leaves a rounding of eps / δ, so δ is the larger."""
    return (1e-6, 1e-5) if dtype == jnp.float32 else (1e-10, 1e-8)


def adapt(weights: Regularization, errors: Errors, failed: Array, stuck: Array) -> Regularization:
    """The weights for the next step. `failed` marks members whose step was not finite.

    For one that is `stuck` just short of its tolerances, even a small bias is significant.
    """
    worst = jnp.maximum(errors.primal_rounding, errors.dual_rounding)

    def move(weight: Array, rounding: Array, bias: Array) -> Array:
        larger = (rounding > _SIGNIFICANT) & (rounding > bias)
        larger |= (worst > _SIGNIFICANT) & (bias < _SIGNIFICANT * jnp.minimum(worst, 1))
        smaller = ((bias > _SIGNIFICANT) | stuck) & (bias > _CHANGE * rounding)
        moved = jnp.where(larger, weight * _CHANGE, jnp.where(smaller, weight / _CHANGE, weight))
        moved = jnp.where(failed, weight * _AFTER_FAILURE, moved)
        return jnp.clip(moved, 1e-2 * float(jnp.finfo(weight.dtype).eps), _LARGEST)

    return Regularization(
        move(weights.primal, errors.primal_rounding, errors.dual_bias),
        move(weights.dual, errors.dual_rounding, errors.primal_bias),
    )
