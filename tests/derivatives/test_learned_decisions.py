"""The decision-focused example shows what the manual says that it shows."""

import runpy
from pathlib import Path

import jax


def test_smoothing_is_what_lets_a_forecast_learn_through_an_lp():
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):  # as a user runs it
        example = runpy.run_path(Path(__file__).parents[2] / "examples/learn_decisions.py")
        regrets, smoothings = example["main"]().tolist(), example["SMOOTHINGS"].tolist()
    assert regrets[0] > 0.3 and regrets[1] > 0.05 and min(regrets) < 0.02
    assert 0.005 < smoothings[regrets.index(min(regrets))] < 0.5
