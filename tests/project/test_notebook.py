"""The notebook runs in a real kernel, and shows what it is meant to show."""

import base64
import io
import re

import pytest
from integration_cases import EXAMPLES
from PIL import Image

nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")

SHORTER = {
    "1_500_000": "1",
    "range(20)": "range(2), workers=1",
    "range(100)": "range(2)",
    "every=3": "every=40",
}


def test_the_notebook_runs_and_shows_tables_and_pictures(tmp_path):
    notebook = nbformat.read(EXAMPLES / "first_steps.ipynb", 4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs for cell in cells), "stored outputs would go stale"
    for old, new in SHORTER.items():
        (cell,) = (cell for cell in cells if old in cell.source)
        cell.source = cell.source.replace(old, new)
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()

    outputs = [output for cell in cells for output in cell.outputs]
    streams = {
        name: "".join(o.text for o in outputs if o.get("name") == name) for name in ("stdout", "stderr")
    }
    assert "compare: 100%" in streams["stdout"] and "D2DCluster-v0: 100%" in streams["stdout"]
    assert "%|" not in streams["stderr"] and "Warning" not in streams["stderr"]  # Jupyter paints that red
    shown = [output.data for output in outputs if output.output_type == "execute_result"]
    comparison, benchmark = (data["text/markdown"] for data in shown if "text/markdown" in data)
    assert re.search(r"^\| rule \| 0\.\d+", comparison, re.MULTILINE)
    assert "my PPO minus row" in benchmark and "| search |" in benchmark and "?" not in benchmark
    sources = [re.search(r"base64,([^\"]+)", data["text/html"])[1] for data in shown if "text/html" in data]
    pictures = [Image.open(io.BytesIO(base64.b64decode(source))) for source in sources]
    assert [(picture.format, picture.n_frames) for picture in pictures] == [("PNG", 1), ("GIF", 3)]
