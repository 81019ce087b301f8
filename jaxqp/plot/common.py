"""What the plots share: axes, legends, and the record of one solve."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxqp.data.solution import History, Solution, Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PANEL = (5.6, 3.8)  # inches
LINE_STYLES = ("-", "--", "-.", ":")  # the curves of several solvers often coincide


def new_axes(columns: int = 1) -> Any:
    """A new figure's Axes, or an array of them side by side with one vertical scale."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "jaxqp.plot needs matplotlib: install it, or jaxqp's 'plot' extra"
        ) from error
    width, height = PANEL
    size = (width * (1 + 0.6 * (columns - 1)), height)
    return pyplot.subplots(1, columns, figsize=size, sharey=True, layout="constrained")[1]


def add_legend(ax: "Axes", entries: list[tuple[Any, Any]], **placement: Any) -> None:
    """A legend of (artist, name) pairs. Names are shown as they are, never read as mathematics."""
    artists = [artist for artist, _ in entries]
    legend = ax.legend(artists, ["-"] * len(entries), fontsize="small", **placement)
    for text, (_, name) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=str(name), parse_math=False, usetex=False)


def recorded(solution: Solution, name: str = "solution") -> History:
    """The history of one solve, in NumPy and cut off after its last iteration."""
    if not isinstance(solution, Solution):
        raise TypeError(f"{name} must be a jaxqp.Solution, got {type(solution).__name__}")
    if solution.history is None:
        raise ValueError(f"{name} has no history; solve with history=True")
    if np.ndim(solution.status):
        raise ValueError(
            f"{name} is a batch of shape {np.shape(solution.status)}; pick one member with "
            "jax.tree.map(lambda field: field[index], solution)"
        )
    steps = int(solution.iterations) + 1
    return History._make(np.asarray(column)[:steps] for column in solution.history)


def status_name(solution: Solution) -> str:
    return Status(int(solution.status)).name
