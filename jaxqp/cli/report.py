"""Results as text for a person to read."""

import textwrap

import numpy as np

from jaxqp.data.problem import Names
from jaxqp.data.solution import Solution, Status, count_statuses
from jaxqp.files.messages import plain

_LISTED_MEMBERS = 10
_LINE_WIDTH = 80
_RESIDUALS = {"primal residual": "primal_residual", "dual residual": "dual_residual", "gap": "gap"}

# A Solution's own advice speaks of Python arguments, and of float64, which is already in use.
_ADVICE = {
    Status.PRIMAL_INFEASIBLE: (
        "No point meets the constraints. With --json or --output, the nonzero entries of y, z and "
        "z_box mark those that conflict; if there are none, a lower limit exceeds its upper one."
    ),
    Status.DUAL_INFEASIBLE: (
        "The objective is unbounded along the direction x, which --variables prints."
    ),
    Status.NONCONVEX: "The problem is not convex. --method newton-kkt looks for a local optimum.",
    Status.MAX_ITER: "Raise --max-iter, or loosen --atol and --rtol.",
    Status.NUMERICAL_ERROR: "Rounding stopped progress. Loosen --atol and --rtol, or rescale.",
    Status.INVALID_DATA: "The data holds a NaN, or an infinity that is not a limit.",
}


def print_table(rows: dict[str, str]) -> None:
    width = max(map(len, rows))
    print("\n".join(f"{label:{width}}  {text}" for label, text in rows.items()))


def sizes(solution: Solution) -> str:
    text = ", ".join(
        _counted(vector.shape[-1], singular, plural)
        for vector, singular, plural in (
            (solution.x, "variable", "variables"),
            (solution.z, "inequality", "inequalities"),
            (solution.y, "equality", "equalities"),
        )
    )
    if np.ndim(solution.status) == 0:
        return text
    return f"{_counted(len(solution.status), 'problem', 'problems')} of {text}"


def outcome(solution: Solution) -> dict[str, str]:
    """Status, objective, residuals and iterations, by label."""
    if np.ndim(solution.status):
        return _batch_outcome(solution)
    return {
        "status": Status(int(solution.status)).name,
        "objective": f"{solution.objective:.12g}",
        **{label: f"{getattr(solution, name):.1e}" for label, name in _RESIDUALS.items()},
        "iterations": f"{solution.iterations}",
        "factorizations": f"{solution.factorizations}",
    }


def print_advice(solution: Solution) -> None:
    for status in count_statuses(solution) or ():
        if status in _ADVICE:
            advice = f"{status.name}: {_ADVICE[status]}"
            print(f"\n{textwrap.fill(advice, _LINE_WIDTH, break_on_hyphens=False)}")


def print_variables(solution: Solution, names: Names | None) -> None:
    """A line for each variable, with a value for each member of a batch."""
    columns = np.atleast_2d(solution.x).T
    given = names.variables if names else ()
    labels = [plain(name) for name in given] or [f"x{index}" for index in range(len(columns))]
    width = max(map(len, labels))
    print()
    for label, values in zip(labels, columns, strict=True):
        print(f"{label:{width}}", *(f"{value + 0.0:19.12g}" for value in values))


def _batch_outcome(solution: Solution) -> dict[str, str]:
    counts, solved = count_statuses(solution) or {}, np.asarray(solution.solved)
    rows = {"status": ", ".join(f"{count:,} {status.name}" for status, count in counts.items())}
    if not solved.all():
        unsolved = np.flatnonzero(~solved)
        more = ", ..." if len(unsolved) > _LISTED_MEMBERS else ""
        rows["unsolved members"] = ", ".join(map(str, unsolved[:_LISTED_MEMBERS])) + more
    if solved.any():
        among = "" if solved.all() else " among the solved"
        objectives = solution.objective[solved]
        rows["objective"] = f"{objectives.min():.12g} to {objectives.max():.12g}{among}"
        for label, name in _RESIDUALS.items():
            rows[label] = f"at most {getattr(solution, name)[solved].max():.1e}{among}"
    iterations = solution.iterations
    return rows | {"iterations": f"{iterations.mean():.1f} on average, at most {iterations.max()}"}


def _counted(count: int, singular: str, plural: str) -> str:
    return f"{count:,} {singular if count == 1 else plural}"
