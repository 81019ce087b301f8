import os
from pathlib import Path

import hypothesis
import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of public problem sets."""
    if not os.environ.get("JAXQP_DATA"):
        pytest.skip("set JAXQP_DATA to the folder of public problem sets")
    return Path(os.environ["JAXQP_DATA"])


@pytest.fixture
def quick_compilation():
    """For tests of small problems, whose time goes into XLA's optimization of the solver."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
