"""The notebooks run cleanly in a real kernel, and are stored with clean outputs."""

import re
from pathlib import Path

import nbformat
import pytest
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
LOCAL_PATH = re.compile(r"/(tmp|home|root|work|Users)/|site-packages|[A-Z]:\\")
# What these print on import depends on the machine and the day, such as ArviZ 0's daily notice.
IMPORTS = "import arviz, matplotlib.pyplot, pymc"

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def complaints(notebook):
    """Return the errors and all of standard error, where warnings and progress bars go."""
    return [
        output.get("text") or output.evalue
        for output in outputs(notebook)
        if output.output_type == "error" or output.get("name") == "stderr"
    ]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def execute(notebook, folder):
    """Replace a notebook's outputs by those of a fresh kernel of this Python."""
    # With no folders to search, a user's own "python3" kernel cannot stand in for this one.
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(notebook, manager, resources={"metadata": {"path": str(folder)}})
    notebook.cells.insert(0, nbformat.v4.new_code_cell(IMPORTS))
    client.execute(cleanup_kc=True)
    del notebook.cells[0]


@each_notebook
def test_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")  # so that the kernel draws inline, as it does for a reader
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    notebook = nbformat.read(path, as_version=4)
    stored_pictures = pictures(notebook)
    execute(notebook, tmp_path)
    assert complaints(notebook) == []
    assert pictures(notebook) == stored_pictures


@each_notebook
def test_stored_copy_is_executed_and_clean(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1)), "run it from top to bottom in a new kernel"
    assert complaints(notebook) == []
    assert pictures(notebook) > 0
    for output in outputs(notebook):
        assert not LOCAL_PATH.search(output.get("text") or output.data.get("text/plain", ""))
    assert path.stat().st_size < 450_000


def test_index_lists_every_notebook():
    listed = re.findall(r"\]\((\S+\.ipynb)\)", (FOLDER / "README.md").read_text(encoding="utf-8"))
    assert listed
    assert listed == [path.name for path in NOTEBOOKS]


@each_notebook
def test_links_lead_to_files(path):
    cells = nbformat.read(path, as_version=4).cells
    text = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    links = re.findall(r"\]\(([^)#:]+)[)#]", text)
    assert links
    assert [link for link in links if not (FOLDER / link).is_file()] == []
