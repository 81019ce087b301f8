"""What a new user tries first."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxqp


def test_a_method_is_an_argument_of_a_jitted_function(polygon):
    traced = jax.jit(jaxqp.solve_problem).trace(polygon, method=jaxqp.QuasiNewton(reuse=3))
    assert traced.out_info.x.shape == (2,)


def test_none_among_limits_is_explained():
    with pytest.raises(TypeError, match=r"lb .* -inf in place of None"):
        jaxqp.solve(np.eye(2), np.ones(2), lb=[0, None])


def test_a_failure_in_float32_says_how_to_get_float64(solved):
    failed = dataclasses.replace(solved, status=np.int32(jaxqp.Status.NUMERICAL_ERROR))
    single = dataclasses.replace(failed, x=failed.x.astype(np.float32))
    assert "jax_enable_x64" in repr(single)
    assert "jax_enable_x64" not in repr(failed)
    assert "jax_enable_x64" not in repr(dataclasses.replace(single, status=solved.status))


def test_a_long_solution_prints_on_one_line(solved):
    text = repr(dataclasses.replace(solved, x=np.arange(5000) / 7e9))
    assert "\n" not in text and "5,000 entries" in text
