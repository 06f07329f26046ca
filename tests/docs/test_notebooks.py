from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[2] / "notebooks"
# Something that each must print.
RESULTS = {
    "01_switch_off": "amplitude = 2.49148",
    "02_grid_to_curve": "[5.5796, 6.0879]",
    "03_gradients": "gives 2.80000 pA",
    "04_large_map": "its g_K is 14",
    "05_your_model": "period grows without bound",
    "06_burster": "bistable from 15.4655",
    "07_gentlest": "g_K = 35.50, g_L = 0.310",
}


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs(path, monkeypatch, tmp_path):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": FOLDER}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    text = "".join(o.get("text") or o.get("data", {}).get("text/plain", "") for o in outputs)
    assert RESULTS[path.stem] in text
    assert "Warning" not in text
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 3
