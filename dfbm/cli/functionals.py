"""The option --map, which names the functionals of a run or of a store."""

from collections.abc import Callable
from typing import Annotated, Any

from dfbm.cli.options import load_object, option

Map = Annotated[
    list[str] | None,
    option(
        "FUNCTIONAL",
        "Keep only its results: maximum, minimum, argmax, integral, first_passage:level=1, "
        "crosses:level=1,2, occupation:level=0, msd:lags=1,2,4; or your own, as FILE.py:NAME or "
        "MODULE:NAME. Repeat it to chain several. For continuous time, write as in "
        "maximum:monitoring=continuous, and add tolerance=0.001 to bisect each path.",
        "--map",
    ),
]
OwnMap = Annotated[
    list[str] | None,
    option("FILE.py:NAME", "Each of your own functions that the store was mapped by.", "--map"),
]


def parse_map(repeats: list[str] | None) -> list[Callable[..., Any]]:
    """Parse --map, which may be repeated, into the functionals in their order."""
    return [_parse_functional(text) for text in repeats or ()]


def _parse_functional(text: str) -> Callable[..., Any]:
    """Return a built-in functional, or load a user's. Code runs only if the command names it."""
    from dfbm.functionals.builtin import BUILT_INS
    from dfbm.functionals.parsing import parse_built_in

    source, _, name = text.rpartition(":")
    if text.endswith(".py"):
        raise ValueError(f"--map {text}: name the function too, as in {text}:NAME")
    if not source or not name.isidentifier() or source in BUILT_INS:
        try:
            return parse_built_in(text)
        except (TypeError, ValueError) as error:
            raise ValueError(f"--map: {error}") from None
    function = load_object("--map", source, name)
    if isinstance(function, type) or not callable(function):
        raise ValueError(f"--map {text}: {source} has no function named {name}")
    loaded: Callable[..., Any] = function
    return loaded
