"""Every notebook runs from top to bottom, in a kernel of its own, and is kept with its outputs."""

import re

import nbformat
import pytest

from notebooks.run import NOTEBOOKS, executed

every_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def assert_draws_and_prints_cleanly(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    printed = "".join(o.get("text", "") + o.get("data", {}).get("text/plain", "") for o in outputs)
    assert not re.findall(r"Warning.*|(?:^|[\s'\"])/\w+/.*", printed)  # Nor any absolute path.


@pytest.mark.filterwarnings("ignore::DeprecationWarning:jupyter_client")
@every_notebook
def test_the_notebook_runs_and_draws(path, monkeypatch):
    monkeypatch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS")
    assert_draws_and_prints_cleanly(executed(path))


@every_notebook
def test_it_is_kept_with_its_outputs_and_the_install_cell_that_ci_tries(path):
    notebook, first = (nbformat.read(own, as_version=4) for own in (path, NOTEBOOKS[0]))
    assert_draws_and_prints_cleanly(notebook)
    assert notebook.cells[0].source == first.cells[0].source
