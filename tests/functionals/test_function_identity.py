"""Two functions have one identity exactly if they are the same function."""

import json
import os
import pickle
import runpy
import subprocess
import sys
from dataclasses import replace

import cloudpickle
import numpy as np
import pytest

from dfbm.functionals.identity import Identity, Inspection
from dfbm.functionals.libraries import UnidentifiableError

HEAD = """
import argparse, collections, dataclasses, enum, functools, logging, math, re, threading
import numpy as np
"""
# Each defines f. With 30 and with 40 in the place of @@, f is 0 on any input that it is given here.
PLACES = {
    "constant": "def f(x): return x > @@",
    "lambda": "g, f = lambda x: x < 1, lambda x: x > @@",
    "global": "L = @@\ndef f(x): return x > L",
    "closure": "def make(L): return lambda x: x > L\nf = make(@@)",
    "default": "def f(x, L=@@): return x > L",
    "keyword": "def f(x, *, L=@@): return x > L",
    "nested": "L = @@\ndef f(x): return [(lambda: v > L)() for v in [x]][0]",
    "set": "def f(x): return x in {'a', 'b', 'c', @@}",
    "global set": "S = {'a', 'b', ('c', 1), @@}\ndef f(x): return x in S",
    "array": "A = np.full(5000, 50.0); A[2500] = @@\ndef f(x): return x > A.min()",
    "dictionary": "D = {'a': [1, {0.3: @@}]}\ndef f(x): return x > min(D.get('a')[1].values())",
    "helper": "L = @@\ndef g(x): return x > L\ndef f(x): return g(x)",
    "recursion": "def g(x, n): return f(x, n - 1) if n else x > @@\ndef f(x, n=1): return g(x, n)",
    "cycle": "C = [@@]; C.append(C)\ndef f(x): return x > C[len(C) - 2]",
    "partial": "f = functools.partial(lambda x, L: x > L, L=@@)",
    "library partial": "f = functools.partial(np.less, @@)",
    "attribute": "def f(x): return x > f.L\nf.L = @@",
    "options": "O = argparse.Namespace(L=@@)\ndef f(x): return x > O.L",
    "object": "class A:\n def __call__(s, x): return x > s.L\nf = A(); f.L = @@",
    "slots": "class A:\n __slots__ = ['L']\n def g(s, x): return x > s.L\n"
    "a = A(); a.L = @@; f = a.g",
    "base": "class A:\n L = @@\nclass B(A):\n def __call__(s, x): return x > s.L\nf = B()",
    "property": "class A:\n L = property(lambda s: @@)\n def g(s, x): return x > s.L\nf = A().g",
    "dataclass": "@dataclasses.dataclass(frozen=True)\nclass A:\n L: float = @@\n"
    "def f(x): return x > A().L",
    "factory": "@dataclasses.dataclass\nclass A:\n"
    " L: list = dataclasses.field(default_factory=lambda: [@@])\ndef f(x): return x > A().L[0]",
    "namedtuple": "P = collections.namedtuple('P', 'L')(@@)\ndef f(x): return x > max(P)",
    "enum": "class E(enum.Enum):\n L = @@\ndef f(x): return x > next(iter(E)).value",
    "decorator": "def twice(g): return functools.wraps(g)(lambda x: 2 * g(x))\n"
    "@twice\ndef f(x): return x > @@",
    "lru_cache": "@functools.lru_cache\ndef g(n): return @@\ndef f(x): return x > g(x)",
    "vectorize": "f = np.vectorize(lambda x: x > @@, otypes=[bool])",
    "pattern": "R = re.compile('@@')\ndef f(x): return bool(R.match(str(x)))",
    "log and lock": "G = logging.getLogger('a'); K = threading.Lock()\n"
    "def f(x):\n with K: G.debug('x')\n return x > @@",
    "counter": "n = 0\ndef f(x):\n global n\n n += 1\n return x > @@",
    "state": "S = {'n': 0, 'L': @@}\ndef f(x):\n S['n'] += 1\n return x > S['L']",
    "beside a log": "f = functools.partial(lambda log, L, x: log.append(x) or x > L, [], @@)",
    "beside a count": "S = [0, @@]\ndef f(x):\n S[0] += 1\n _, L = S\n return x > L",
    "history": "class A:\n def __call__(s, x):\n  s.seen.append(x)\n  return x > s.L\n"
    "f = A(); f.seen = []; f.L = @@",
    "cache": "C = {}; L = @@\ndef f(x):\n if x not in C: C[x] = L\n return x > C[x]",
    "filled cache": "C = {0: @@}\ndef f(x):\n if x not in C: C[x] = 50\n return x > C[x]",
    "own cache": "class A:\n def __call__(s, x):\n  if x not in s.c: s.c[x] = s.L\n"
    "  return x > s.c[x]\nf = A(); f.c = {}; f.L = @@",
    "keys": "class A:\n def add(s, k):\n  if k not in s.d: s.d[k] = 0\n"
    " def __call__(s, x): return x > max(s.d)\nf = A(); f.d = {}; f.add(@@)",
    "setter": "class A:\n def set(s, k, v): s.d[k] = v\n"
    " def __call__(s, x): return s.d.get(x, 0)\nf = A(); f.d = {}; f.set(@@, 1)",
    "keys of a tally": "C = {@@: 0}\ndef f(x):\n for k in C: C[k] = C.get(k)\n return x > k",
    "cache by get": "C = {}\ndef f(x):\n if C.get(x) is None: C[x] = @@\n return x > C[x]",
    "wrapped call": "class A:\n __call__ = staticmethod(functools.partial(np.less, @@))\nf = A()",
    "array subclass": "class A(np.ndarray): pass\na = np.zeros(1).view(A); a.L = @@\n"
    "def f(x): return x > a.L",
    "xarray": "import xarray as xr\nA = xr.DataArray([1], {'k': [@@]})\n"
    "def f(x): return x > (A * A.k).max()",
    "pandas": "import pandas as pd\nT = pd.DataFrame({'a': ['u'], 'L': [@@]})\n"
    "def f(x): return x > T['L'].max()",
    "scipy": "from scipy.stats import norm\nN = norm(@@)\ndef f(x): return x > N.ppf(norm.cdf(0))",
    "numba": "import numba\nL = @@\n@numba.njit\ndef g(x): return x > L\n"
    "def f(x): return x > 50 and g(x)",
}
NOT_PICKLED = {"log and lock", "lru_cache", "vectorize", "array subclass"}


