"""Every snippet runs when it is pasted alone, and prints what the manual says."""

import doctest
import os
import re
import subprocess
import sys
from contextlib import closing
from decimal import Decimal

import pytest

import dfbm
from docs._tools.snippets import PAGES, Snippet, snippets
from tests.docs.forking import ForkingRunner

NUMBER = re.compile(r"(-?\d+\.\d+(?:e-?\d+)?)")


def same(shown, printed):
    """Another machine may round a last digit otherwise, or end a search a little elsewhere."""
    ours, theirs = (NUMBER.split(" ".join(line.split())) for line in (shown, printed))
    return ours[::2] == theirs[::2] and all(
        abs(a - b) <= max(Decimal(10) ** a.as_tuple().exponent, abs(a) / 10_000, Decimal("1e-6"))
        for a, b in zip(map(Decimal, ours[1::2]), map(Decimal, theirs[1::2]), strict=True)
    )


def missing(shown, printed):
    lines = printed.splitlines()
    return [line for line in shown.splitlines() if not any(same(line, other) for other in lines)]


def test_output_that_differs_is_noticed():
    assert missing("H  0.203 of 12", "progress\nH 0.204 of 12") == []
    for printed in ["H 0.205 of 12", "H -0.203 of 12", "H 0.203 of 13", "z 0.203 of 12", ""]:
        assert missing("H  0.203 of 12", printed)


def test_a_snippet_that_leans_on_another_fails(tmp_path):
    with pytest.raises(RuntimeError, match="NameError"):
        Snippet("here", "python", "dfbm.sample(0.3, 1)", "", ()).run(tmp_path)
    with pytest.raises(RuntimeError, match=r"run\.zarr"):
        Snippet("here", "sh", "cat run.zarr\ntrue", "", ()).run(tmp_path)


def test_no_code_escapes_under_another_label():
    fences = [re.findall(r"(?m)^ *```.*", page.read_text(encoding="utf-8")) for page in PAGES]
    opening = [fence for page in fences for fence in page[::2]]
    assert set(opening) == {"```python", "```sh", "```console", "```text"}
    assert opening.count("```python") + opening.count("```sh") == len(snippets())


def check(snippet, printed, folder):
    assert missing(snippet.output, printed) == [], printed
    assert ": UserWarning:" not in printed
    assert all((folder / figure.name).exists() for figure in snippet.figures)


def can_be_forked(snippet):
    return (
        snippet.language == "python" and "distributed" not in snippet.code and hasattr(os, "fork")
    )


@pytest.fixture(scope="module")
def forking():
    with closing(ForkingRunner()) as runner:
        yield runner


@pytest.mark.slow
def test_a_fork_keeps_no_name_of_an_earlier_snippet(forking, tmp_path):
    assert (
        forking.run(Snippet("here", "python", "import dfbm; print(1)", "", ()), tmp_path) == "1\n"
    )
    with pytest.raises(RuntimeError, match="NameError"):
        forking.run(Snippet("here", "python", "dfbm.sample(0.3, 1)", "", ()), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "snippet", list(filter(can_be_forked, snippets())), ids=lambda snippet: snippet.place
)
def test_it_runs_in_a_fork(snippet, forking, tmp_path):
    check(snippet, forking.run(snippet, tmp_path), tmp_path)


@pytest.mark.parametrize(
    "snippet",
    [
        pytest.param(
            snippet,
            id=snippet.place,
            marks=pytest.mark.calibration if can_be_forked(snippet) else pytest.mark.slow,
        )
        for snippet in snippets()
    ],
)
def test_it_runs_alone(snippet, tmp_path):
    check(snippet, snippet.run(tmp_path), tmp_path)


def docstring_examples():
    modules = [dfbm, dfbm.spectral, dfbm.derived, dfbm.plot, dfbm.processes, dfbm.functionals]
    for module in modules:
        for name in module.__all__:
            if callable(thing := getattr(module, name)):
                found = doctest.DocTestFinder().find(thing, f"{module.__name__}.{name}")
                yield from (test for test in found if test.examples)


@pytest.mark.slow
def test_the_examples_in_the_docstrings_run_alone(tmp_path):
    """As doctests they see the names of their modules, which a reader does not have."""
    codes = ["".join(each.source for each in test.examples) for test in docstring_examples()]
    assert len(codes) > 30
    script = f"for code in {codes!r}: exec(code, {{'__name__': '__main__'}})"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
