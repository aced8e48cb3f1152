"""The `dfbm` command: its subcommands, and how errors, warnings and signals reach the user.

Each subcommand imports what it needs when it runs, so that `--help` is quick. The docstrings of
the subcommands are their help texts.
"""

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
from dfbm.cli.fit_flags import FitCommand
from dfbm.version import __version__

_EXIT_BAD_INPUT = 2
_EXIT_INTERRUPTED = 130  # 128 + SIGINT, which typer also returns after Ctrl-C
_ASCII = {"×": "x", "±": "+/-", "−": "-", "–": "-", "—": "-", "≤": "<=", "≥": ">=", "½": "1/2"}
_VERSION_OPTION = typer.Option("--version", help="Print the version.")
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

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for _command in _COMMANDS:
    app.command(cls=FitCommand if _command is fit.fit else None)(_command)


@app.callback(invoke_without_command=True)
def _root(context: typer.Context, version: Annotated[bool, _VERSION_OPTION] = False) -> None:
    """Sample fractional Brownian motion, store it, verify it, and fit it to data.

    Exit status: 0 fine; 1 verification failed; 2 bad input or an unusable store; 3 cannot judge.
    """
    if version or context.invoked_subcommand is None:
        print(__version__ if version else context.get_help())
        raise typer.Exit


def main() -> None:
    """Run the command in `sys.argv` and exit. An error or a warning is printed as one line."""
    _fall_back_to_ascii()
    warnings.formatwarning = _format_warning
    _interrupt_on_signals()
    try:
        status = app(_arguments(), prog_name="dfbm", standalone_mode=False)
    except (KeyboardInterrupt, typer.Abort):
        status = _EXIT_INTERRUPTED
    except export.InterruptedExportError as error:
        _exit_with(f"interrupted. {error}", _EXIT_INTERRUPTED)
    except Exception as error:
        if os.environ.get("DFBM_TRACEBACK"):
            raise
        from dfbm.model.formatting import ErrorWithTable

        if isinstance(error, ErrorWithTable):
            print("dfbm:", error, file=sys.stderr)
            sys.exit(_EXIT_BAD_INPUT)
        _exit_with(_error_message(error), _EXIT_BAD_INPUT)
    if status == _EXIT_INTERRUPTED:
        message = "interrupted. What is written is kept: run the same command again to resume"
        _exit_with(message, _EXIT_INTERRUPTED)
    sys.exit(status or 0)


def _arguments() -> list[str]:
    """Return the command's arguments, with a leading ~ expanded on Windows, whose shells do not.

    Left to itself, typer would also expand patterns there, quoted or not. `run[1] --overwrite`
    would then replace the store `run1`.
    """
    if os.name == "nt":
        return [os.path.expanduser(argument) for argument in sys.argv[1:]]
    return sys.argv[1:]


def _interrupt_on_signals() -> None:
    """Make every signal that asks the program to stop raise KeyboardInterrupt."""
    # A shell starts background jobs with Ctrl-C ignored, and a batch system sends SIGTERM.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    if hasattr(signal, "SIGBREAK"):  # Ctrl-Break, on Windows
        signal.signal(signal.SIGBREAK, signal.default_int_handler)


def _error_message(error: Exception) -> str:
    """Return what the user is told of an exception. An unexpected one is named by its type."""
    if hasattr(error, "format_message"):  # a fault in the command line itself
        return str(error.format_message())
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    if isinstance(error, ValueError | TypeError | OSError | RuntimeError) and str(error):
        return str(error)
    return f"{type(error).__name__}: {error}"


def _exit_with(message: str, status: int) -> NoReturn:
    print("dfbm:", _one_line(message), file=sys.stderr)
    sys.exit(status)


def _format_warning(message: Warning | str, *_: object, **__: object) -> str:
    return f"warning: {_one_line(str(message))}\n"


def _one_line(message: str) -> str:
    """Return the message on one line, with its control characters escaped.

    A message may quote a file, whose control characters a terminal would obey.
    """
    from dfbm.model.formatting import printable

    return printable(" ".join(message.split()))


def _fall_back_to_ascii() -> None:
    """Make standard output and error spell in ASCII the characters that their encoding lacks."""
    codecs.register_error("dfbm", _replace_unencodable)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="dfbm")


def _replace_unencodable(error: UnicodeError) -> tuple[str, int]:
    """Handle a codec's error: return the replacement text, and the position at which to go on."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    unencodable = error.object[error.start : error.end]
    return "".join(map(_to_ascii, unencodable)), error.end


def _to_ascii(character: str) -> str:
    spelling = _ASCII.get(character) or unicodedata.normalize("NFKC", character)
    return spelling.encode("ascii", "backslashreplace").decode()
