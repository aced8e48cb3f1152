"""What a model's test would often miss in these data: the faults that a pass does not rule out.

A fault changes the logarithm of the spectrum in each band. The fit takes up a part of that change,
and the tests see the rest. The sizes are approximate, since the steps are taken to be even.
"""

import numpy as np

from dfbm.inference.likelihood.estimation import Pooled
from dfbm.inference.likelihood.goodness_of_fit import normal_scores, score_basis
from dfbm.model import Array

# The squared length of a change in the scores that gives a p-value below 0.05 four times in five.
# It is from simulations of Brownian motion with noise, and with mean reversion.
_NOTICED = 18.0
_SIZES = np.geomspace(1e-7, 1e3, 301)[:, None]
_CORRELATIONS = np.geomspace(1e-3, 0.9, 100)[:, None]


def _least_noticed(pooled: Pooled, sizes: Array, ratios: Array) -> float | None:
    """Return the least size of a fault that is noticed, or None if none of them is.

    `ratios` has the factor by which the fault changes the spectrum, with the axes (size, band).
    """
    counts = np.broadcast_to(pooled.statistics.bands()[0], ratios.shape)
    level = np.exp((counts * np.log(ratios)).sum(axis=1) / counts.sum(axis=1))  # σ takes it up
    scores = normal_scores(counts * ratios / level[:, None], counts) - normal_scores(counts, counts)
    scores = np.pad(scores, ((0, 0), (0, 1)))
    basis = score_basis(pooled.statistics, pooled.spectrum)
    for name in pooled.spectrum.fitted:
        scores -= scores @ basis[name].T @ basis[name]
    is_noticed = (scores**2).sum(axis=1) > _NOTICED
    return float(sizes[is_noticed.argmax(), 0]) if is_noticed.any() else None


def not_ruled_out(pooled: Pooled, unit: str) -> list[str]:
    """Return in words the faults that the test would often miss. `unit` names that of the times."""
    spectrum = pooled.spectrum
    model = spectrum.model
    options = model.options
    _, frequency = pooled.statistics.bands()
    faults = []

    if options.increments and not options.family.limits:
        gains = 1 + _CORRELATIONS**2 - 2 * _CORRELATIONS * np.cos(frequency)
        least = _least_noticed(pooled, _CORRELATIONS, 1 / gains)
        faults.append("a short memory" + (f" with ar1 under about {least:.1g}" if least else ""))
    elif options.family.initial.trusted and not (options.increments or options.family.rate_name):
        # The two ends of a path blur its spectrum, which fills in the lowest frequencies.
        rates = _SIZES[_SIZES[:, 0] < 1]
        blur = (np.pi / spectrum.step_count) ** 2 + 2 * rates / spectrum.step_count
        least = _least_noticed(
            pooled, rates, (frequency**2 + blur) / (frequency**2 + blur + rates**2)
        )
        fault = "mean reversion"
        if least:
            time = float(f"{spectrum.mean_step * model.tick / least:.2g}")
            fault += f" over more than about {time:,g} {unit}"
        faults.append(fault)

    if not (options.has_noise or options.increments):
        per_nugget = spectrum.effects(frequency)["noise"]
        nuggets = _SIZES / per_nugget.max()
        least = _least_noticed(pooled, nuggets, 1 + nuggets * per_nugget)
        fault = "measurement noise"
        # More noise than the steps have in all would be no alternative to this fit.
        shape = {name: float(spectrum.values[name][0]) for name in options.shape_names}
        step_variance = model.law(shape).autocovariance(spectrum.step, 1, model.first_time)[0]
        if least and 2 * least < 3 * step_variance:
            fault += f" under about {np.sqrt(least * model.variance(spectrum.values)[0]):.2g}"
        faults.append(fault)

    if "trend" not in options.names:
        faults.append("a weak trend" if "drift" in options.names else "a weak drift")
    return faults
