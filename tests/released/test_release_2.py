"""Pins of all that a program written against dfbm 0.2.0 can see. Change the code, never the pins.

Names, keys, attributes and optional parameters may be added. None may go or change its value.
"""

import json
from pathlib import Path

import pytest

from tests.released.release_2 import survey

FOLDER = Path(__file__).parent / "release_2"
PINS = {part: json.loads((FOLDER / f"{part}.json").read_text()) for part in survey.PARTS}
TOLERANCE = 2e-6  # relative, or absolute below 1
# By case, the options that the release refused, and that have since been given a meaning.
NOW_ACCEPTED = {("family", "joint, combined"): ["liouville"]}


def differences(pin, today, tolerance, where=""):
    """A line for each pinned value that is gone or has changed."""
    if isinstance(pin, dict) and isinstance(today, dict):
        for key, item in pin.items():
            if key in today:
                yield from differences(item, today[key], tolerance, f"{where}/{key}")
            else:
                yield f"{where}/{key} is gone"
    elif isinstance(pin, list) and isinstance(today, list) and len(pin) == len(today):
        for place, pair in enumerate(zip(pin, today, strict=True)):
            yield from differences(*pair, tolerance, f"{where}/{place}")
    else:
        expected = pytest.approx(pin, tolerance, tolerance) if isinstance(pin, float) else pin
        if today != expected:
            yield f"{where} was {pin!r}, and is {today!r}"


def without_new_defaults(pin, today):
    """Today's signature, with the parameters that were required as if they still were."""
    parameters = dict(today["parameters"])
    relaxed = [name for name in pin["required"] if " = " in parameters.get(name, "")]
    for name in relaxed:
        parameters[name] = parameters[name].partition(" = ")[0]
    required = [name for name in parameters if name in (*today["required"], *relaxed)]
    return {"parameters": parameters, "required": required}


@pytest.mark.parametrize(("part", "case"), [(part, case) for part in PINS for case in PINS[part]])
@pytest.mark.subsample(3, rest="slow")
def test_a_program_sees_what_the_release_showed(part, case):
    module = survey.part(part)
    today = survey.observe(module.CASES[case])
    if part == "names" and "required" in PINS[part][case]:
        today = without_new_defaults(PINS[part][case], today)
    for option in NOW_ACCEPTED.get((part, case), []):
        assert PINS[part][case][option] == "ValueError" != today[option]
        today[option] = "ValueError"
    tolerance = getattr(module, "TOLERANCE", TOLERANCE)
    changes = list(differences(PINS[part][case], today, tolerance))
    assert not changes, "\n".join(changes)


@pytest.mark.parametrize("part", PINS)
def test_every_case_is_pinned(part):
    assert list(PINS[part]) == list(survey.part(part).CASES)


@pytest.mark.parametrize(
    ("today", "count"),
    [
        ({"a": [1.0, "x"], "b": {"c": True}, "added": 0}, 0),
        ({"a": [1.0001, "x"], "b": {"c": True}}, 1),
        ({"a": ["nan", "y"], "b": {"c": False}}, 3),
        ({"a": [1.0], "b": {}}, 2),
        ("ValueError", 1),
    ],
)
def test_only_an_addition_goes_unnoticed(today, count):
    pin = {"a": [1.0, "x"], "b": {"c": True}}
    assert len(list(differences(pin, today, TOLERANCE))) == count
