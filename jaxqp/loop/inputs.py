"""What the loop is given and what it returns, for one problem or, with a last axis, a group."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxqp.backends.base import Patterns
from jaxqp.data.solution import History
from jaxqp.kkt.layout import Layout
from jaxqp.kkt.program import Report, Scaling
from jaxqp.methods.protocol import MethodSettings

RUNNING = -1  # the status of a member that has none yet


def default_tolerance(dtype: np.dtype) -> float:
    return 1e-5 if dtype == np.float32 else 1e-8


@dataclasses.dataclass(frozen=True)
class Settings:
    """All that is static in a solve.

    Attributes:
        patterns: Those of the matrices, if they are sparse.
        dtype, compute_dtype: The type of the data and of the results, and the one to work in, or
            None for the platform's.
        default_atol, default_rtol: Whether the user left them to the solver.
        differentiated: Whether the solve is for a derivative, and must give a `Sensitivity`.
        seed_length: That of the seed to leave for a later solve, or 0 for none.
        P_precision: The rounding unit of P, if it came in a narrower type than `dtype`.
        gram: Whether P was given as a `Gram`, so that it is F that was rounded, and not P.
    """

    layout: Layout
    patterns: Patterns | None
    method: MethodSettings
    max_iter: int
    dtype: np.dtype
    compute_dtype: np.dtype | None
    default_atol: bool
    default_rtol: bool
    history: bool
    differentiated: bool = False
    seed_length: int = 0
    P_precision: float = 0
    gram: bool = False

    @property
    def is_thorough(self) -> bool:
        """Whether an exact active set is worth more steps than the tolerances need."""
        return self.default_atol or self.differentiated


class Guess(NamedTuple):
    """A warm start, over the variables and rows of the layout."""

    x: Array
    z: Array | None


class Vectors(NamedTuple):
    """The rest of the data, over the variables and rows of the layout. Numbers have length 1.

    Attributes:
        q: The linear cost, followed by the price of each violation.
        d: The limits.
        soft: Under `elastic`, which sides of G may be violated.
        gradient_smoothing: For the derivative; the loop only checks it.
        seed: One that an earlier solve left. See `kept`.
    """

    q: Array
    d: Array
    smoothing: Array | None
    soft: Array | None
    atol: Array
    rtol: Array
    guess: Guess | None
    gradient_smoothing: Array | None = None
    seed: Array | None = None


class Sensitivity(NamedTuple):
    """What the derivative needs to know beyond x and z.

    Attributes:
        binding: The rows held at their limit.
        smoothed: The rows held on the central path.
        scaling: One that balances the KKT matrix at the solution.
        dual_shift: The regularization δ that the last steps needed.
        blur, precision: The share of its diagonal by which rounding has blurred a singular P, and
            the precision of the rows.
    """

    binding: Array
    smoothed: Array
    scaling: Scaling
    dual_shift: Array
    blur: Array
    precision: Array


class Outcome(NamedTuple):
    """The result in the user's units, over the variables and rows of the layout."""

    x: Array
    z: Array
    report: Report
    status: Array
    iterations: Array
    factorizations: Array
    inner_iterations: Array
    history: History | None
    seed: Array | None
    sensitivity: Sensitivity | None
