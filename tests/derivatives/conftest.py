import jax
import pytest


@pytest.fixture(scope="module")
def quick_compilation():
    """For tests whose time all goes to compiling. test_active_sets.py runs fully optimized code."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
