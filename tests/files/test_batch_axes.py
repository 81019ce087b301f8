import jax
import numpy as np
import pytest
from test_npz_files import PINNED

from jaxqp import Problem
from jaxqp.data.batch import batch_axes


def test_single_problem_has_no_batch():
    size, axes = batch_axes(Problem(np.eye(2), [1.0, 2.0], lb=0.0))
    assert size is None
    assert jax.tree.leaves(axes) == []


def test_axes_map_a_problem_with_shared_and_sparse_arrays(round_trip):
    problem = round_trip(PINNED, "axes.npz")
    size, axes = batch_axes(problem)

    def total(member):
        return member.P.todense()[0, 0] + member.G.todense()[0, 1] + member.q[0] + member.constant

    assert size == 3
    assert jax.vmap(total, in_axes=(axes,))(problem).tolist() == [10.25, 13.5, 16.75]


def test_batch_sizes_must_agree():
    with pytest.raises(ValueError, match="P has 3, q has 1"):
        batch_axes(Problem(np.ones((3, 2, 2)), np.ones((1, 2))))
