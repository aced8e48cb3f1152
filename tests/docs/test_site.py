"""The built site, opened from its folder in a real browser that has no network."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from docs._tools.snippets import PAGES, ROOT

pytestmark = pytest.mark.slow

FAULTS = """() => ({
    images: [...document.images].filter(image => !image.naturalWidth).map(image => image.src),
    formulas: [...document.querySelectorAll(".math")]
        .filter(math => !math.querySelector("svg")
            || math.querySelector("[data-mjx-error], [fill=red]"))
        .map(math => math.textContent),
    overflow: document.documentElement.scrollWidth > innerWidth,
})"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A new build, unless DFBM_SITE names one that has just been made."""
    if built := os.environ.get("DFBM_SITE"):
        return Path(built).resolve()
    pytest.importorskip("sphinx")
    folder = tmp_path_factory.mktemp("manual") / "site"
    command = [sys.executable, "-m", "sphinx", "-qW", "-c", "docs", ".", folder]
    subprocess.run(command, cwd=ROOT, check=True)
    return folder


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium")
    with api.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@pytest.fixture
def tab(browser):
    """A test fails if a page asks for anything that is not in the folder, or a script fails."""
    page, faults = browser.new_page(offline=True), []
    page.on("requestfailed", lambda request: faults.append(request.url))
    page.on("pageerror", faults.append)
    yield page
    page.close()
    assert faults == []


def visit(tab, file):
    tab.goto(file.as_uri())
    tab.evaluate("async () => { await window.MathJax?.startup?.promise }")


@pytest.mark.parametrize("every", [False, pytest.param(True, marks=pytest.mark.calibration)])
def test_pages_show_their_figures_and_formulas(site, tab, every):
    sources = [*PAGES[1:], *sorted(ROOT.glob("notebooks/*.ipynb"))]
    if not every:  # the pages with the most formulas and figures, and a notebook
        kept = {"method", "spectral", "algorithms", "gallery", "api", "index", "2-the-paper"}
        sources = [source for source in sources if source.stem in kept]
    formulas = 0
    for source in sources:
        visit(tab, site / source.relative_to(ROOT).with_suffix(".html"))
        assert tab.evaluate(FAULTS) == {"images": [], "formulas": [], "overflow": False}, source
        formulas += tab.locator(".math svg").count()
    assert formulas > (100 if every else 50)


@pytest.mark.parametrize(
    ("words", "page"),
    [
        ("Bergomi", "how-to/rough-bergomi.html"),
        ("estimate_hurst", "reference/api.html#dfbm.estimate_hurst"),
        ("exposure", "how-to/particle-tracks.html"),
    ],
)
def test_search_finds_it(site, tab, words, page):
    tab.goto((site / "index.html").as_uri(), wait_until="commit")
    tab.wait_for_url("**/docs/index.html")
    tab.get_by_placeholder("Search").fill(words)
    tab.keyboard.press("Enter")
    found = tab.locator(f"#search-results a[href*='{page}']").first
    assert found.inner_text(timeout=10_000)


def test_the_reference_has_the_docstrings_and_the_help(site, tab):
    visit(tab, site / "docs/reference/api.html")
    assert "Replace a dfbm store that is there" in tab.inner_text("article")
    for name in ("Ensemble.route", "Ensemble.to_numpy", "Fit.predict", "Process.covariance"):
        assert tab.locator(f"[id='dfbm.{name}']").count() == 1
    visit(tab, site / "docs/reference/commands.html")
    assert "For each local worker, such as 2GB." in tab.inner_text("#dfbm-sample")
