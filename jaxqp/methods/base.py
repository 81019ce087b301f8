"""What the driver asks of a method."""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxqp.kkt.layout import Layout
from jaxqp.kkt.newton import Newton
from jaxqp.kkt.program import Iterate, Point, Program
from jaxqp.kkt.regularization import Errors


class Step(NamedTuple):
    """A direction, how far to go along it in (x, s) and in z, and how it was found.

    Attributes:
        factored: Whether the KKT matrix was factored, as opposed to updated or reused.
        inner: The method's own count of inner work, such as Krylov iterations; None for none.
        unbounded: Whether `direction.x` is a ray that the method has checked: the cost falls
            along it without end, from a feasible point.
        descended: Whether a method that lowers the cost at each step really did. The new point
            is then progress, and the best so far, whatever its residuals.
        may_finish: Whether the finish may start after this step; None leaves it to the driver.
        waiting: The members that sit this step out, and are left as they were. If all do, the
            memory must change so that one moves at the next step.
        barrier: The barrier parameter that the step aimed at, if the history is to show that.
    """

    direction: Point
    primal_length: Array
    dual_length: Array
    errors: Errors
    factored: Array
    inner: Array | None = None
    unbounded: Array | None = None
    descended: Array | None = None
    may_finish: Array | None = None
    waiting: Array | None = None
    barrier: Array | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method(abc.ABC):
    """Frozen, hashable settings. The hooks are for the driver and are not public."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)  # so that a method can be an argument under `jit`

    @property
    def _finishes(self) -> bool:
        """Whether the driver may send members into the finish on their active set."""
        return True

    @property
    def _equilibrates(self) -> bool:
        """Whether the problem is scaled. Published iteration counts are often for unscaled ones."""
        return True

    @property
    def _needs_convexity(self) -> bool:
        """Whether an indefinite P is refused. If not, sparse matrices are made dense: only a
        condensed factorization tells whether the cost is convex along the constraints."""
        return True

    @property
    def _start_factors(self) -> bool:
        """Whether finding the first point counts as a factorization."""
        return True

    def _check_layout(self, layout: Layout) -> None:
        """Raise if the method does not take these kinds of constraint."""
        return None

    def _start(self, program: Program, guess: Point | None) -> tuple[Point, Any] | None:
        """The first interior point and the memory, or None for the usual start and `_remember`.

        `guess` is the warm start. With a start of the method's own, only a guess that has
        multipliers is tried in the finish first.
        """
        return None

    @property
    def _matrix_free(self) -> bool:
        """Whether P is only multiplied by, so it may be an operator. See `backends.split`."""
        return False

    def _merit(self, program: Program, iterate: Iterate, merit: Array, memory: Any) -> Array:
        """A chance to raise the merit of a point: one above 1 is not accepted as a solution."""
        return merit

    def _remember(self, program: Program, factor: Any) -> Any:
        """The pytree that the method carries through the loop, given the start's factor."""
        return ()

    @abc.abstractmethod
    def _step(self, program: Program, system: Newton, memory: Any) -> tuple[Step, Any]:
        """One step. For finishing members it must be the full Newton step of `system`."""
