"""The `dfbm` command. Each command imports what it needs when it runs, so `--help` is quick."""

import codecs
import io
import os
import signal
import sys
import unicodedata
import warnings
from typing import Annotated, NoReturn

import typer

from dfbm.cli import errors, export, fit, plot, sample, stores, verify
from dfbm.version import __version__

# Print in whatever encoding the terminal has.


_PLAIN = {"×": "x", "±": "+/-", "−": "-", "–": "-", "—": "-", "≤": "<=", "≥": ">=", "½": "1/2"}


def _spelled(character: str) -> str:
    plain = _PLAIN.get(character) or unicodedata.normalize("NFKC", character)
    return plain.encode("ascii", "backslashreplace").decode()


def _respell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelled, error.object[error.start : error.end])), error.end


def never_fail_to_encode() -> None:
    """Make both streams spell out the characters that their encoding lacks."""
    codecs.register_error("dfbm", _respell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="dfbm")


app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
_VERSION = typer.Option("--version", help="Print the version.")
_COMMANDS = (
    sample.sample,
    export.export,
    verify.verify,
    fit.fit,
    stores.info,
    stores.repair,
    plot.plot,
    errors.errors,
)
for _command in _COMMANDS:
    app.command()(_command)


@app.callback(invoke_without_command=True)
def _start(context: typer.Context, version: Annotated[bool, _VERSION] = False) -> None:
    """Sample fractional Brownian motion, store it, verify it, and fit it to data.

    Exit status: 0 fine; 1 verification failed; 2 bad input or an unusable store; 3 cannot judge.
    """
    if version or context.invoked_subcommand is None:
        print(__version__ if version else context.get_help())
        raise typer.Exit


def _one_line(message: str) -> str:
    """A message may quote a file, whose control characters a terminal would obey."""
    from dfbm.model.formatting import printable

    return printable(" ".join(message.split()))


def _stop(message: str, status: int) -> NoReturn:
    print("dfbm:", _one_line(message), file=sys.stderr)
    sys.exit(status)


def _message(error: Exception) -> str:
    if hasattr(error, "format_message"):  # a fault in the command line itself
        return str(error.format_message())
    if isinstance(error, OSError) and error.strerror:
        return error.strerror + (f": {error.filename}" if error.filename else "")
    expected = isinstance(error, ValueError | TypeError | OSError | RuntimeError) and str(error)
    return str(error) if expected else f"{type(error).__name__}: {error}"


def _warning(message: Warning | str, *_: object, **__: object) -> str:
    return f"warning: {_one_line(str(message))}\n"


def _arguments() -> list[str]:
    """The command's arguments. A leading ~ is expanded on Windows, whose shells leave it as it is.

    Left to itself, typer would also expand patterns there, quoted or not. `run[1] --overwrite`
    would then replace the store `run1`.
    """
    if os.name == "nt":
        return [os.path.expanduser(argument) for argument in sys.argv[1:]]
    return sys.argv[1:]


def main() -> None:
    never_fail_to_encode()
    warnings.formatwarning = _warning
    # A shell starts background jobs with Ctrl-C ignored, and a batch system sends SIGTERM.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    if hasattr(signal, "SIGBREAK"):  # Ctrl-Break, on Windows
        signal.signal(signal.SIGBREAK, signal.default_int_handler)
    try:
        status = app(_arguments(), prog_name="dfbm", standalone_mode=False)
    except (KeyboardInterrupt, typer.Abort):
        status = 130
    except export.InterruptedExportError as error:
        _stop(f"interrupted. {error}", 130)
    except Exception as error:
        if os.environ.get("DFBM_TRACEBACK"):
            raise
        _stop(_message(error), 2)
    if status == 130:
        _stop("interrupted. What is written is kept: run the same command again to resume", 130)
    sys.exit(status or 0)
