"""The flags of `dfbm fit`: their other spellings, their conflicts, and advice in their words."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from typer.core import TyperCommand

# A flag followed by the word that Python's keyword takes, and the flag that this stands for.
_WITH_WORD = {("--each", "track"): "--each-track", ("--drift", "shared"): "--shared-drift"}

_EACH = ("--each", "--each-track")
# Each entry has a flag, those that it does not go with, and the reason.
_CONFLICTS = (
    ("--noise", ("--noise-values",), "choose where the error lies"),
    ("--compare", ("--process",), "it chooses the processes itself"),
    ("--compare", (*_EACH, "--populations", "--changes"), "it ranks fits of all the paths pooled"),
    ("--each", ("--each-track",), "fit a track's coordinates either apart or together"),
    ("--populations", _EACH, "its tracks share the parameters of a population"),
    ("--changes", ("--each", "--populations"), "it fits each segment of each track alone"),
    ("--changes", ("--trend", "--period"), "take that mean off the data first"),
    ("--changes", ("--predict",), "to forecast, fit the last segment alone"),
    ("--shared-drift", ("--no-drift",), "that holds the drift at 0"),
    ("--shared-drift", ("--trend", "--period"), "that gives each path a mean of its own"),
)

_FLAGS_IN_ADVICE = {
    "noise='values'": "--noise-values",
    "drift=False": "--no-drift",
    "drift='shared'": "--shared-drift",
    "each='track'": "--each-track",
    "fixed={'hurst': 0.5}": "--fixed hurst=0.5",
    "leave out fixed": "leave out --fixed",
    "try more populations": "try more --populations",
    "change_points": "--changes",
}
# An error may quote the data, so only these whole phrases of it are rewritten.
_FLAGS_IN_ERRORS = {
    "fit 'fbm' with fixed={'hurst': 0.5}": "use --fixed hurst=0.5 with no --process",
    "trend=True does not go with drift=False": "--trend does not go with --no-drift",
    "a fixed drift does not go with drift=False": "a fixed drift does not go with --no-drift",
    "say fixed={'drift': 0}": "say --fixed drift=0",
    "see change_points": "see --changes",
    "change_points takes": "--changes takes",
    "change_points finds": "--changes finds",
    "held with fixed": "held with --fixed",
    "of the process with fixed": "of the process with --fixed",
    "populations must be": "--populations must be",
    "populations takes": "--populations takes",
    "populations is limited": "--populations is limited",
    "alpha must be": "--alpha must be",
}


class FitCommand(TyperCommand):
    """Also takes `--each track` and `--drift shared`, with a space or an equals sign.

    Those two flags take no value, so the word after one may be SOURCE, as in `--each data.csv`.
    It belongs to the flag only if there is another SOURCE.
    """

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        for (flag, word), meant in _WITH_WORD.items():
            args = [meant if each == f"{flag}={word}" else each for each in args]
        for position in reversed(range(len(args) - 1)):
            pair = (args[position], args[position + 1])
            if pair in _WITH_WORD and self._has_spare_argument(ctx, args):
                args[position : position + 2] = [_WITH_WORD[pair]]
        return super().parse_args(ctx, args)

    def _has_spare_argument(self, ctx: Any, args: list[str]) -> bool:
        _, spare, _ = self.make_parser(ctx).parse_args(list(args))
        return bool(spare)


def check_flags(is_given: dict[str, bool]) -> None:
    """Refuse flags that contradict each other."""
    for flag, others, reason in _CONFLICTS:
        for other in others:
            if is_given[flag] and is_given[other]:
                raise ValueError(f"{flag} does not go with {other}: {reason}")
    if is_given["--alpha"] and not is_given["--changes"]:
        raise ValueError("--alpha needs --changes: it is the chance of a false change")


def keywords_to_flags(advice: str) -> str:
    """Put flags in place of Python's keywords. The text must quote nothing from the data."""
    from dfbm.inference.diagnostics import with_flags

    for keyword, flag in _FLAGS_IN_ADVICE.items():
        advice = advice.replace(keyword, flag)
    names = "process|period|exposure|populations|time_column|variable"
    advice = re.sub(rf"\b({names})=('?)([^ ']+)\2", r"--\1 \3", advice)
    return with_flags(advice).replace("--time_column", "--time-column")


@contextmanager
def errors_in_flags() -> Iterator[None]:
    """Let the errors of a fit name flags where they name Python's keywords."""
    try:
        yield
    except ValueError as error:
        message = str(error)
        for phrase, flags in _FLAGS_IN_ERRORS.items():
            message = message.replace(phrase, flags)
        if message == str(error):
            raise
        raise ValueError(message) from error
