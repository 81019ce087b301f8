"""Arrays reach a group's code and come back, whatever their type, length and broadcasting."""

import jax
import numpy as np
import pytest

from jaxqp.compiler import native
from jaxqp.linalg.members import repeat


@pytest.mark.parametrize("lanes", [1, 2, 4, 8, 16])
def test_every_array_comes_back_as_it_went_in(lanes):
    rng, batch = np.random.default_rng(0), (3, 7)
    arrays = [
        rng.integers(0, 2 if dtype is bool else 1000, (*leading, length)).astype(dtype)
        for leading in (batch, (1, 1), (3, 1), (1, 7))
        for dtype in (np.float64, np.int32, bool)
        for length in (1, 3, 4, 9)
    ]
    found = jax.jit(lambda given: native.run(lambda _, a: a, lanes, 8, batch, (), given))(arrays)
    for result, array in zip(found, arrays, strict=True):
        np.testing.assert_array_equal(result, np.broadcast_to(array, result.shape))


def test_a_shared_array_that_a_loop_updates_is_whole_for_every_group():
    def count_up(_, arrays):
        shared, own = arrays
        return repeat(3, lambda _, total: total + own, shared)

    shared, own = np.arange(5.0)[None], np.random.default_rng(0).normal(size=(5000, 5))
    found = jax.jit(lambda *given: native.run(count_up, 4, 8, (5000,), (), given))(shared, own)
    np.testing.assert_array_equal(found, shared + own + own + own)
