"""Planted problems in units from 1e-8 to 1e8: no false status, no wrong x, no wrong derivative."""

import numpy as np
import pytest
import rescaled

COUNT = 48


@pytest.fixture(scope="module", params=rescaled.KINDS)
def problems(request):
    return request.param, rescaled.draw(0, request.param, COUNT)


def test_float64_data(problems):
    assert set(rescaled.judge(*problems, np.float64)[0]) == {"right"}


def test_float32_data(problems):
    assert set(rescaled.judge(*problems, np.float32)[0]) == {"right"}


def test_float32_arithmetic(problems):
    assert set(rescaled.judge(*problems, np.float32, compute_dtype="float32")[0]) == {"right"}
