"""A seeded part of benchmarks/campaign.py: no change that should not matter alters an answer."""

import invariants
import numpy as np
import pytest
from invariants import CHANGES, SETUPS

BOTH_ROUTES = pytest.mark.both_routes


def failures(name, changes, dtype, count, **options):
    setup = SETUPS[name]
    return invariants.run(setup, setup.kinds, changes, dtype, count, **options).failures()


@BOTH_ROUTES
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_status_x_and_gradient_of_the_default(change, dtype):
    assert not failures("gradient", [change], dtype, 28)


@pytest.mark.parametrize(
    "name",
    [pytest.param("warm", marks=BOTH_ROUTES), "alone", "modified_newton", "elastic", "smoothing"],
)
def test_other_ways_to_solve(name):
    assert not failures(name, invariants.changes_for(SETUPS[name]), np.float64, 7)


@BOTH_ROUTES
def test_a_sparse_chain_of_stages():
    assert not failures("stages", ["none", "several"], np.float64, 2, size=16)
