"""Retracing for the CPU runtime must change no result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxqp.batching.fusion import fused
from jaxqp.kernels import library


@pytest.mark.skipif(not library.available(), reason="needs the compiled kernels")
@pytest.mark.parametrize("steps", [0, 5])
def test_loops_branches_and_long_programs_give_the_same_result(steps):
    def step(state):
        count, a, b, empty = state
        for _ in range(25):  # each sort ends a stretch, so the tasks nest two deep
            a, b = jnp.sort(a / 2 + b), a - 0 * b
        a = lax.cond(count > 2, lambda: a / 1e3, lambda: jnp.ones_like(a))
        return count + 1, a, a, empty

    def program(a):
        return lax.while_loop(lambda s: s[0] < steps, step, (0, a, a, a[:0]))[1:]

    a = np.random.default_rng(0).normal(size=7)
    for found, expected in zip(jax.jit(fused(program))(a), jax.jit(program)(a), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-13)
