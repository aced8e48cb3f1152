"""The command as on macOS and Windows, imitated on Linux."""

import _thread
import errno
import os
import signal
import subprocess
import sys
import threading
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
import typer.core

import dfbm
import dfbm.cli
from dfbm.compute.pools import ThreadPool

SMALL = "--hurst 0.3 --samples 5 --steps 4"
WINDOWS_OS = SimpleNamespace(**vars(os) | {"name": "nt"})
WITHOUT_POSIX = """
import os, signal, sys, tempfile, warnings
import dask.array, distributed, numba, pandas, psutil, xarray, zarr
for module in ("resource", "fcntl", "pwd", "grp", "termios"):
    sys.modules[module] = None
for name in (
    "O_TMPFILE", "O_DIRECTORY", "O_NOFOLLOW", "O_CLOEXEC", "fork", "getuid", "killpg", "pread",
    "pwrite", "posix_fallocate", "posix_fadvise", "fdatasync", "sched_getaffinity", "sysconf",
):
    delattr(os, name)
tempfile._O_TMPFILE_WORKS = False
for name in ("SIGKILL", "SIGPIPE", "SIGHUP", "SIGALRM", "pthread_sigmask"):
    delattr(signal, name)
warnings.filterwarnings("error", category=EncodingWarning, module="dfbm")
from dfbm.cli import main
for line in sys.argv[1:]:
    sys.argv = ["dfbm", *line.split()]
    try:
        main()
    except SystemExit as stop:
        assert stop.code == 0, line
"""


def test_a_name_is_never_taken_for_a_pattern(command, monkeypatch):
    """On Windows, typer by default expands patterns in the arguments, whatever their quotes."""
    command(f"sample run1 {SMALL} --seed 1")
    monkeypatch.setattr(typer.core, "os", WINDOWS_OS)
    monkeypatch.setattr(dfbm.cli, "os", WINDOWS_OS)
    assert command(f"sample run[0-9] {SMALL} --seed 2 --overwrite")[0] == 0
    assert dfbm.open_zarr("run1").attrs["seed"] == "1"
    assert dfbm.open_zarr("run[0-9]").attrs["seed"] == "2"


def test_the_home_folder_is_expanded_as_a_shell_would(command, monkeypatch, tmp_path):
    np.save(tmp_path / "v.npy", np.zeros((5, 2)))
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(dfbm.cli, "os", WINDOWS_OS)
    assert command(f"sample a {SMALL} --order 2 --noise ~/v.npy --dry-run")[0] == 0


def test_ctrl_break_stops_a_run_as_ctrl_c_does(command, monkeypatch):
    handlers = {}
    monkeypatch.setattr(signal, "SIGBREAK", 21, raising=False)
    monkeypatch.setattr(signal, "signal", handlers.__setitem__)
    command("--version")
    assert handlers[21] is signal.default_int_handler


def test_an_interrupt_need_not_wait_for_a_task():
    """On Windows a signal does not end a wait for a lock. Nor does `interrupt_main` on Linux."""
    release = threading.Event()
    ended = []
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with closing(ThreadPool()) as pool:
        pool.start(0, (lambda: ended.append(release.wait(5)),))
        threading.Timer(0.05, _thread.interrupt_main).start()
        with pytest.raises(KeyboardInterrupt):
            pool.finished()
        release.set()
    signal.signal(signal.SIGINT, before)
    assert ended == [True]


@pytest.mark.slow
def test_the_commands_need_no_posix_function_and_no_default_encoding(tmp_path):
    lines = [
        "sample a.zarr --hurst 0.3 --samples 200 --steps 64 --seed 1",
        "sample a.zarr --hurst 0.3 --samples 200 --steps 64 --seed 2 --overwrite",
        "repair a.zarr",
        "export a.zarr a.csv",
        "export a.zarr a.nc",
        "verify a.nc",
        "fit a.csv",
        "plot a.csv a.png",
    ]
    strict = ["-X", "warn_default_encoding", "-W", "ignore::EncodingWarning"]
    result = subprocess.run(
        [sys.executable, *strict, "-c", WITHOUT_POSIX, *lines],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stderr


def test_a_figure_is_replaced_where_files_have_no_permissions(command, monkeypatch, tmp_path):
    def refuse(*arguments, **options):
        raise OSError(errno.ENOTSUP, "Operation not supported")

    command(f"sample a {SMALL}")
    (tmp_path / "a.png").write_bytes(b"old")
    monkeypatch.setattr(os, "chmod", refuse)
    assert command("plot a a.png")[0] == 0
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
