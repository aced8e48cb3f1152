"""Read a built-in functional from its label, such as `first_passage:level=1`."""

import inspect
import re

from dfbm.functionals.builtin import BUILT_INS, BuiltIn
from dfbm.model.arguments import check_choice


def _from_text(name: str, text: str) -> str | float | list[float]:
    """Return a parameter's word, its number, or its list if the text has commas or brackets."""
    text = text.strip()
    if name == "monitoring":
        return text
    try:
        numbers = [float(entry) for entry in text.removeprefix("[").removesuffix("]").split(",")]
    except ValueError:
        raise ValueError(f"{name} must be a number or a list of numbers, got {text!r}") from None
    return numbers if len(numbers) > 1 or text.startswith("[") else numbers[0]


def parse_built_in(text: str) -> BuiltIn:
    """Return the functional of a text such as `maximum`, `crosses:level=1` or `msd:lags=1,2,4`."""
    name, _, listed = text.partition(":")
    make = BUILT_INS[check_choice("a built-in functional", name.strip(), BUILT_INS)]
    parameters = inspect.signature(make).parameters
    required = [key for key, each in parameters.items() if each.default is each.empty]
    # A comma ends a parameter only if another's name follows.
    entries = re.split(r",(?=\s*\w+\s*=)", listed) if listed.strip() else []
    pairs = [entry.partition("=") for entry in entries]
    keys = [key.strip() for key, _, _ in pairs]
    if not set(required) <= set(keys) <= set(parameters) or len(set(keys)) < len(keys):
        form = ",".join(f"{key}=1" for key in required)
        example = f"{make.__name__}:{form}" if required else make.__name__
        optional = " and ".join(key for key in parameters if key not in required)
        raise ValueError(
            f"write this functional as in {example!r}, got {text!r}"
            + (f". It may also have {optional}" if optional else "")
        )
    return make(**{key.strip(): _from_text(key.strip(), value) for key, _, value in pairs})
