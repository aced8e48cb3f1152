"""The Markdown as it is read in the repository: its links, its figures, and what it lists."""

import re

import pytest
import typer
import yaml

import dfbm
from dfbm.cli import app
from docs._tools.figures import drawn_by
from docs._tools.snippets import PAGES, ROOT, snippets

DOCS = ROOT / "docs"


def text(page):
    return page.read_text(encoding="utf-8")


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", text(page))


def links(page):
    for link in re.findall(r"\]\((?!https:)([^ )]+)\)", prose(page)):
        file, _, anchor = link.partition("#")
        yield ((page.parent / file).resolve() if file else page), anchor


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    for target, anchor in links(page):
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", prose(target).lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], target


def test_the_front_page_lists_every_page():
    listed = {target for target, _ in links(DOCS / "index.md")}
    assert set(PAGES) - listed == {ROOT / "README.md", DOCS / "index.md"}


def test_the_source_names_only_pages_that_exist():
    files = [*ROOT.glob("dfbm/**/*.py"), *ROOT.glob("tests/**/*.py")]
    named = {ROOT / name for file in files for name in re.findall(r"docs/[\w/-]+\.md", text(file))}
    assert named
    assert named <= set(PAGES)


def test_the_benchmarks_find_their_tables():
    code = "".join(map(text, ROOT.glob("benchmarks/*.py")))
    tables = re.findall(r'publish\(\s*"(.*?)",\s*"(\w+)"', code)
    blocks = {(page, name) for page in PAGES for name in re.findall(r"<!-- /(\w+) -->", text(page))}
    assert blocks
    assert {((DOCS / page).resolve(), name) for page, name in tables} == blocks


def test_every_figure_is_shown_and_was_drawn_by_the_code_beside_it():
    drawn = [(figure, each.code) for each in snippets() for figure in each.figures]
    assert [figure.name for figure, code in drawn if drawn_by(figure) != code] == []  # make docs
    shown = {target for page in PAGES for target, _ in links(page) if target.suffix == ".png"}
    assert shown == set(DOCS.glob("figures/*"))
    assert shown - dict(drawn).keys() == {DOCS / "figures/speed.png"}  # a benchmark draws that


def test_the_reference_has_every_public_name_and_command():
    generated = re.findall(r"<!-- docstrings: (.*?) -->", "".join(map(prose, DOCS.glob("*/*.md"))))
    public = {f"dfbm.{name}" for name in dfbm.__all__} - {"dfbm.__version__"}
    assert sorted(" ".join(generated).split()) == sorted(public)
    listed = re.findall(r"\| `dfbm (\w+)", text(DOCS / "reference/commands.md"))
    assert sorted(listed) == sorted(typer.main.get_command(app).commands)


@pytest.mark.parametrize(
    "module", [dfbm, dfbm.spectral, dfbm.derived, dfbm.plot, dfbm.processes, dfbm.functionals]
)
def test_the_markdown_names_them_without_the_docstrings(module):
    reference = "".join(map(text, DOCS.glob("reference/*.md")))
    assert set(module.__all__) <= {"__version__", *re.findall(r"`(\w+)[`(]", reference)}


def test_the_citation_is_of_this_version():
    assert yaml.safe_load(text(ROOT / "CITATION.cff"))["version"] == dfbm.__version__
