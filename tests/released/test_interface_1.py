"""Pins of all that a program written against dfbm 0.1.0 can see. Change the code, never the pins.

Names, keys and optional parameters may be added. None may go, move or change its default.
"""

import json
from pathlib import Path

import dask
import numpy as np
import pytest

from tests.released import survey

HERE = Path(__file__).parent
COMBINATIONS = json.loads((HERE / "combinations-1.json").read_text())
INTERFACE = json.loads((HERE / "interface-1.json").read_text())


@pytest.fixture(scope="module")
def today():
    with dask.config.set(scheduler="synchronous"):
        return {part: getattr(survey, part)() for part in INTERFACE}


def test_every_combination_is_pinned_and_every_route_is_among_them():
    assert list(COMBINATIONS) == list(survey.combinations())
    assert {pin["route"] for pin in COMBINATIONS.values()} == {"series", "dense", "fft"}


@pytest.mark.parametrize("combination", COMBINATIONS)
@pytest.mark.subsample(3, rest="slow")
def test_a_seed_gives_the_released_values_of_every_variable(combination):
    pin, found = dict(COMBINATIONS[combination]), survey.digest(combination)
    assert found.pop("route") == pin.pop("route")
    assert list(found) == list(pin)
    tolerance = 1e-5 if "float32" in combination else 1e-6
    np.testing.assert_allclose(list(found.values()), list(pin.values()), rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", INTERFACE["signatures"])
def test_a_released_call_still_binds(today, name):
    old, new = INTERFACE["signatures"][name], today["signatures"][name]
    required = {name for name, _, default in old if default is None}  # these may gain a default
    new = [[name, kind, None if name in required else default] for name, kind, default in new]
    positional = [parameter for parameter in old if parameter[1].startswith("POSITIONAL")]
    assert new[: len(positional)] == positional
    assert [parameter for parameter in old if parameter not in new] == []
    added = [parameter for parameter in new if parameter not in old]
    assert [name for name, kind, default in added if default is None and "VAR" not in kind] == []


@pytest.mark.parametrize("name", INTERFACE["results"])
def test_a_result_keeps_its_names(today, name):
    assert set(INTERFACE["results"][name]) <= set(today["results"][name])


@pytest.mark.parametrize("line", INTERFACE["commands"])
def test_a_command_keeps_its_status_flags_and_keys(today, line):
    assert set(INTERFACE["commands"][line]) <= set(today["commands"][line])
