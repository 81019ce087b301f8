"""The problems of `jaxqp demo` are those of a cart."""

import numpy as np
import pytest

from jaxqp.cli import demo


def test_the_plan_is_that_of_a_simulated_cart():
    mass, position, speed, dt = 0.5, 2.0, 0.5, 0.25
    plan = demo.steer(mass, [position, speed])
    cost, speeds = (position**2 + 0.1 * speed**2) / 2, []
    for force in plan.inputs[:, 0].tolist():
        position += speed * dt + force / mass * dt**2 / 2
        speed += force / mass * dt
        cost += (position**2 + 0.1 * speed**2 + 0.01 * force**2) / 2
        speeds.append(speed)
    assert float(plan.objective) == pytest.approx(cost)
    assert (min(speeds), np.abs(plan.inputs).max()) == pytest.approx((-1, 1))
