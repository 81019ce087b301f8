"""Settles which method runs, and puts the matrices in the form that it needs."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxqp.api.arrays import Given
from jaxqp.api.matrices import Checked, check_matrices, check_operator
from jaxqp.backends import base
from jaxqp.backends.low_rank import matrices as low_rank
from jaxqp.backends.routes import Backend, choose_route, low_rank_pays
from jaxqp.backends.sparse.analysis import Structure
from jaxqp.data.operator import LinearOperator
from jaxqp.internals import Target
from jaxqp.kernels import library
from jaxqp.methods.protocol import MethodSettings, Traits


class Request(NamedTuple):
    """The options that bear on the choice. See `Traits`."""

    elastic: bool
    smoothed: bool
    keeps_seed: bool
    single_precision: bool
    max_iter: int


def choose_method(
    method: MethodSettings, given: dict[str, Given], dtype: np.dtype, request: Request
) -> tuple[MethodSettings, Checked]:
    """`given` has the arrays of one problem, by name."""
    P, split = given["P"], method.capabilities.matrix_free
    is_operator = isinstance(P, LinearOperator)
    # The length of a kept seed must not depend on whether P is traced.
    check = functools.partial(_check, given, dtype=dtype, by_values=not request.keeps_seed)
    matrices = check(split or is_operator)
    n, rows, structure = matrices.n, matrices.p + matrices.m, matrices.structure
    flops = base.dense_factor_flops(n, rows), base.dense_solve_flops(n, rows)
    patterns = None
    if isinstance(structure, Structure):
        route = choose_route(Target.THIS_CPU, 1, n, rows, dtype, matrices.patterns, structure)
        if route.backend is Backend.SPARSE:
            flops, patterns = (structure.factor_flops, structure.solve_flops), matrices.patterns
    if isinstance(structure, low_rank.LowRankStructure) and low_rank_pays(n, structure.k, rows):
        rows += structure.k
        flops = low_rank.factor_flops(n, rows), low_rank.solve_flops(n, rows)
    traits = Traits(
        sparse=matrices.patterns is not None,
        linear=P is None,
        operator=is_operator,
        compiled=jax.default_backend() == "cpu" and library.available(),
        factor_flops=flops[0],
        solve_flops=flops[1],
        patterns=patterns,
        **request._asdict(),
    )
    chosen = method.resolve(traits)
    if is_operator and not chosen.capabilities.matrix_free:
        raise TypeError(
            "P is a LinearOperator, but this method needs its entries; pass method=jaxqp.Krylov()"
        )
    if chosen.capabilities.matrix_free != (split or is_operator):
        matrices = check(chosen.capabilities.matrix_free)
    return chosen, matrices


def _check(given: dict[str, Given], split: bool, dtype: np.dtype, by_values: bool) -> Checked:
    P, q, A, G = (given[name] for name in ("P", "q", "A", "G"))
    if isinstance(P, LinearOperator):
        return check_operator(P, q, A, G, dtype)
    return check_matrices(P, q, A, G, split, by_values)
