"""`solve_batch`: a batch in host memory, taken through the devices one slice at a time."""

import collections
import dataclasses
import functools
import math
import operator
import sys
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm import tqdm

from jaxqp import internals
from jaxqp.api import options as checks
from jaxqp.api.arrays import Given, as_array, common_dtype
from jaxqp.api.broadcasting import OPTION_RANKS, Arrays
from jaxqp.api.failures import raise_if_failed
from jaxqp.api.solve import solve_problem
from jaxqp.data.batch import batch_axes
from jaxqp.data.gram import put_together, take_apart
from jaxqp.data.operator import LinearOperator
from jaxqp.data.problem import RANKS, Problem, arrays_of
from jaxqp.data.solution import Solution

_CPU_SLICE_BYTES = 32 << 20  # more is no faster, and the progress bar would stand still
_ACCELERATOR_SLICE_BYTES = 256 << 20
_PROGRESS_DELAY = 0.5  # seconds; a shorter run shows no bar

#: The data's type, the sign of the objective, and the options that are no arrays.
_Static = tuple[np.dtype, int, tuple[tuple[str, Given], ...]]


def solve_batch(
    problems: Problem,
    *,
    slice_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    **options: Given,
) -> Solution:
    """Solve a batch that is too large to wait for, or to hold on a device.

    The result is that of `jax.vmap(solve_problem)`, in NumPy arrays. The devices hold two slices
    at most, and the data may be memory-mapped. It cannot be jitted or differentiated.

    >>> import jaxqp
    >>> problems = jaxqp.Problem(P=[[1.0]], q=[[-1.0], [-2.0], [-3.0]], ub=2.0)
    >>> jaxqp.solve_batch(problems).x.round(4).tolist()
    [[1.0], [2.0], [2.0]]

    Args:
        problems: A `Problem` in which each array either has a leading batch axis or is shared.
        slice_size: The most problems that a device gets at a time. By default, as many as make
            32 MiB of data and results on a CPU, or 256 MiB on an accelerator.
        mesh: Split each slice over all the devices of this mesh. With several processes, each
            passes the same batch and gets the whole result.
        progress: Whether to show a progress bar. By default, only in a terminal or a notebook.
        options: Those of `solve`, except `verbose`. `atol`, `rtol`, `smoothing`, `elastic` and
            `warm_start` may have a leading batch axis too. `on_failure="raise"` stops at the first
            slice in which a member fails.
    """
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}")
    raises = checks.check_on_failure(options.get("on_failure", "status")) == "raise"
    if raises:  # Only this loop knows a member's place in the whole batch.
        del options["on_failure"]
    size, shared, stacked = _split(problems, options)
    solve = functools.partial(_solve_slice, _static_options(problems, options))
    shapes = jax.eval_shape(solve, shared, jax.tree.map(lambda leaf: leaf[:0], stacked))
    results = jax.tree.map(lambda s: np.empty((size, *s.shape[1:]), s.dtype), shapes)
    results = results.with_names(problems.names)
    if size == 0:
        return results

    devices = 1 if mesh is None else mesh.size
    most = _fitting(shared, stacked, shapes, mesh) if slice_size is None else _count(slice_size)
    # Equal slices need one compilation, and even ones little padding.
    length = devices * math.ceil(size / (devices * math.ceil(size / (devices * most))))
    solve = functools.partial(solve, _place(shared, mesh, split=False))
    with _progress_bar(size, progress) as bar:
        for first, solution in _in_slices(solve, stacked, size, length, mesh):
            count = min(length, size - first)
            if raises:
                raise_if_failed(solution.status, first)
            for whole, part in zip(*map(jax.tree.leaves, (results, solution)), strict=True):
                whole[first : first + count] = part[:count]
            bar.update(count)
    return results


def _split(problems: Problem, options: Arrays) -> tuple[int, Arrays, Arrays]:
    """The batch size, and the arrays by name: those that members share, and the stacked ones."""
    if not isinstance(problems, Problem):
        raise TypeError(
            "problems must be one jaxqp.Problem whose arrays are stacked along a leading axis, "
            f"got {type(problems).__name__}"
        )
    given = {name: as_array(getattr(problems, name), name) for name in RANKS}
    size, axes = batch_axes(Problem(**given))
    given = take_apart(given)
    if size is None:
        raise ValueError("no array of problems has a leading batch axis; use solve_problem")
    stacked = {name: given.pop(name) for name, axis in arrays_of(axes).items() if axis == 0}
    for name, rank in OPTION_RANKS.items():
        value = options.get(name)
        check = checks.check_warm_start if name == "warm_start" else checks.check_weight
        value = check(value, name)
        shape = np.shape(value.x if isinstance(value, Solution) else value)
        if len(shape) > rank and shape[0] != size:
            raise ValueError(f"{name} has shape {shape}, but the batch has {size} members")
        (stacked if len(shape) > rank else given)[name] = value
    if any(isinstance(leaf, internals.Tracer) for leaf in jax.tree.leaves((given, stacked))):
        raise TypeError("solve_batch cannot be jitted or differentiated; use jax.vmap(solve)")
    return size, given, stacked


