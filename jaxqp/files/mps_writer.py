"""A problem as QPS text that reads back equal.

Fields stand in the columns of the fixed format, one entry to a line, and run over when they are
longer. The file is thus valid free format as well, unless a name holds a space.
"""

import decimal
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxqp.data.batch import batch_axes
from jaxqp.data.gram import Gram
from jaxqp.data.problem import RANKS, Names, Problem
from jaxqp.files import storage
from jaxqp.files.arrays import with_infinities
from jaxqp.files.messages import quoted
from jaxqp.files.mps_fields import FIXED_NAME_WIDTH
from jaxqp.files.mps_model import row_limits

_LONGEST_NAME = 255  # the most that other readers take
_INFINITY = "1e30"
_USE_NPZ = "QPS cannot hold that, but .npz can"

# With the limit nearer zero as the right-hand side, a few digits beyond float64's 17 suffice.
_RANGE_ARITHMETIC = decimal.Context(prec=20)


class _Row(NamedTuple):
    name: str
    kind: str
    side: float
    width: str | None = None


def write_mps(problem: Problem) -> bytes:
    """The file for a problem that has passed `checked_problem`."""
    _check_values(problem)
    content = "\n".join(_lines(problem)).encode()
    storage.check_size(len(content), storage.TEXT_LIMIT)  # never write what could not be read again
    return content


def _check_values(problem: Problem) -> None:
    if (size := batch_axes(problem)[0]) is not None:
        raise ValueError(f"the problem is a batch of {size}; {_USE_NPZ}")
    if isinstance(problem.P, Gram):
        raise ValueError(f"P is a Gram; {_USE_NPZ}")
    for name in RANKS:
        if (value := getattr(problem, name)) is None:
            continue
        values = value.data if scipy.sparse.issparse(value) else value
        if np.isnan(values).any():
            raise ValueError(f"{name} holds NaN; {_USE_NPZ}")
        if name in ("P", "q", "G", "A", "constant") and np.isinf(values).any():
            raise ValueError(f"{name} holds an infinite value; {_USE_NPZ}")


def _lines(problem: Problem) -> Iterator[str]:
    n, sign = problem.q.size, problem.objective_sign
    G, A = _matrix(problem.G, n), _matrix(problem.A, n)
    m, p = G.shape[0], A.shape[0]
    names = problem.names or Names()
    columns, row_names = _usable_names(
        names.variables or _numbered("x", n),
        [
            *(names.inequalities or _numbered("g", m)),
            *(names.equalities or _numbered("a", p)),
            "OBJ",  # last, so that it is the one to yield if a row has its name
        ],
    )
    lower, upper = _limits(problem.h_lower, m, -np.inf), _limits(problem.h, m, np.inf)
    constant = 0.0 if problem.constant is None else float(problem.constant)
    rows = [
        _Row(row_names[-1], "N", -sign * constant),
        *map(_inequality, row_names, lower, upper),
        *map(_Row, row_names[m:], "E" * p, _limits(problem.b, p, 0.0)),
    ]

    yield f"NAME          {names.problem[:_LONGEST_NAME]}".rstrip()
    if sign < 0:
        yield from ("OBJSENSE", "    MAX")
    yield "ROWS"
    yield from (_line(row.kind, row.name) for row in rows)
    yield "COLUMNS"
    yield from _column_lines(sign * problem.q, scipy.sparse.vstack([G, A], "csc"), columns, rows)
    yield "RHS"
    yield from (_line("", "RHS", row.name, _number(row.side)) for row in rows if row.side)
    yield from _section(
        "RANGES", [_line("", "RNG", row.name, row.width) for row in rows if row.width]
    )
    bounds = zip(
        columns, _limits(problem.lb, n, -np.inf), _limits(problem.ub, n, np.inf), strict=True
    )
    yield from _section("BOUNDS", [line for bound in bounds for line in _bound_lines(*bound)])
    if problem.P is not None:
        P = problem.P
        if P.ndim < 2:
            P = scipy.sparse.diags_array(np.broadcast_to(P, n))
        yield from _section("QUADOBJ", _quadratic_lines(sign * _matrix(P, n), columns))
    yield "ENDATA\n"


def _section(keyword: str, lines: list[str]) -> list[str]:
    return [keyword, *lines] if lines else []


