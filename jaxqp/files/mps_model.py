"""What the data lines of an MPS file mean, gathered line by line into a problem."""

import array
import decimal
import math

import numpy as np
import scipy.sparse

from jaxqp.data.problem import INFINITE_LIMIT, Names, Problem
from jaxqp.files.arrays import problem_from_rows, with_infinities
from jaxqp.files.messages import quoted
from jaxqp.files.mps_fields import coefficient, number, pairs, standard_notation

_SENSES = {"MIN": 1, "MINIMIZE": 1, "MINIMISE": 1, "MAX": -1, "MAXIMIZE": -1, "MAXIMISE": -1}
_DISCRETE_BOUNDS = {
    "BV": "binary", "LI": "integer", "UI": "integer", "SC": "semi-continuous", "SI": "semi-integer",
}  # fmt: skip
_RANGE_ARITHMETIC = decimal.Context(prec=50)


def row_limits(kind: str, side: float, width: str | None = None) -> tuple[float, float]:
    """The limits of a row of type L, G or E, given its right-hand side and its RANGES field.

    The far limit is computed in decimal and rounded once. In binary, some pairs of limits are
    not reached by any range, and could not be written to a file exactly.
    """
    if width is None:
        return (-math.inf if kind == "L" else side), (math.inf if kind == "G" else side)
    value = number(width)
    sign = -1 if kind == "L" or (kind == "E" and value < 0) else 1
    if abs(value) >= INFINITE_LIMIT:
        far = sign * math.inf
    elif value == 0:
        far = side
    else:
        length = decimal.Decimal(standard_notation(width)).copy_abs()
        far = float(_RANGE_ARITHMETIC.fma(sign, length, decimal.Decimal(repr(side))))
    return (side, far) if sign > 0 else (far, side)


class _Entries:
    """The entries of a sparse matrix, stored compactly. Repeats add up."""

    def __init__(self) -> None:
        self.rows, self.columns, self.values = array.array("i"), array.array("i"), array.array("d")

    def add(self, row: int, column: int, value: float) -> None:
        self.rows.append(row)
        self.columns.append(column)
        self.values.append(value)

    def to_matrix(self, shape: tuple[int, int]) -> scipy.sparse.csr_array:
        positions = (np.asarray(self.rows), np.asarray(self.columns))
        matrix = scipy.sparse.csr_array((np.asarray(self.values), positions), shape=shape)
        if not np.isfinite(matrix.data).all():
            raise ValueError("repeated entries add up to an infinite coefficient")
        matrix.eliminate_zeros()
        return matrix


