import jax
import pytest


@pytest.fixture(scope="module", autouse=True)
def _quick_compilation():
    """The texts here are so short that compiling is nearly all of the cost."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
