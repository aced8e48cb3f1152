"""When a kernel is compiled, how long its cached code lasts, and what the user is told."""

import os
import pickle
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest

import dfbm
from dfbm.kernels import jit
from dfbm.kernels.jit import REAL, compiled, reads
from dfbm.kernels.random import fill_normals

PROBE = """
from numba import float64

from dfbm.kernels.jit import compiled
from dfbm.kernels.simd import LN_2


@compiled(x=float64)
def scaled(x):
    return x * LN_2


@compiled(x=float64)
def shifted(x):
    return x + LN_2
"""
IMPORT = "from dfbm.kernels.probe import scaled, shifted\n"
CALL = IMPORT + "print(round(scaled(1.0), 3), round(shifted(1.0), 3))"
ORIGINAL = "0.693 1.693\n"
EDIT = (
    "from pathlib import Path; simd = Path('dfbm/kernels/simd.py')\n"
    "simd.write_text(simd.read_text().replace('LN_2 = math.log(2)', 'LN_2 = 5.0'))\n"
)


@pytest.fixture
def signatures(monkeypatch):
    """The signatures that kernels have been built for, in order."""
    built = []
    build = jit._compile

    def recording(function, signature, real):
        built.append(signature)
        return build(function, signature, real)

    monkeypatch.setattr(jit, "_compile", recording)
    return built


@pytest.fixture
def last_entry():
    @compiled(values=reads(REAL, 1))
    def last_entry(values):
        return values[-1]

    return last_entry


def test_each_dtype_is_compiled_on_its_first_use_and_no_layout_is(signatures, last_entry):
    assert signatures == []
    read_only = np.arange(6.0)
    read_only.flags.writeable = False
    for values in np.arange(6.0), read_only, np.arange(6.0)[1::2]:
        assert last_entry(values) == 5
    assert [array.dtype for (array,) in signatures] == [numba.float64]
    assert last_entry(values=np.arange(6, dtype=np.float32)) == 5
    assert [array.dtype for (array,) in signatures] == [numba.float64, numba.float32]


@pytest.mark.parametrize("values", [np.arange(6), np.ones((2, 3))])
def test_an_undeclared_type_is_refused(last_entry, values):
    with pytest.raises(TypeError, match="No matching definition"):
        last_entry(values)


def test_threads_that_call_at_once_compile_once(signatures, last_entry):
    barrier = threading.Barrier(4)

    def call(size):
        barrier.wait()
        return last_entry(np.arange(float(size)))

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(call, [1, 2, 3, 4])) == [0, 1, 2, 3]
    assert len(signatures) == 1


def test_a_kernel_is_pickled_by_name():
    assert pickle.loads(pickle.dumps(fill_normals)) is fill_normals


@pytest.mark.parametrize(("terminal", "start"), [(True, "\rnotice   "), (False, "notice\n")])
def test_the_notice_overwrites_a_progress_bar_only_on_a_terminal(
    monkeypatch, capsys, terminal, start
):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    jit._print_notice("notice")
    assert capsys.readouterr().err.startswith(start)


@pytest.fixture
def python(tmp_path):
    """Run code in a new copy of the package that has two tiny kernels; return (stdout, stderr)."""
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(dfbm.__file__).parent, tmp_path / "dfbm", ignore=ignored)
    (tmp_path / "dfbm/kernels/probe.py").write_text(PROBE)
    inherited = {
        name: value for name, value in os.environ.items() if not name.startswith(("NUMBA", "DFBM"))
    }

    def run(code, **variables):
        command = [sys.executable, "-W", "error::UserWarning", "-c", code]
        environment = inherited | {"PYTHONPATH": str(tmp_path)} | variables
        result = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert result.returncode == 0, result.stderr
        return result.stdout, result.stderr

    return run


def cached_code(folder):
    return {file.name: file.stat().st_mtime_ns for file in folder.rglob("*.nbc")}


@pytest.mark.slow
def test_cached_code_lasts_until_a_file_that_it_imports_changes(python, tmp_path):
    output, notice = python(CALL)
    assert output == ORIGINAL
    assert notice.startswith("dfbm: compiling")
    assert notice.count("\n") == 1
    before = cached_code(tmp_path)
    assert len(before) == 2

    assert python(CALL) == (ORIGINAL, "")
    assert cached_code(tmp_path) == before

    python(EDIT)
    assert python(CALL) == ("5.0 6.0\n", notice)
    after = cached_code(tmp_path)
    assert len(after) == 2
    assert not after.keys() & before.keys()


@pytest.mark.slow
def test_nothing_is_cached_if_the_source_changes_under_a_process(python, tmp_path):
    code = "import dfbm.kernels.jit\n" + EDIT + CALL
    assert python(code, DFBM_COMPILE_NOTICE="0") == ("5.0 6.0\n", "")
    assert not cached_code(tmp_path)


@pytest.mark.slow
def test_the_notice_says_when_there_is_no_cache_folder(python, tmp_path):
    # A file stands where each folder would be, which stops even root.
    blocked = tmp_path / "dfbm/kernels/__pycache__"
    blocked.touch()
    output, notice = python(CALL, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))
    assert output == ORIGINAL
    assert "set NUMBA_CACHE_DIR" in notice
    assert notice.count("\n") == 1


@pytest.mark.slow
def test_only_one_of_several_workers_prints_the_notice(python):
    # With saving turned off, each of them has to compile.
    code = IMPORT + (
        "import multiprocessing, numba.core.caching as caching\n"
        "caching.Cache.save_overload = lambda *_: None\n"
        "for _ in range(3):\n"
        "    worker = multiprocessing.get_context('fork').Process(target=scaled, args=[1.0])\n"
        "    worker.start(); worker.join(); print(worker.exitcode)"
    )
    output, notice = python(code)
    assert output == "0\n0\n0\n"
    assert notice.count("dfbm: compiling") == 1