def define(source, file=None):
    """Return the function f of this source, which is in a file only if one is named."""
    if file:
        file.write_text(HEAD + source + "\n")
    names = {"__name__": "__main__"}
    exec(compile(HEAD + source, str(file or "<string>"), "exec"), names)
    return names["f"]


def inspect(function):
    function(0)
    return Inspection.after_trial(function, lambda: function(1))


def record(function):
    return Identity.parse(str(inspect(function).identity()))


def differences(first, second):
    return inspect(second).differences(record(first))


@pytest.mark.parametrize("place", PLACES)
def test_a_threshold_counts_wherever_it_is_and_nothing_else_does(place, tmp_path):
    source = PLACES[place].replace("@@", "30")
    function = define(source)
    recorded = record(function)
    other = define(PLACES[place].replace("@@", "40"))
    assert not any(f(x) for f in (function, other) for x in range(9))
    assert inspect(other).differences(recorded)

    moved = define("\n\n# a comment\n" + source, tmp_path / "moved.py")
    assert inspect(moved).differences(recorded) == []
    assert inspect(function).differences(recorded) == []  # after it has run
    if place not in NOT_PICKLED:
        assert inspect(pickle.loads(cloudpickle.dumps(moved))).differences(recorded) == []


@pytest.mark.slow
def test_an_identity_is_the_same_in_a_process_with_other_hashes():
    code = (
        "import json, tests.functionals.test_function_identity as t\n"
        "print(json.dumps({place: t.record(t.define(source.replace('@@', '30'))).digest\n"
        "    for place, source in reversed(t.PLACES.items())}))"
    )
    environment = os.environ | {"PYTHONHASHSEED": "12345"}
    theirs = json.loads(subprocess.check_output([sys.executable, "-c", code], env=environment))
    ours = {place: record(define(s.replace("@@", "30"))).digest for place, s in PLACES.items()}
    assert theirs == ours


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("def f(x): return x > 30", "def f(x): return x >= 30"),
        ("def f(x): return np.floor(x)", "def f(x): return np.ceil(x)"),
        ("g = np.floor\ndef f(x): return g(x)", "g = np.ceil\ndef f(x): return g(x)"),
        ("g = math.floor\nf = lambda x: g(x)", "g = math.ceil\nf = lambda x: g(x)"),
        ("L = 30.0\nf = lambda x: x > L", "L = np.nextafter(30, 31)\nf = lambda x: x > L"),
        ("a, b = 1, 2\nf = lambda x: a - b", "a, b = 2, 1\nf = lambda x: a - b"),
        ("D = {}\nf = lambda x: D.get(x + 5, 0)", "D = {9: 1}\nf = lambda x: D.get(x + 5, 0)"),
        (
            "D = dict(a=1, b=2)\nf = lambda x: [*D.values()]",
            "D = dict(b=2, a=1)\nf = lambda x: [*D.values()]",
        ),
    ],
)
def test_other_small_changes_count(first, second):
    assert differences(define(first), define(second))


