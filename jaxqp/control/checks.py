"""Checks the arguments of `control.solve`, and finds the problem's sizes."""

import inspect
import operator
from typing import Any, NamedTuple

import numpy as np

from jaxqp.api.arrays import Given, as_array, common_dtype
from jaxqp.api.broadcasting import OPTION_RANKS
from jaxqp.api.options import check_weight
from jaxqp.api.solve import solve_problem
from jaxqp.control.plan import Plan
from jaxqp.data.solution import Solution
from jaxqp.data.sparse import SparseMatrix

#: The arrays that were given, by the name of their argument.
Data = dict[str, Given]
Shape = tuple[int, ...]

_PRICES = ("elastic", "x_elastic")
_OPTIONS = [name for name in inspect.signature(solve_problem).parameters if name != "problem"]
_USE_VMAP = "for a batch, use jax.vmap"


class Sizes(NamedTuple):
    """What is static about a control problem.

    Attributes:
        rows: The number of rows of `G_x` and `G_u`.
        soft_rows: The number of rows that soft limits on the state add to a step: nx or none.
    """

    horizon: int
    nx: int
    nu: int
    rows: int
    soft_rows: int
    dtype: np.dtype


def check_data(given: Data, horizon: int) -> tuple[Sizes, Data]:
    """The sizes, and the arguments that are not None as dense arrays."""
    _check_presence(given)
    given = {name: value for name, value in given.items() if value is not None}
    data = {name: _as_dense(value, name) for name, value in given.items()}
    dtype = common_dtype([value for name, value in given.items() if name not in _PRICES])
    sizes = _find_sizes(data, _check_horizon(horizon), dtype)
    allowed = _allowed_shapes(sizes)
    for name, value in data.items():
        if value.shape not in allowed[name]:
            raise ValueError(_shape_message(name, value.shape, allowed[name], sizes))
    for name, varying_rank in (("Q", 3), ("q", 2)):
        if f"{name}_terminal" in data and name in data:
            shape = data[name].shape
            if len(shape) == varying_rank and shape[0] > sizes.horizon:
                raise ValueError(
                    f"{name} has shape {shape}, whose last entry is for the last state, but "
                    f"{name}_terminal was given too; pass {name}[:-1]"
                )
    return sizes, data


def check_options(options: dict[str, Any]) -> None:
    for name, value in options.items():
        if name not in _OPTIONS:
            raise TypeError(f"control.solve got an unexpected keyword argument {name!r}")
        if name in OPTION_RANKS and np.shape(value):
            raise ValueError(f"{name} has shape {np.shape(value)}, but needs (); {_USE_VMAP}")


def check_warm_start(warm_start: object, sizes: Sizes) -> Solution | None:
    if warm_start is None:
        return None
    if not isinstance(warm_start, Plan):
        raise TypeError(
            "warm_start must be what control.solve returned earlier, got "
            f"{type(warm_start).__name__}"
        )
    for name, found, needed in (
        ("states", warm_start.states, (sizes.horizon + 1, sizes.nx)),
        ("inputs", warm_start.inputs, (sizes.horizon, sizes.nu)),
        ("solution.z", warm_start.solution.z, (sizes.horizon * (sizes.rows + sizes.soft_rows),)),
    ):
        if np.shape(found) != needed:
            raise ValueError(
                f"warm_start.{name} has shape {np.shape(found)}, but this problem's is {needed}"
            )
    return warm_start.solution


def _check_presence(given: Data) -> None:
    def has(*names: str) -> bool:
        return any(given[name] is not None for name in names)

    for name in ("A", "B", "Q", "R", "x0"):
        if not has(name):
            hint = "; pass 0 for no weight" if name in ("Q", "R") else ""
            raise TypeError(f"{name} is required{hint}")
    for names, partners in (
        (("h", "h_lower", "elastic"), ("G_x", "G_u")),
        (("G_x", "G_u"), ("h", "h_lower")),
        (("x_elastic",), ("x_lb", "x_ub")),
    ):
        for name in names:
            if has(name) and not has(*partners):
                hint = "; for soft limits on states, pass x_elastic" if name == "elastic" else ""
                raise ValueError(f"{name} was given without {' or '.join(partners)}{hint}")


def _as_dense(value: Given, name: str) -> Given:
    array = check_weight(value, name) if name in _PRICES else as_array(value, name)
    return array.todense() if isinstance(array, SparseMatrix) else array


def _check_horizon(horizon: int) -> int:
    try:
        steps = operator.index(horizon)
    except TypeError:
        raise TypeError(
            f"horizon must be an integer known at trace time, got {horizon!r}"
        ) from None
    if steps < 1:
        raise ValueError(f"horizon must be at least 1, got {steps}")
    return steps


def _find_sizes(data: Data, horizon: int, dtype: np.dtype) -> Sizes:
    x0, B = data["x0"], data["B"]
    if x0.ndim != 1 or not x0.size:
        hint = f"; {_USE_VMAP}" if x0.ndim > 1 else ""
        raise ValueError(f"x0 has shape {x0.shape}, but must be a vector that is not empty{hint}")
    if B.ndim < 2 or not B.shape[-1]:
        raise ValueError(
            f"B has shape {B.shape}, but must be a matrix with a column for each input"
        )
    rows = 0
    for name in ("G_u", "G_x"):
        if name in data:
            if data[name].ndim < 2:
                raise ValueError(f"{name} has shape {data[name].shape}, but must be a matrix")
            rows = data[name].shape[-2]
    return Sizes(horizon, x0.size, B.shape[-1], rows, x0.size if "x_elastic" in data else 0, dtype)


def _allowed_shapes(sizes: Sizes) -> dict[str, list[Shape]]:
    steps, nx, nu, rows = sizes.horizon, sizes.nx, sizes.nu, sizes.rows

    def each_step(*shape: int) -> list[Shape]:
        return [shape, (steps, *shape)]

    return {
        "x0": [(nx,)],
        "A": each_step(nx, nx),
        "B": each_step(nx, nu),
        "S": each_step(nu, nx),
        "G_x": each_step(rows, nx),
        "G_u": each_step(rows, nu),
        "Q": [(), (nx,), *each_step(nx, nx), (steps + 1, nx, nx)],
        "R": [(), (nu,), *each_step(nu, nu)],
        "Q_terminal": [(), (nx,), (nx, nx)],
        "q": [(), *each_step(nx), (steps + 1, nx)],
        "q_terminal": [(), (nx,)],
        "x_ref": [(), (nx,), (steps + 1, nx)],
        **{name: [(), *each_step(nx)] for name in ("offset", "x_lb", "x_ub", "x_elastic")},
        **{name: [(), *each_step(nu)] for name in ("r", "u_ref", "u_lb", "u_ub")},
        **{name: [(), *each_step(rows)] for name in ("h", "h_lower", "elastic")},
    }


def _shape_message(name: str, shape: Shape, allowed: list[Shape], sizes: Sizes) -> str:
    rows = f", {sizes.rows} rows" if sizes.rows else ""
    hint = f"; {_USE_VMAP}" if len(shape) > len(allowed[-1]) else ""
    return (
        f"{name} has shape {shape}, but with nx = {sizes.nx}, nu = {sizes.nu}{rows} and horizon = "
        f"{sizes.horizon} it needs {', '.join(map(str, allowed[:-1]))} or {allowed[-1]}{hint}"
    )