def _line(code: str, first: str, second: str = "", value: str = "") -> str:
    return f" {code:2} {first:{FIXED_NAME_WIDTH}}  {second:{FIXED_NAME_WIDTH}}  {value}".rstrip()


def _number(value: float) -> str:
    """The shortest text that reads back as `value`."""
    return repr(value).removesuffix(".0").replace("inf", _INFINITY)


def _matrix(value: np.ndarray | scipy.sparse.sparray | None, n: int) -> scipy.sparse.csc_array:
    return scipy.sparse.csc_array((0, n) if value is None else value)


def _limits(value: np.ndarray | None, size: int, default: float) -> list[float]:
    return with_infinities(np.broadcast_to(default if value is None else value, size)).tolist()


def _inequality(name: str, lower: float, upper: float) -> _Row:
    if lower == -math.inf:
        return _Row(name, "L", upper)
    if upper == math.inf:
        return _Row(name, "G", lower)
    kind, side = ("G", lower) if abs(lower) <= abs(upper) else ("L", upper)
    length = _RANGE_ARITHMETIC.subtract(decimal.Decimal(repr(upper)), decimal.Decimal(repr(lower)))
    if lower <= upper:
        for width in (_number(float(length)), str(length)):
            if row_limits(kind, side, width) == (lower, upper):
                return _Row(name, kind, side, width)
    raise ValueError(f"row {quoted(name)} has h_lower = {lower} and h = {upper}; {_USE_NPZ}")


def _column_lines(
    costs: np.ndarray, matrix: scipy.sparse.csc_array, columns: list[str], rows: list[_Row]
) -> Iterator[str]:
    objective, *constraints = (row.name for row in rows)
    starts, indices, values = matrix.indptr.tolist(), matrix.indices.tolist(), matrix.data.tolist()
    for j, (column, cost) in enumerate(zip(columns, costs.tolist(), strict=True)):
        entries = range(starts[j], starts[j + 1])
        if cost or not entries:  # a column is declared only by having an entry
            yield _line("", column, objective, _number(cost + 0.0))
        yield from (_line("", column, constraints[indices[k]], _number(values[k])) for k in entries)


def _bound_lines(column: str, lower: float, upper: float) -> Iterator[str]:
    if (lower, upper) == (-math.inf, math.inf):
        yield _line("FR", "BND", column)
    elif lower == upper:
        yield _line("FX", "BND", column, _number(lower))
    else:
        if lower == -math.inf:
            yield _line("MI", "BND", column)
        elif lower != 0 or upper < 0:  # a negative UP alone would free the lower side
            yield _line("LO", "BND", column, _number(lower))
        if upper != math.inf:
            yield _line("UP", "BND", column, _number(upper))


def _quadratic_lines(P: scipy.sparse.csc_array, columns: list[str]) -> list[str]:
    symmetric = P + (P.T / 2 - P / 2)  # exactly P if that is symmetric, and free of overflow
    triangle = scipy.sparse.tril(symmetric, format="csc").tocoo()
    entries = zip(triangle.col.tolist(), triangle.row.tolist(), triangle.data.tolist(), strict=True)
    return [_line("", columns[j], columns[i], _number(value)) for j, i, value in entries]


def _numbered(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{index}" for index in range(count)]


def _usable_names(columns: Sequence[str], rows: Sequence[str]) -> tuple[list[str], list[str]]:
    """The names, changed only where the format needs it. Only the fixed layout allows spaces."""
    fixed = _distinct(columns, space=" "), _distinct(rows, space=" ")
    if all(len(name) <= FIXED_NAME_WIDTH for names in fixed for name in names):
        return fixed
    return _distinct(columns, space="_"), _distinct(rows, space="_")


def _distinct(names: Sequence[str], space: str) -> list[str]:
    """Each name made readable as a field, with a suffix if it is taken."""
    # A lone * at the start of a line would make it a comment.
    stems = [
        re.sub(r"^\*(?= |$)", "_", name[:_LONGEST_NAME].strip()).replace(" ", space) or "_"
        for name in names
    ]
    reserved, repeats, result = set(stems), dict[str, int](), []
    for stem in stems:
        name = stem
        while stem in repeats and name in reserved:
            repeats[stem] += 1
            name = f"{stem}_{repeats[stem]}"
        repeats.setdefault(stem, 1)
        reserved.add(name)
        result.append(name)
    return result
