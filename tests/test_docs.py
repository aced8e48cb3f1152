"""Every snippet runs, every link leads somewhere, and every public name is listed."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import dfbm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def text(page):
    return page.read_text(encoding="utf-8")


def snippets(page):
    return re.findall(r"(?ms)^```(python|sh)\n(.*?)^```", text(page))


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(snippets, PAGES)), ids=lambda page: page.name)
def test_the_snippets_run(page, tmp_path):
    shell = "__import__('subprocess').run(['bash', '-ec', {!r}], check=True)".format
    script = "\n".join(code if kind == "python" else shell(code) for kind, code in snippets(page))
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "MPLBACKEND": "agg"}
    result = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("clue", ["def black(", "def asian_call(", "longer[:, :1000]"])
def test_a_worked_example_runs_when_pasted_alone(clue, tmp_path):
    (code,) = (code for page in PAGES for _, code in snippets(page) if clue in code)
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


def test_links_lead_somewhere():
    links = [(p, link) for p in PAGES for link in re.findall(r"\]\((?!https:)([^ )]+)\)", text(p))]
    assert links
    for page, link in links:
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), (page.name, link)
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", text(target).lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], link


def test_the_readme_lists_every_page():
    assert [p.name for p in PAGES[2:] if f"(docs/{p.name})" not in text(PAGES[0])] == []


@pytest.mark.parametrize("module", [dfbm, dfbm.spectral, dfbm.derived, dfbm.plot, dfbm.processes])
def test_the_reference_lists_every_public_name(module):
    listed = {"__version__", *re.findall(r"`(\w+)[`(]", text(ROOT / "docs/api.md"))}
    assert set(module.__all__) <= listed


def test_the_citation_is_of_this_version():
    assert yaml.safe_load(text(ROOT / "CITATION.cff"))["version"] == dfbm.__version__
