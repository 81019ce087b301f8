"""What a group carries from one stage to the next."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqp.active.problem import Units
from jaxqp.active.stage import Guess
from jaxqp.data.solution import History
from jaxqp.kkt.program import Report
from jaxqp.kkt.regularization import Regularization


class Stage(enum.IntEnum):
    """What a member waits for. Those from `START` on need the scaled problem."""

    DONE = 0
    ACTIVE_SET = 1  # on its `Trial`
    START = 2  # the first interior point
    RESCALE = 3  # the same, under the other scaling
    STEP = 4
    REVIEW = 5  # by the rescue stage, of where the interior steps have led
    PROVE = 6  # by the rescue stage, a conflict that the active-set stage has found
    JUDGE = 7  # by the rescue stage and the method, a point that the active-set stage has found
    CROSS = 8  # from the interior to the active-set stage


def at(stage: Array, *stages: Stage) -> Array:
    first, *rest = (stage == int(each) for each in stages)
    return first if not rest else first | at(stage, *stages[1:])


def sent(stage: Array, *moves: tuple[Array, Stage | Array]) -> Array:
    """Each move is who goes, and where. The last that applies counts."""
    for who, where in moves:
        stage = jnp.where(who, int(where) if isinstance(where, Stage) else where, stage)
    return stage


class Answer(NamedTuple):
    """In the user's units, over all variables and rows. `binding` is for the derivative."""

    x: Array
    z: Array
    binding: Array | None
    report: Report
    status: Array


class Counts(NamedTuple):
    iterations: Array
    factorizations: Array
    inner_iterations: Array

    def plus(self, members: Array, *spent: Array | int) -> "Counts":
        pairs = zip(self, spent, strict=True)
        return Counts(*(a + jnp.where(members, b, 0).astype(a.dtype) for a, b in pairs))


class Purpose(enum.IntEnum):
    """Why the active-set stage runs."""

    FIRST = 0  # from cold or from a warm start, before anything is known of the problem
    CROSSOVER = 1  # while interior steps could still improve the guess
    LAST = 2  # once they have met the tolerances, or can get no further
    CAUTIOUS = 3  # the same, with rows that join one at a time
    BASIS = 4  # for independent rows that carry the multipliers of a solution, or a certificate


class Trial(NamedTuple):
    """A run of the active-set stage.

    Attributes:
        seeds: How many it has gone through.
        fallback: The stage that follows if it fails.
        adrift: Whether it, or one before it, ended on what looks like a ray.
    """

    guess: Guess
    regularization: Regularization
    seeds: Array
    purpose: Array
    fallback: Array
    adrift: Array


class Facts(NamedTuple):
    """What is known of the problem: at first what is cheap to find, and more once it is scaled.

    Attributes:
        P_precision, row_precision: The relative rounding of P, and of the rows and their limits.
        blur, shift, stiffness: As in `convexity.Convexity`.
        surveyed: Whether these are those of the scaled problem.
    """

    units: Units
    P_precision: Array
    row_precision: Array
    blur: Array
    shift: Array
    stiffness: Array
    surveyed: Array


class State(NamedTuple):
    """`seed` is the active-set stage's, if it outlives a trial, and `search` the interior's."""

    stage: Array
    answer: Answer
    counts: Counts
    history: History | None
    facts: Facts
    trial: Trial
    seed: Any
    search: Any
