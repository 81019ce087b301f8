"""Low-rank updates on a large chunk take sums that XLA will not compile into a stretch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxqp.batching.fusion import fused


@pytest.mark.parametrize("shape", [(4, 8, 32), (32, 50, 50)])
def test_sums_of_any_length_compile(shape):
    a, b = np.random.default_rng(0).normal(size=(2, *shape))
    found = jax.jit(fused(lambda a, b: 1 + jnp.sum(a * b, axis=2)))(a, b)
    np.testing.assert_allclose(found, 1 + (a * b).sum(axis=2), atol=1e-12)
