# ruff: noqa: E402
import os

# Tests run side by side, so threads within one only get in each other's way.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import jax
import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

from tests import shapes

shapes.enforce()

import jlrlm
from jlrlm.cli import jlrlm as commands
from tests.support import labelled_story, story

os.environ["JLRLM_CACHE"] = "off"
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_disable_most_optimizations", True)  # Tiny problems are all compilation.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "true"
if jax.__version_info__ < (0, 11):  # These compile twice as fast. A later XLA may lack the flag.
    os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.devices()  # Until JAX starts, any test that asks for a number of devices would settle it.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


class Shell:
    """Runs the command line in this process."""

    def __call__(self, *arguments, stdin=None):
        result = self.attempt(*arguments, stdin=stdin)
        assert result.exit_code == 0, result.stderr
        return result

    def attempt(self, *arguments, stdin=None):
        arguments = [str(argument) for argument in arguments]
        return CliRunner().invoke(commands, arguments, input=stdin, catch_exceptions=False)

    def refusal(self, *arguments, stdin=None):
        """The one line of a refusal."""
        result = self.attempt(*arguments, stdin=stdin)
        assert result.exit_code == 1
        assert not result.stdout
        (message,) = [line for line in result.stderr.splitlines() if line.startswith("Error: ")]
        assert result.stderr.endswith(f"{message}\n")
        return message


@pytest.fixture(autouse=True)
def _annotations_hold():
    yield
    shapes.report()


@pytest.fixture(scope="module")
def optimised():
    """XLA compiles as it does for users. Code compiled the other way is not reused."""
    jax.clear_caches()
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Shell()


@pytest.fixture(scope="session")
def slr():
    return jlrlm.train(story(600, seed=0), dev=story(200, seed=1), settings={"rank": 8})


@pytest.fixture(scope="session")
def kn():
    return jlrlm.train(story(600, seed=0), model="kn")


@pytest.fixture
def tiny():
    """The bigram model that tests/cases/README.md works out by hand."""
    return jlrlm.train(["red fox", "red hen"], model="kn", order=2)


@pytest.fixture(scope="session")
def factored():
    text, dev = labelled_story(1200, seed=0), labelled_story(300, seed=1)
    return jlrlm.train(text, dev=dev, factors="topic,speaker", settings={"rank": 8})