class Model:
    """The problem so far. Each `add_` method takes the fields of one line."""

    def __init__(self) -> None:
        self.name = ""
        self.sign = 1
        self.objective: str | None = None
        self.rows: dict[str, int] = {}
        self.columns: dict[str, int] = {}
        self.kinds: list[str] = []
        self.linear, self.triangle = _Entries(), _Entries()
        self.sides: dict[int, str] = {}
        self.widths: dict[int, str] = {}
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.first_set: dict[str, str] = {}
        self.current_set: dict[str, str] = {}
        self.current_column = ""
        self.in_integer_block = False

    def set_sense(self, word: str) -> None:
        if word.upper() not in _SENSES:
            raise ValueError(f"OBJSENSE must be MIN or MAX, got {quoted(word)}")
        self.sign = _SENSES[word.upper()]

    def set_objective_name(self, name: str) -> None:
        self.objective = name

    def add_row(self, fields: list[str]) -> None:
        if len(fields) != 2 or not fields[1]:
            raise ValueError(f"expected a row type and a name, got {quoted(' '.join(fields))}")
        kind, name = fields[0].upper(), fields[1]
        if kind not in ("N", "L", "G", "E"):
            raise ValueError(f"unknown row type {quoted(fields[0])}; expected N, L, G or E")
        if name in self.rows:
            raise ValueError(f"row {quoted(name)} is declared twice")
        if kind == "N" and self.objective is None:
            self.objective = name
        self.rows[name] = len(self.rows)
        self.kinds.append(kind)

    def add_column_entries(self, fields: list[str]) -> None:
        if len(fields) > 2 and fields[1] not in self.rows and "MARKER" in fields[1].upper():
            marker = fields[-1].upper().strip("'\"")
            if marker not in ("INTORG", "INTEND"):
                raise ValueError(f"the marker {quoted(marker)} is not supported")
            self.in_integer_block = marker == "INTORG"
            return
        entries = pairs(fields, "a column")
        name = self.current_column = fields[0] or self.current_column
        if not name:
            raise ValueError("the first column has no name")
        if self.in_integer_block:
            raise ValueError(f"integer variables are not supported (column {quoted(name)})")
        column = self.columns.setdefault(name, len(self.columns))
        for row, value in entries:
            self.linear.add(self._row(row), column, coefficient(value))

    def add_right_hand_sides(self, fields: list[str]) -> None:
        self._add_row_values(fields, "RHS", self.sides)

    def add_ranges(self, fields: list[str]) -> None:
        self._add_row_values(fields, "RANGES", self.widths)

    def add_bound(self, fields: list[str]) -> None:
        kind, rest = fields[0].upper(), fields[1:]
        if kind in _DISCRETE_BOUNDS:
            name = next((name for name in (*rest[1:2], *rest) if name in self.columns), "")
            raise ValueError(
                f"{_DISCRETE_BOUNDS[kind]} variables are not supported "
                f"({kind} bound on column {quoted(name)})"
            )
        if kind not in ("LO", "UP", "FX", "FR", "MI", "PL"):
            raise ValueError(f"unknown bound type {quoted(fields[0])}")
        has_value = kind in ("LO", "UP", "FX")
        if len(rest) == 1 + has_value:
            rest = ["", *rest]
        if not 2 + has_value <= len(rest) <= 3:
            wanted = "a column and a value" if has_value else "a column"
            raise ValueError(f"expected a set name and {wanted}, got {quoted(' '.join(fields))}")
        value = number(rest[2]) if len(rest) == 3 else math.nan
        column = self._column(rest[1])
        if self._in_first_set("BOUNDS", rest[0]):
            if kind not in ("UP", "PL"):
                self.lower[column] = value if has_value else -math.inf
            if kind not in ("LO", "MI"):
                self.upper[column] = value if has_value else math.inf

    def add_triangle_entries(self, fields: list[str], off_diagonal_weight: float = 1.0) -> None:
        for name, value in pairs(fields, "a column"):
            i, j = self._column(fields[0]), self._column(name)
            weight = 1.0 if i == j else off_diagonal_weight
            self.triangle.add(min(i, j), max(i, j), weight * coefficient(value))

    def add_matrix_entries(self, fields: list[str]) -> None:
        self.add_triangle_entries(fields, off_diagonal_weight=0.5)

    def check_quadratic_row(self, name: str) -> None:
        if name != self.objective:
            self._row(name)
            raise ValueError(f"quadratic constraints are not supported (QSECTION {quoted(name)})")

    def check_complete(self) -> None:
        if not self.columns:
            raise ValueError("the problem has no variables: COLUMNS is missing or empty")
        if self.objective is not None:
            row = self.rows.get(self.objective)
            if row is None or self.kinds[row] != "N":
                raise ValueError(f"OBJNAME {quoted(self.objective)} is not a row of type N")

    def to_problem(self) -> Problem:
        n = len(self.columns)
        matrix = self.linear.to_matrix((len(self.rows), n))
        triangle = self.triangle.to_matrix((n, n))
        P = scipy.sparse.csc_array(triangle + scipy.sparse.triu(triangle, k=1).T)
        q, constant = np.zeros(n), 0.0
        if self.objective is not None:
            objective = self.rows[self.objective]
            q, constant = matrix[[objective]].toarray()[0], -self._side(objective)

        kept = {name: row for name, row in self.rows.items() if self.kinds[row] != "N"}
        rows = list(kept.values())
        limits = [row_limits(self.kinds[i], self._side(i), self.widths.get(i)) for i in rows]
        lower, upper = with_infinities(np.array(limits).reshape(-1, 2).T)

        lb, ub = np.zeros(n), np.full(n, np.inf)
        ub[list(self.upper)] = list(self.upper.values())
        lb[ub < 0] = -np.inf  # unless a lower bound is given
        lb[list(self.lower)] = list(self.lower.values())
        bounds = (with_infinities(lb), with_infinities(ub))
        names = Names(self.name, tuple(self.columns), tuple(kept))
        return problem_from_rows(
            P, q, constant, matrix[rows], (lower, upper), bounds,
            objective_sign=self.sign, names=names,
        )  # fmt: skip

    def _add_row_values(self, fields: list[str], section: str, values: dict[int, str]) -> None:
        if len(fields) in (2, 4) and fields[0] in self.rows:
            fields = ["", *fields]
        counts = self._in_first_set(section, fields[0])
        for name, field in pairs(fields, "a set name"):
            row = self._row(name)
            value = coefficient(field) if name == self.objective else number(field)
            if counts and number(values.setdefault(row, field)) != value:
                raise ValueError(f"row {quoted(name)} has two different {section} values")

    def _in_first_set(self, section: str, name: str) -> bool:
        """Whether a line belongs to its section's first set. A blank name continues a set."""
        name = self.current_set[section] = name or self.current_set.get(section, "")
        return self.first_set.setdefault(section, name) == name

    def _side(self, row: int) -> float:
        return number(self.sides.get(row, "0"))

    def _row(self, name: str) -> int:
        if name not in self.rows:
            raise ValueError(f"row {quoted(name)} is not declared in ROWS")
        return self.rows[name]

    def _column(self, name: str) -> int:
        if name not in self.columns:
            raise ValueError(f"column {quoted(name)} is not declared in COLUMNS")
        return self.columns[name]
