import jax
import numpy as np
import pytest

import jaxqp


@pytest.fixture(scope="session")
def polygon():
    """Solved by x = (1.4375, 0.6875), where only the second row is active, with z = 1.59375."""
    return jaxqp.Problem(
        P=np.array([[2.0, 0.5], [0.5, 1.0]]),
        q=np.array([-8.0, -3.0]),
        G=np.array([[1.0, 2.0], [3.0, 1.0], [-1.0, 1.0]]),
        h=np.array([4.0, 5.0, 1.0]),
        lb=np.zeros(2),
    )


@pytest.fixture(scope="session")
def solved(polygon):
    return jax.device_get(jaxqp.solve_problem(polygon, history=True))
