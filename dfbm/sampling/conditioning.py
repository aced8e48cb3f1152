"""The law of a run's paths, given its observations."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dfbm.laws.conditioned import Fitted
from dfbm.model import Array, Indices
from dfbm.model.progress import as_half
from dfbm.sampling.clock import unconditioned
from dfbm.sampling.description import Description

if TYPE_CHECKING:
    from dfbm.linalg.conditional import Conditional

_PLAIN = Fitted(1.0, 0.0, [])


@dataclass(frozen=True, eq=False)
class Posterior:
    law: "Conditional"
    places: Indices  # of the run's times among its steps; −1 for a start at 0
    mean: Array  # (component, time)

    @classmethod
    def of(cls, description: Description, hurst: float) -> "Posterior":
        from dfbm.linalg.conditional import Conditional, Observations
        from dfbm.linalg.search import general_factor

        given, prior, wanted = description.given, unconditioned(description), description.grid.times
        assert given is not None
        with as_half(0):
            factor, fitted = general_factor(description, hurst), given.fitted or _PLAIN
        times = prior.grid.times[-len(factor.deviations) - bool(given.fitted) :]
        at, inside = times.searchsorted(given.times), given.times >= times[0]
        values, noise = np.zeros((len(given.values), len(times))), np.full(len(times), np.inf)
        values[:, at[inside]] = (given.values - fitted.drift * given.times)[:, inside]
        noise[at[inside]] = given.noise[inside]
        if not description.process.self_similar and not given.fitted:
            fixed = description.process.variance(hurst, times) == 0  # as at a bridge's end
            noise[fixed], values[:, fixed] = 0, 0
        unlinked = np.isin(np.arange(len(times)), at[fitted.breaks])
        with as_half(1):
            law = Conditional.of(factor, Observations(values, noise, unlinked), fitted.sigma)
        places = times.searchsorted(wanted, "right") - 1
        mean = np.pad(law.mean(), ((0, 0), (0, 1)))[:, places] + fitted.drift * wanted
        exact = (given.noise == 0) & law.pinned[at] & np.isin(given.times, wanted)
        mean[:, wanted.searchsorted(given.times[exact])] = given.values[:, exact]
        return cls(law, places, mean)

    @property
    def random(self) -> Indices:
        """The run's times at which a path is not known."""
        return np.flatnonzero(~np.append(self.law.pinned, True)[self.places])
