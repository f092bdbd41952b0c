"""Figures in a fresh Jupyter kernel, and in a script that has no display."""

import base64
import os
import re
import subprocess
import sys
from pathlib import Path

from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_notebook

ROOT = Path(__file__).resolve().parents[2]


def run_cells(sources, folder, monkeypatch):
    """The outputs of each cell, from a new kernel of this interpreter, without the user's settings."""
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("IPYTHONDIR", str(folder))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    manager = AsyncKernelManager(ip="127.0.0.1", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    notebook = new_notebook(cells=[new_code_cell(source) for source in sources])
    NotebookClient(notebook, km=manager, startup_timeout=600).execute(cwd=folder, cleanup_kc=True)
    return [cell.outputs for cell in notebook.cells]


def test_the_manuals_figures_show_once_each_with_and_without_pyplot(tmp_path, monkeypatch):
    manual = (ROOT / "docs" / "notebooks.md").read_text(encoding="utf-8")
    cells = re.findall(r"```python\n(.*?)```", manual, re.DOTALL)
    *figures, summary, imported, inline = run_cells(
        [*cells, "import sys; 'matplotlib.pyplot' in sys.modules", "%matplotlib inline\nbode_figure(loop)"],
        tmp_path,
        monkeypatch,
    )
    assert len(figures) >= 5
    for (output,) in [*figures, inline]:
        assert base64.b64decode(output.data["image/png"]).startswith(b"\x89PNG")
    assert summary[0].data["text/plain"].startswith("Transient(time_s=<array of 3>")
    assert imported[0].data["text/plain"] == "False"
    assert "My loop" in (tmp_path / "step.svg").read_text(encoding="utf-8")


def test_threads_need_no_display_and_leave_no_state_behind(tmp_path):
    script = """
import sys
from concurrent.futures import ThreadPoolExecutor
import matplotlib
from hil.report import step_figure
from hil.theory import Loop

def save(n):
    step_figure(Loop.first_order(gain_per_s=n)).savefig(f"{n}.png")

with ThreadPoolExecutor(4) as pool:
    list(pool.map(save, range(1, 5)))
print("matplotlib.pyplot" in sys.modules, matplotlib.rcParams["svg.hashsalt"])
"""
    environment = {name: value for name, value in os.environ.items() if "DISPLAY" not in name}
    environment |= {"PYTHONPATH": str(ROOT), "MPLBACKEND": "tkagg"}  # a backend that would need a display
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert (done.stdout, done.returncode) == ("False None\n", 0), done.stderr
    assert len(list(tmp_path.glob("*.png"))) == 4
