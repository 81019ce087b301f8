"""A seeded part of benchmarks/campaign.py: no change that should not matter alters an answer."""

import invariants
import numpy as np
import pytest
from invariants import CHANGES, SETUPS

BOTH_ROUTES = pytest.mark.both_routes
NO_CROSSOVER = pytest.mark.xfail(
    reason="with huge terms in both q and x, the crossover can fail and x be off by 1e-3"
)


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
    ["warm", "alone", "modified_newton", "elastic", "smoothing"],
)
def test_other_ways_to_solve(name):
    assert not failures(name, invariants.changes_for(SETUPS[name]), np.float64, 7)


@BOTH_ROUTES
@pytest.mark.parametrize(
    "change",
    ["none", "shift", "scale", pytest.param("several", marks=NO_CROSSOVER)],
)
def test_a_sparse_chain_of_stages(change):
    assert not failures("stages", [change], np.float64, 2, size=16)
