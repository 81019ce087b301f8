"""Chooses the back end for a batch, and how many of its members make a group."""

import dataclasses
import enum
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxqp.backends import base
from jaxqp.backends.base import Matrices, Patterns, Stored
from jaxqp.backends.dense import DenseMatrices, densify
from jaxqp.backends.low_rank import matrices as low_rank
from jaxqp.backends.low_rank.matrices import LowRankMatrices, LowRankStructure
from jaxqp.backends.multistage.matrices import MultistageMatrices
from jaxqp.backends.multistage.plan import Plan, find_stages
from jaxqp.backends.native import NativeMatrices
from jaxqp.backends.sparse.analysis import Structure
from jaxqp.data.gram import LowRankCost
from jaxqp.internals import Target
from jaxqp.kernels import library

_CACHE_BYTES = 900 << 10  # most of a level-2 cache, which a group in plain JAX should fit in
_LIVE_VECTORS = 24  # how many vectors an iteration keeps alive
_LARGEST_JAX_GROUP = 64  # a group waits for its slowest member
_LANE_ENTRIES = 6000  # in one member's matrices; past this, registers are better spent along rows
_SPARSE_LANE_BYTES = 16 << 20  # a larger group leaves the last-level cache, and lanes gain nothing
_NARROWEST_BYTES = 16  # of a register
_DENSE_SPEEDUP = 4  # how many dense flops cost as much as one sparse flop
_SOLVES = 3  # for each factorization
_LOW_RANK_SLOWDOWN = 2  # how many dense flops cost as much as one in a sweep along a row
_LEAST_LOW_RANK = 24  # variables; with fewer, a dense problem in each lane of a register is faster

#: The most entries, n · (n + rows), that a sparse problem may have where it must be made dense.
DENSE_LIMIT = 50_000_000


class Backend(enum.Enum):
    JAX = "dense JAX"
    MULTISTAGE = "stages in JAX"
    LANES = "SIMD lanes"
    ROWS = "SIMD rows"
    SPARSE = "sparse LDLᵀ"
    LOW_RANK = "low rank"
    LOW_RANK_JAX = "low rank in JAX"


_LOW_RANK = (Backend.LOW_RANK, Backend.LOW_RANK_JAX)


@dataclasses.dataclass(frozen=True)
class Route:
    """A back end that takes `group` problems at a time, and works in `dtype`."""

    backend: Backend
    group: int
    dtype: np.dtype
    on_cpu: bool = True

    @property
    def native(self) -> bool:
        """Whether the compiled kernels do the linear algebra."""
        return self.backend in (Backend.LANES, Backend.ROWS, Backend.SPARSE, Backend.LOW_RANK)

    def form(self, stored: Stored) -> Stored:
        """The matrices, with a `LowRankCost` multiplied out if this back end needs a dense P.

        FᵀF is formed in the working type, since rounding it would cost half the digits of F.
        """
        if self.backend in _LOW_RANK or not isinstance(stored.P, LowRankCost):
            return stored
        if stored.P.F.size:
            stored = Stored._make(matrix.astype(self.dtype) for matrix in stored)
        return stored._replace(P=stored.P.todense())

    def pack(
        self, stored: Stored, patterns: Patterns | None, structure: Any, members: int
    ) -> Matrices:
        """Lays out the matrices of a group. The first axis of each has length `members`, or 1."""
        like, stored = jax.ShapeDtypeStruct((members,), self.dtype), self.form(stored)
        if self.backend in _LOW_RANK:
            return LowRankMatrices.pack(stored, like, self.native, self.on_cpu)
        if self.backend is Backend.SPARSE:
            return NativeMatrices.sparse(structure, stored, like)
        if self.backend is Backend.MULTISTAGE:
            plan = patterns and find_stages(patterns.P, patterns.C)
            assert plan is not None
            return MultistageMatrices.pack(plan, stored, like, one_at_a_time=self.on_cpu)
        if self.native:
            return NativeMatrices.dense(self.backend.name.lower(), stored, patterns, like)
        return DenseMatrices.pack(densify(stored, patterns), like, one_at_a_time=self.on_cpu)


