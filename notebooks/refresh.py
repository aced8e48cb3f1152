"""Run notebooks and save their outputs: `python notebooks/refresh.py notebooks/*.ipynb`."""

import os
import re
import sys
import tempfile
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

_PROGRESS_BAR = re.compile(r"\r\w+: +\d+%\|[^\r\n]*")


def _is_progress(output: nbformat.NotebookNode) -> bool:
    return output.get("name") == "stderr" and not _PROGRESS_BAR.sub("", output.text).strip()


def execute(file: Path, folder: Path | str) -> nbformat.NotebookNode:
    """Return the notebook as run in `folder`, without progress bars, timings or versions."""
    notebook = nbformat.read(file, as_version=4)
    # With no folders to search for kernels, the only one is the running interpreter.
    kernel = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(notebook, km=kernel, timeout=600, record_timing=False)
    client.execute(cwd=str(folder), cleanup_kc=True)
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if not _is_progress(output)]
    return notebook


if __name__ == "__main__":
    os.environ["DFBM_COMPILE_NOTICE"] = "0"
    for name in sys.argv[1:]:
        with tempfile.TemporaryDirectory() as scratch:
            nbformat.write(execute(Path(name), scratch), name)
