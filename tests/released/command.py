"""Run the `dfbm` command in this process, which is many times quicker than starting another."""

import contextlib
import signal
import sys
import tempfile
import warnings
from unittest import mock

from tests.released import private


def run(line):
    """The exit status and the standard output. Whatever the command sets up is undone."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    with (
        tempfile.TemporaryFile("w+", encoding="utf-8") as output,
        tempfile.TemporaryFile("w+", encoding="utf-8") as errors,
        contextlib.redirect_stdout(output),
        contextlib.redirect_stderr(errors),
        mock.patch.object(sys, "argv", ["dfbm", *line.split()]),
        mock.patch.object(sys, "path", list(sys.path)),
        mock.patch.object(warnings, "formatwarning", warnings.formatwarning),
    ):
        try:
            private.main()
        except SystemExit as stop:
            status = stop.code
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
        output.seek(0)
        return status, output.read()


def keys(value, path=""):
    """Each key of some JSON with the kind of its value; those of all items of a list together."""
    if isinstance(value, dict):
        return {found for key, item in value.items() for found in keys(item, f"{path}.{key}")}
    if isinstance(value, list):
        return {f"{path}[]"}.union(*(keys(item, f"{path}[]") for item in value))
    kind = "number" if type(value) in (int, float) else type(value).__name__
    return {f"{path}: {kind}"}
