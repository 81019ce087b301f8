"""Chooses the back end and the chunk size for a batch."""

import dataclasses
import enum
import os
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp.backends import base, lanes
from jaxqp.backends.base import Matrices, Selection
from jaxqp.backends.dense import DenseMatrices
from jaxqp.backends.lapack import LapackMatrices
from jaxqp.backends.reductions import Reducer, reduce_in_jax, reduce_in_kernel
from jaxqp.backends.sparse.analysis import Structure
from jaxqp.backends.sparse.matrices import SparseMatrices
from jaxqp.data.sparse import Pattern, SparseMatrix
from jaxqp.kernels import library

_CHUNK_BYTES = 900 << 10  # the vectors of a chunk; most of a level-2 cache
_VECTORS_PER_CHUNK = 24  # how many vectors an iteration keeps alive
_LARGEST_CHUNK = 256  # past this, the launch of each task is a small share of its time
_LARGEST_JAX_CHUNK = 64  # on that route a chunk always waits for its slowest member
_LANE_BYTES = 8 << 20  # a group's matrices; past this BLAS wins, with one problem in cache
_LONE_LANE_FLOPS = 60_000  # a lone problem's factorization; past this BLAS wins
_DENSE_SPEEDUP = 4  # how many dense flops cost as much as one sparse flop

#: The most entries, n · (n + rows), that a sparse problem may have where it must be made dense.
DENSE_LIMIT = 50_000_000


class Backend(enum.Enum):
    JAX = "dense JAX"
    LANES = "SIMD lanes"
    LAPACK = "BLAS and LAPACK"
    SPARSE = "sparse LDLᵀ"


class Patterns(NamedTuple):
    """The static patterns of sparse P, A and G."""

    P: Pattern
    A: Pattern
    G: Pattern


@dataclasses.dataclass(frozen=True)
class Route:
    """A back end that takes `chunk` problems at a time, `lanes` of them to a register."""

    backend: Backend
    chunk: int
    lanes: int = 1
    on_cpu: bool = True

    @property
    def reduce(self) -> Reducer:
        return reduce_in_jax if self.backend is Backend.JAX else reduce_in_kernel

    def pack(
        self, blocks: tuple[Any, ...], patterns: Patterns | None, structure: Structure | None
    ) -> Matrices:
        """Lay out the selections (P or None, A, G); with `patterns` they hold stored values."""
        P, A, G = blocks
        if self.backend is Backend.SPARSE:
            assert structure is not None
            C_values = jnp.concatenate([A.gather(), G.gather()], axis=1)
            return SparseMatrices.pack(structure, P.gather(), C_values)
        if patterns is not None:
            P, A, G = (
                b and densify(b, pattern) for b, pattern in zip(blocks, patterns, strict=True)
            )
        if self.backend is Backend.LANES:
            return lanes.LaneMatrices.pack(P, A, G, self.lanes)
        kind = LapackMatrices if self.backend is Backend.LAPACK else DenseMatrices
        return kind.pack(P, A, G, one_at_a_time=self.on_cpu)


def choose_route(
    platform: str, batch: int, n: int, m: int, dtype: Any, sparse: bool, structure: Structure | None
) -> Route:
    """The route for `batch` problems of n variables and m rows of A and G."""
    compiled = platform == "cpu" and library.available()
    flops = base.dense_factor_flops(n, m) + 3 * base.dense_solve_flops(n, m)
    itemsize = np.dtype(dtype).itemsize
    width = library.register_bytes() // itemsize
    matrix_bytes = lanes.registers(n, m) * itemsize
    in_lanes = compiled and batch > 1 and matrix_bytes * width <= _LANE_BYTES

    if compiled and structure is not None:
        sparse_flops = structure.factor_flops + 3 * structure.solve_flops
        if flops > sparse_flops * _DENSE_SPEEDUP * (min(batch, width) if in_lanes else 1):
            return Route(Backend.SPARSE, 1)
    elif sparse and n * (n + m) > DENSE_LIMIT:
        why = (
            library.load().reason if platform == "cpu" else "the sparse route runs only on the CPU"
        )
        raise ValueError(
            f"a sparse problem with {n:,} variables and {m:,} rows would have to be made dense, as "
            f"{why}; the limit for that is {DENSE_LIMIT:,} entries"
        )
    if platform != "cpu":
        return Route(Backend.JAX, batch, on_cpu=False)

    vector_bytes = _VECTORS_PER_CHUNK * (n + m) * itemsize
    if not compiled:
        fitting = _CHUNK_BYTES // (vector_bytes + 2 * matrix_bytes)
        return Route(Backend.JAX, max(1, min(batch, fitting, _LARGEST_JAX_CHUNK)))
    if in_lanes:
        while width * itemsize > 16 and width // 2 >= batch:
            width //= 2
        groups = -(-batch // width)
        per_core = max(1, min(_CHUNK_BYTES // vector_bytes, _LARGEST_CHUNK) // (width * cores()))
        chunks = -(-groups // (per_core * cores()))
        # Split evenly, so that the last chunk is not mostly padding.
        return Route(Backend.LANES, width * -(-groups // chunks), width)
    # BLAS brings its own threads.
    small = base.dense_factor_flops(n, m) <= _LONE_LANE_FLOPS
    return Route(Backend.LANES if small else Backend.LAPACK, 1)


def cores() -> int:
    """How many cores the kernels may use."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return usable or 1


def densify(values: Selection, pattern: Pattern) -> Selection:
    dense: Array = SparseMatrix(values.gather(), pattern).todense()
    return Selection(dense, jnp.arange(len(dense), dtype=jnp.int32))
