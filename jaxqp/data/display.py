"""A `Solution` as the table that Jupyter shows, and its vectors as text."""

import html
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxqp.data.solution import Solution

_VECTORS = ("x", "y", "z", "z_box", "violation")
_NUMBERS = ("objective", "iterations", "factorizations", "primal_residual", "dual_residual", "gap")
_LONGEST_VECTOR = 8


def solution_table(solution: "Solution", summary: str, notes: list[str]) -> str:
    """The fields of one solve, or their spread over a batch, under `summary`."""
    batched = np.ndim(solution.status) > 0
    rows = _batch_rows(solution) if batched else _single_rows(solution)
    body = "".join(_row(*row) for row in rows)
    heading = (
        f'<tr><th colspan="{len(rows[0])}" style="text-align:left">{html.escape(summary)}</th></tr>'
    )
    # These classes keep MathJax from reading a name between dollar signs as a formula.
    opening = '<p class="tex2jax_ignore mathjax_ignore">'
    paragraphs = "".join(f"{opening}{html.escape(line)}</p>" for line in notes)
    return f"<table><thead>{heading}</thead><tbody>{body}</tbody></table>{paragraphs}"


def _single_rows(solution: "Solution") -> list[tuple[str, ...]]:
    """Vectors other than x are left out if they are empty or zero."""
    vectors = {name: np.asarray(getattr(solution, name)) for name in _VECTORS}
    shown = [name for name, vector in vectors.items() if name == "x" or vector.any()]
    return [
        *((name, vector_text(vectors[name])) for name in shown),
        *((name, _number(name, getattr(solution, name))) for name in _NUMBERS),
    ]


def _batch_rows(solution: "Solution") -> list[tuple[str, ...]]:
    solved = np.asarray(solution.solved)
    if not solved.any():
        return [("x", f"shape {np.shape(solution.x)}")]
    rows: list[tuple[str, ...]] = [("of those solved", "least", "median", "most")]
    for name in _NUMBERS:
        spread = np.quantile(np.asarray(getattr(solution, name))[solved], [0, 0.5, 1])
        rows.append((name, *(_number(name, value) for value in spread)))
    return rows


def vector_text(vector: np.ndarray) -> str:
    def listed(values: Iterable[float]) -> str:
        return ", ".join(f"{value + 0.0:.6g}" for value in values)

    if len(vector) <= _LONGEST_VECTOR:
        return f"[{listed(vector)}]"
    return f"[{listed(vector[: _LONGEST_VECTOR - 2])}, ...] ({len(vector):,} entries)"


def _number(name: str, value: float | np.ndarray) -> str:
    is_error = name == "gap" or name.endswith("residual")
    return format(float(value), ".2g" if is_error else ".7g")


def _row(name: str, *cells: str) -> str:
    values = "".join(f'<td style="text-align:left">{cell}</td>' for cell in cells)
    return f'<tr><th style="text-align:left">{name}</th>{values}</tr>'
