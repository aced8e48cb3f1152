"""Which observations the paths are claimed to be conditioned on."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dfbm.model import Array
from dfbm.model.given import ELAPSED, Given, checked_given, require_possible, snapped
from dfbm.verification.conditional_law import (
    Centring,
    Conditioned,
    left_random,
    require_within_limits,
)
from dfbm.verification.judge import Judge, Trial
from dfbm.verification.strands import Strand, Strands


def given_in(paths: xr.DataArray, given: Any, times: Array, clocked: bool) -> Given | None:
    """As the caller says, or else as the data do."""
    if given is not None:
        return checked_given(given, times, paths.sizes.get("component", 0))
    if (found := Given.among(paths.attrs)) and found.fitted and not clocked:
        raise ValueError(
            f"these are a fit's samples, whose law needs their coordinate {ELAPSED!r}: pass them "
            "as an xarray object that has it"
        )
    return found


def _row_of(given: Given, strand: Strand, paths: xr.DataArray) -> int:
    """Of the values that belong to this component."""
    if len(given.values) == 1:
        return 0
    labels = np.ravel(paths["component"]).tolist() if "component" in paths.coords else []
    if paths.sizes.get("component") == len(given.values) and not {*labels} <= {*range(len(labels))}:
        return labels.index(strand.component)
    label = labels[0] if strand.component is None and labels else strand.component
    if label not in range(len(given.values)):
        raise ValueError("cannot tell which given values are these paths': keep `component`")
    return int(label)


def centring_of(judge: Judge, strand: Strand, paths: xr.DataArray) -> Centring:
    law = judge.law
    assert isinstance(law, Conditioned)
    row, trial = _row_of(law.given, strand, paths), judge.trial
    return Centring.of(law, row, trial.every, trial.epsilon, judge.resolution)


def _aligned(times: Array, observed: Array) -> Array:
    """The paths' times, with an observation's own in place of one that differs only by rounding.

    Each observation takes at most one time, as it does when paths are drawn.
    """
    nearest = snapped(observed, times)
    moved = (nearest != observed) & ~np.isin(nearest, observed)
    aligned = times.copy()
    aligned[times.searchsorted(nearest[moved])] = observed[moved]
    return aligned


def conditioned_trial(trial: Trial, given: Given, strands: Strands) -> Trial:
    """At the times that the observations leave random."""
    claim, hursts = trial.claim, {strand.hurst for strand in strands.each}
    noisy = strands.correlated and given.noise.any()
    clashes = {
        "sigma": claim.sigma != 1,
        "relative": claim.origin is not None,
        "H along 'sample'": strands.along == "sample",
        "correlation, unless it is exact and H is shared": strands.joint or noisy,
    }
    for other in (name for name, clash in clashes.items() if clash):
        raise ValueError(f"given does not go with {other}")
    every = _aligned(trial.times, given.times)
    require_within_limits(given, len(every))
    if claim.steps and not np.isin(given.times, np.append(0, every)).all():
        raise ValueError("with H along 't', the given times must be among those of the paths")
    require_possible(given, claim.process.variance(min(hursts), given.times))
    if not (random := left_random(claim.law(min(hursts)), given, every)).any():
        raise ValueError("these paths are given at all their times, so nothing is left to judge")
    errors = None if trial.time_errors is None else trial.time_errors[random]
    claim = replace(claim, given=(given, every[random]))
    return replace(
        trial, claim=claim, times=every[random], time_errors=errors, varying=True, every=every
    )
