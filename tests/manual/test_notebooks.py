"""Runs each notebook, whose own assertions check its results."""

import re

import fresh
import pytest

from jaxqp.kernels import library

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")

NOTEBOOKS = sorted(fresh.ROOT.glob("notebooks/*.ipynb"))
LARGEST_FILE = 500_000  # bytes: a few pictures as Jupyter saves them

#: What a notebook says that holds only with the compiled kernels, and so is not asserted in it.
WITH_KERNELS = {
    "1-first-qp": """
assert solution.history.finishing[1 : solution.iterations + 1].all()
assert jnp.allclose(problem.P @ solution.history.x[1], -problem.q)
""",
}


def pictures(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws_its_pictures(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    if library.available() and path.stem in WITH_KERNELS:
        notebook.cells.append(nbformat.v4.new_code_cell(WITH_KERNELS[path.stem]))
    environment = fresh.environment() | {"IPYTHONDIR": str(tmp_path)}
    environment.pop("MPLBACKEND", None)
    nbclient.NotebookClient(notebook).execute(cwd=tmp_path, env=environment)
    assert pictures(notebook) == stored > 0


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_stored_notebook_is_small_and_holds_no_warning_or_path(path):
    assert path.stat().st_size < LARGEST_FILE
    assert not re.search(r'"stderr"|site-packages|ipykernel_\d', path.read_text(encoding="utf-8"))
