"""The factor of a run's law, and the law of its paths given its observations."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dfbm.laws.observations import Fitted
from dfbm.laws.process import Volterra
from dfbm.laws.user_process import UserProcess
from dfbm.linalg.conditional import Conditional, Observations
from dfbm.linalg.factor import SamplingFactor
from dfbm.linalg.search import find_factor
from dfbm.linalg.validation import causal_factor
from dfbm.model import Array, Indices
from dfbm.model.progress import as_half
from dfbm.sampling.description import Description

_NOT_FITTED = Fitted(sigma=1.0, drift=0.0, breaks=[])


def prior_factor(description: Description, hurst: float) -> SamplingFactor:
    """Return the factor of the run's steps at this H, before any conditioning.

    Its steps end at `description.random_times`, which include those of the observations.
    """
    process = description.process
    if description.law.has_kernel:
        assert isinstance(process, Volterra)
        scale = description.time_unit**hurst
        times = description.unit_times()
        return causal_factor(process, hurst, times, scale, driven=description.brownian)
    if isinstance(process, UserProcess):
        process.require_unchanged(hurst, description.grid.times)
    return find_factor(description.law, hurst, description.random_times())


def _observations_at(times: Array, description: Description, hurst: float) -> Observations:
    """Return what the observations say of the path, less its drift, at each of these times."""
    given = description.law.given
    assert given is not None
    fitted = given.fitted or _NOT_FITTED
    places = times.searchsorted(given.times)
    is_random = given.times >= times[0]
    values = np.zeros((len(given.values), len(times)))
    noise = np.full(len(times), np.inf)
    values[:, places[is_random]] = (given.values - fitted.drift * given.times)[:, is_random]
    noise[places[is_random]] = given.noise[is_random]
    if not description.process.self_similar and not given.fitted:
        is_fixed = description.process.variance(hurst, times) == 0  # as at a bridge's end
        values[:, is_fixed] = 0
        noise[is_fixed] = 0
    unlinked = np.isin(np.arange(len(times)), places[fitted.breaks])
    return Observations(values, noise, unlinked)


@dataclass(frozen=True, eq=False)
class Posterior:
    """The law of a run's paths at one H, given its observations."""

    conditional: Conditional  # over the steps of the prior factor
    places: Indices  # of the run's times among those steps; −1 for a start at 0
    mean: Array  # (component, time), at the run's times

    @classmethod
    def build(cls, description: Description, hurst: float) -> Self:
        """Factorise the prior at the run's times and the observed ones, and condition it."""
        given = description.law.given
        assert given is not None
        fitted = given.fitted or _NOT_FITTED
        with as_half(0):
            factor = prior_factor(description, hurst)
        # A fitted path has no known level, so its value at t = 0 is one more unknown.
        count = len(factor.deviations) + (1 if given.fitted else 0)
        times = description.factor_grid.times[-count:]
        with as_half(1):
            conditional = factor.condition(
                _observations_at(times, description, hurst), fitted.sigma
            )

        run_times = description.grid.times
        places = times.searchsorted(run_times, "right") - 1
        with_zero_last = np.pad(conditional.mean(), ((0, 0), (0, 1)))
        mean = with_zero_last[:, places] + fitted.drift * run_times
        # An exact observation is reproduced to the last bit.
        is_pinned = conditional.pinned[times.searchsorted(given.times)]
        exact = (given.noise == 0) & is_pinned & np.isin(given.times, run_times)
        mean[:, run_times.searchsorted(given.times[exact])] = given.values[:, exact]
        return cls(conditional, places, mean)

    @property
    def random_columns(self) -> Indices:
        """The run's times at which a path is not known."""
        return np.flatnonzero(~np.append(self.conditional.pinned, True)[self.places])
