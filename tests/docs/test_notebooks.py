import json
import re
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.stem)


def code_cells(notebook):
    return [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell["outputs"]]


def figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def test_the_docs_list_every_notebook():
    page = (Path(__file__).parents[2] / "docs/index.md").read_text(encoding="utf-8")
    assert re.findall(r"\.\./notebooks/([\w-]+\.ipynb)", page) == [file.name for file in NOTEBOOKS]


@each_notebook
def test_it_is_saved_with_figures_and_without_noise(file):
    notebook = json.loads(file.read_bytes())
    counts = [cell["execution_count"] for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1))
    assert figures(notebook)
    assert not any(cell["metadata"] for cell in notebook["cells"])
    for output in outputs(notebook):
        assert output["output_type"] != "error"
        assert output.get("name") != "stderr"
        text = output.get("text") or output["data"]["text/plain"]
        assert not re.search(r"/\w+/\w+| at 0x", "".join(text))


@pytest.mark.slow
@each_notebook
def test_it_runs_and_gives_the_saved_figures_and_verdicts(file, tmp_path):
    pytest.importorskip("nbclient")
    from notebooks.refresh import execute

    def verdicts(notebook):
        return re.findall("PASSED:|FAILED:", str(outputs(notebook)))

    fresh, saved = execute(file, tmp_path), json.loads(file.read_bytes())
    assert (figures(fresh), verdicts(fresh)) == (figures(saved), verdicts(saved))
    assert not list(tmp_path.iterdir())