def choose_route(
    target: Target,
    batch: int,
    n: int,
    m: int,
    dtype: DTypeLike,
    patterns: Patterns | None = None,
    structure: Structure | LowRankStructure | None = None,
) -> Route:
    """The route for `batch` problems of n variables and m rows of A and G.

    With the `patterns` and `structure` of sparse matrices, it keeps them sparse if that is cheaper.
    """
    dtype = np.dtype(dtype)
    if isinstance(structure, LowRankStructure):
        if low_rank_pays(n, structure.k, m):
            return _low_rank_route(target, batch, n, structure.k + m, dtype)
        structure = None
    if target is Target.THIS_CPU and library.available():
        return _with_kernels(batch, n, m, dtype, structure)
    if patterns is not None:
        plan = find_stages(patterns.P, patterns.C)
        if plan is None:
            why = f"{why_no_kernels(target)}, and its pattern is not a chain of narrow stages"
            check_dense_limit(n, m, why)
        elif n * (n + m) > DENSE_LIMIT or _DENSE_SPEEDUP * _flops(plan) < _dense_flops(n, m):
            return Route(Backend.MULTISTAGE, 1 if target.is_cpu else batch, dtype, target.is_cpu)
    return _in_jax(Backend.JAX, target, batch, _LIVE_VECTORS * (n + m) + n * (n + 2 * m), dtype)


def low_rank_pays(n: int, k: int, m: int) -> bool:
    """Whether a diagonal, k rows of F and m dense rows cost less than an n × n matrix does."""
    flops = low_rank.factor_flops(n, k + m) + _SOLVES * low_rank.solve_flops(n, k + m)
    return n >= _LEAST_LOW_RANK and _LOW_RANK_SLOWDOWN * flops < _dense_flops(n, m)


def why_no_kernels(target: Target) -> str:
    return {
        Target.THIS_CPU: library.load().reason,
        Target.EXPORTED_CPU: "an exported program cannot use the sparse kernels",
    }.get(target, "the sparse kernels run only on the CPU")


def check_dense_limit(n: int, m: int, why: str) -> None:
    """Refuses a sparse problem that is too large to be made dense, and says `why` it must be."""
    if n * (n + m) > DENSE_LIMIT:
        raise ValueError(
            f"a sparse problem with {n:,} variables and {m:,} rows would have to be made dense, as "
            f"{why}; the limit for that is {DENSE_LIMIT:,} entries"
        )


def _low_rank_route(target: Target, batch: int, n: int, rows: int, dtype: np.dtype) -> Route:
    if target is Target.THIS_CPU and library.available():
        return Route(Backend.LOW_RANK, 1, dtype)
    return _in_jax(Backend.LOW_RANK_JAX, target, batch, n * (_LIVE_VECTORS + 2 * rows), dtype)


def _in_jax(backend: Backend, target: Target, batch: int, entries: int, dtype: np.dtype) -> Route:
    """On a CPU, a group is as many members as fit in cache with `entries` numbers each."""
    if not target.is_cpu:
        return Route(backend, batch, dtype, on_cpu=False)
    fitting = _CACHE_BYTES // (dtype.itemsize * entries)
    known = _LARGEST_JAX_GROUP if jax.export.is_symbolic_dim(batch) else batch
    return Route(backend, max(1, min(known, fitting, _LARGEST_JAX_GROUP)), dtype)


def _with_kernels(
    batch: int, n: int, m: int, dtype: np.dtype, structure: Structure | None
) -> Route:
    lanes = library.register_bytes() // dtype.itemsize if batch > 1 else 1
    while lanes * dtype.itemsize > _NARROWEST_BYTES and lanes // 2 >= batch:
        lanes //= 2
    if structure is not None and _DENSE_SPEEDUP * _flops(structure) < _dense_flops(n, m):
        entries = structure.lengths.factor + structure.lengths.values + _LIVE_VECTORS * (n + m)
        fits = entries * lanes * dtype.itemsize <= _SPARSE_LANE_BYTES
        return Route(Backend.SPARSE, lanes if fits else 1, dtype)
    if lanes > 1 and n * (n + 1) // 2 + m * n <= _LANE_ENTRIES:
        return Route(Backend.LANES, lanes, dtype)
    return Route(Backend.ROWS, 1, dtype)


def _flops(analysis: Structure | Plan) -> int:
    """Those of one iteration."""
    return analysis.factor_flops + _SOLVES * analysis.solve_flops


def _dense_flops(n: int, m: int) -> int:
    return base.dense_factor_flops(n, m) + _SOLVES * base.dense_solve_flops(n, m)