def test_a_function_depends_only_on_the_options_that_it_reads():
    source = (
        "O = argparse.Namespace(level=3, samples=@@); D = {'level': 3, 'samples': @@}\n"
        "def f(x): return x > O.level + D['level']"
    )
    assert differences(define(source.replace("@@", "10")), define(source.replace("@@", "20"))) == []


def test_docstrings_annotations_layout_and_the_cell_of_an_import_do_not_count():
    script = define("def f(x):\n return np.maximum(x, 3)")
    cell = {"np": np}
    source = 'def renamed(x: int) -> int:\n "Doc."\n return np.maximum(\n  x,\n  3,\n )'
    exec(source, cell)
    assert differences(script, cell["renamed"]) == []


@pytest.mark.parametrize(
    "source",
    [
        "import own_settings\ndef f(x): return x > own_settings.LEVEL",
        "import own_settings\ndef f(x): return own_settings.exceeds(x)",
        "import own_settings\ndef f(x): return x > getattr(own_settings, 'LEV' + 'EL')",
        "def f(x):\n from own_settings import LEVEL\n return x > LEVEL",
    ],
)
def test_a_users_module_is_opened(source, tmp_path, monkeypatch):
    (tmp_path / "own_settings.py").write_text("LEVEL = 30\ndef exceeds(x): return x > LEVEL\n")
    monkeypatch.syspath_prepend(tmp_path)
    try:
        function = define(source)
        recorded = record(function)
        sys.modules["own_settings"].LEVEL = 40
        assert inspect(function).differences(recorded)[0].endswith("LEVEL 30, not 40")
    finally:
        del sys.modules["own_settings"]


def test_the_mapped_function_is_opened_even_if_it_is_installed(tmp_path):
    folder = tmp_path / "site-packages"
    folder.mkdir()
    functions = []
    for level in (30, 40):
        (folder / "payoffs.py").write_text(f"def f(x): return x > {level}")
        functions.append(runpy.run_path(folder / "payoffs.py", run_name="payoffs")["f"])
    assert differences(*functions) == ["the code of f differs"]


@pytest.mark.parametrize("place", ["global", "lambda", "helper", "dataclass", "enum", "nested"])
def test_another_python_compares_the_source(place, tmp_path):
    source = PLACES[place].replace("@@", "30")
    recorded = record(define(source, tmp_path / "first.py"))
    recorded = replace(recorded, python="cpython 3.99", digest="of other instructions")
    assert inspect(define("# moved\n" + source, tmp_path / "same.py")).differences(recorded) == []
    assert inspect(define(source.replace("30", "40"), tmp_path / "other.py")).differences(recorded)
    (difference,) = inspect(define(source)).differences(recorded)
    assert difference.endswith("use cpython 3.99")


def test_a_file_that_was_edited_after_its_import_is_not_taken_for_the_code(tmp_path):
    loaded = define("def f(x): return x > 30", tmp_path / "a.py")
    edited = define("def f(x): return x > 400", tmp_path / "a.py")
    assert differences(loaded, edited) == ["the code of f differs"]


def test_a_record_holds_no_code_and_no_text():
    function = define("KEY = 'hunter2'\ndef f(x): return np.cbrt(x) > len(KEY)")
    text = str(record(function))
    assert "hunter2" not in text
    assert "cbrt" not in text


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("G = (n for n in range(9))\ndef f(x): return next(G)", "G holds a generator.*inside"),
        ("R = np.random.default_rng(1)\ndef f(x): return R.random()", "random numbers from R"),
        ("f = np.frompyfunc(lambda x: x > 30, 1, 1)", "holds a ufunc"),
        ("L = 3\ndef f(x): return eval('x > L')", "f calls eval"),
        ("L = 3\ndef f(x): return globals()['L']", "f calls globals"),
        (
            "import numba\nL = 3\n@numba.njit\ndef f(x): return x > L\nf(0)\nL = 4",
            "Numba compiled f when L was 3",
        ),
    ],
)
def test_what_cannot_be_identified_is_refused(source, cause):
    with pytest.raises(UnidentifiableError, match=cause):
        inspect(define(source))
