import os
import runpy
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "tutorials"


def test_a_change_of_units_moves_only_the_fixed_median(capsys):
    runpy.run_path(str(FOLDER / "quickstart.py"))
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if "1/1000" in line]
    moved = {row[0]: float(row[-1]) > 0 for row in rows}
    assert moved == {"ProductMedian": True, "CalibratedMedian": False, "BalancedMedian": False}


def printed(notebook, stream):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return "".join(output.text for output in outputs if output.get("name") == stream)


NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
#: The course of the first four runs under every backend.
RUNS = [(path, "numpy") for path in NOTEBOOKS]
RUNS += [(path, backend) for path in NOTEBOOKS[:4] for backend in ("autograd", "pytorch")]


@pytest.mark.slow
@pytest.mark.parametrize(("path", "backend"), RUNS, ids=lambda value: getattr(value, "stem", value))
def test_notebook_prints_what_is_stored(path, backend, monkeypatch):
    if backend == "pytorch" and not os.environ.get("REQUIRE_ALL_BACKENDS"):
        pytest.importorskip("torch")
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("GEOMSTATS_BACKEND", backend)
    notebook = nbformat.read(path, as_version=4)
    stored = printed(notebook, "stdout")
    NotebookClient(notebook, timeout=600).execute()
    assert printed(notebook, "stdout") == stored != ""
    assert "geomstats_prodmed" not in printed(notebook, "stderr")
