"""Paths that each have their own times, kept end to end."""

from dataclasses import dataclass

from dfbm.model import Array, Indices


@dataclass(frozen=True, eq=False)
class Tracks:
    """Path i is values[starts[i] : starts[i + 1]], at the times that `places` give beside them."""

    starts: Indices
    places: Indices  # among the times of all the paths; they increase within a path
    values: Array  # they may still hold NaN
