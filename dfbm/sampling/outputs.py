"""The arrays that an ensemble can have, in the order in which Datasets and stores list them."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Variable(NamedTuple):
    dims: tuple[str, ...]  # at their plainest; `Description.dims` has those of a run
    present: Callable[[Any], bool]  # given the Description
    long_name: str | None = None  # unset: the process's
    of_driver: bool = False  # the sampler of the Brownian motion fills it
    is_label: bool = False  # a float64 coordinate, which is always kept with the rest

    @property
    def per_hurst(self) -> bool:
        """Then the sampler of each H fills it, and its attributes name its law."""
        return "H" in self.dims


VARIABLES = {
    "paths": Variable(("H", "sample", "t"), lambda run: True),
    "noise": Variable(("sample", "k"), lambda run: run.order > 0, "white-noise coefficient"),
    "coefficients": Variable(
        ("H", "sample", "k"), lambda run: run.method.truncated, "Legendre coefficient"
    ),
    "brownian": Variable(
        ("sample", "t"), lambda run: run.brownian, "driving Brownian motion", of_driver=True
    ),
    "H": Variable(("sample",), lambda run: run.along == "sample", "Hurst index", is_label=True),
}