@functools.partial(jax.jit, static_argnums=0)
def _solve_slice(static: _Static, shared: Arrays, stacked: Arrays) -> Solution:
    dtype, sign, options = static

    def cast(value: Given) -> Given:
        """Lists became float64 on the way here, but must not decide the type."""
        if isinstance(value, LinearOperator):
            return dataclasses.replace(value, diagonal=cast(value.diagonal))
        return jax.tree.map(lambda leaf: leaf.astype(dtype), value)

    def solve_member(own: Arrays) -> Solution:
        given = put_together(shared | own)
        data = {name: cast(given.pop(name)) for name in RANKS}
        return solve_problem(Problem(**data, objective_sign=sign), **given, **dict(options))

    return jax.vmap(solve_member)(stacked)


def _static_options(problems: Problem, options: Arrays) -> _Static:
    if options.get("verbose"):
        raise ValueError("solve_batch prints no iteration tables; pass history=True instead")
    dtype = common_dtype([getattr(problems, name) for name in RANKS if name != "constant"])
    others = tuple(sorted(item for item in options.items() if item[0] not in OPTION_RANKS))
    return dtype, problems.objective_sign, others


def _count(slice_size: int) -> int:
    try:
        count = operator.index(slice_size)
    except TypeError:
        raise TypeError(f"slice_size must be an integer, got {slice_size!r}") from None
    if count < 1:
        raise ValueError(f"slice_size must be at least 1, got {count}")
    return count


def _fitting(shared: Arrays, stacked: Arrays, results: Solution, mesh: Mesh | None) -> int:
    """How many members fit in one device's slice."""
    own = sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves((stacked, results)))
    platform = jax.default_backend() if mesh is None else mesh.devices.flat[0].platform
    if platform == "cpu":
        entries, limit = own + sum(map(np.size, jax.tree.leaves(shared))), _CPU_SLICE_BYTES
    else:  # every member gets dense matrices of its own, even if they came shared or sparse
        n, rows = results.x.shape[1], results.y.shape[1] + results.z.shape[1]
        entries, limit = own + n * (n + rows), _ACCELERATOR_SLICE_BYTES
    return max(1, limit // (entries * results.x.dtype.itemsize))


def _in_slices(
    solve: Callable[[Arrays], Solution], stacked: Arrays, size: int, length: int, mesh: Mesh | None
) -> Iterator[tuple[int, Solution]]:
    """Each slice's first member and its solution on the host. The next is under way meanwhile."""

    def cut(leaf: np.ndarray, first: int) -> np.ndarray:
        if first + length <= size:
            return leaf[first : first + length]
        return leaf[np.minimum(np.arange(first, first + length), size - 1)]

    def fetch() -> tuple[int, Solution]:
        first, solution = running.popleft()
        if mesh is not None and mesh.is_multi_process:
            solution = internals.process_allgather(solution, tiled=True)
        return first, jax.device_get(solution)

    running: collections.deque[tuple[int, Solution]] = collections.deque()
    for first in range(0, size, length):
        part = jax.tree.map(functools.partial(cut, first=first), stacked)
        running.append((first, solve(_place(part, mesh, split=True))))
        if len(running) > 1:
            yield fetch()
    yield fetch()


def _place(arrays: Arrays, mesh: Mesh | None, split: bool) -> Arrays:
    if mesh is None:
        return jax.device_put(arrays)
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names) if split else PartitionSpec())

    def spread(leaf: np.ndarray) -> jax.Array:
        # Unlike device_put, this reads only the process's own part, and sends the others nothing.
        return jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)

    return jax.tree.map(lambda leaf: spread(np.asarray(leaf)), arrays)


def _progress_bar(size: int, progress: bool | None) -> tqdm:
    """The text bar, which unlike tqdm's widget needs no further package in a notebook."""
    if progress is not None:
        return tqdm(total=size, unit="QP", disable=not checks.check_flag(progress, "progress"))
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = watched and jax.process_index() == 0
    return tqdm(total=size, unit="QP", disable=not shown, delay=_PROGRESS_DELAY, leave=False)
