"""Choose the way to fit that the options ask for: pooled, each path, each track or populations.

Only H gets its interval at once. The others may take as many passes again, so they wait until they
are asked for, as do the tests of single tracks: see `completed`.
"""

from dataclasses import replace

import numpy as np

from dfbm.inference.likelihood.drifts import SharedDrift, drift_of_unlike_paths
from dfbm.inference.likelihood.estimation import Estimate, fit_pooled, pooled_intervals, quick_fit
from dfbm.inference.likelihood.separate import fit_paths
from dfbm.inference.likelihood.source import PathSource
from dfbm.inference.likelihood.tracks.estimation import fit_populations, fit_tracks, shared_noise
from dfbm.inference.likelihood.tracks.maxima import Noise
from dfbm.kernels.blas import one_blas_thread

_DRIFT_VALUES = 2**15  # of the tracks whose covariance weighs the paths in a shared drift


def estimate(source: PathSource, progress: bool | None) -> tuple[PathSource, Estimate]:
    """Fit the model of a source to its paths. Return the source too, less any shared drift."""
    options = source.options
    with one_blas_thread():
        drift = None
        if options.shared_drift and options.is_one_pass:
            drift = shared_drift(source)
            source = source.with_shared_drift(drift.values)
        if options.has_populations:
            fitted = fit_populations(source, progress)
        elif options.each_track:
            fitted = fit_tracks(source, shared_noise(source), progress, complete=False)
        elif options.each:
            # The summary has to know of open intervals, which only a process's parameters may have.
            fitted = fit_paths(source, progress, complete=bool(options.family.limits))
        else:
            fitted = fit_pooled(source, progress)
            drift = fitted.shared_drift
    source.release()
    if drift is None:
        return source, fitted
    per_path = drift.values[source.components.of_paths(np.arange(source.count))]
    values = fitted.values | {"drift": fitted.values["drift"] + per_path / source.model.tick}
    fitted = replace(fitted, values=values, shared_drift=drift)
    if options.has_populations:
        # Integrating each drift out gives a restricted likelihood, like that of a pooled fit. The
        # constant has ln 2π for it already, and a ½ too much.
        correction = np.nansum(np.log(drift.stderr) - 0.5)
        fitted = replace(fitted, log_likelihood=fitted.log_likelihood + correction)
    return source.with_shared_drift(drift.values), fitted


def shared_drift(source: PathSource) -> SharedDrift:
    """Return the drift of paths that may differ otherwise, by the covariance of a pooled sample."""
    sample, _ = source.sample(_DRIFT_VALUES)
    _, pooled = quick_fit(sample, source.options.pooled())
    assert pooled.pooled is not None
    best = pooled.pooled.maximum.peaks[0]
    model = source.model
    law = model.law(best.values, best.nugget)
    return drift_of_unlike_paths(source, law, model.variance(best.values))


def completed(source: PathSource, fitted: Estimate, progress: bool | None) -> Estimate:
    """Return an estimate again, now with the interval of every parameter and every p-value."""
    if fitted.is_complete:
        return fitted
    with one_blas_thread():
        if fitted.pooled:
            intervals = pooled_intervals(source, fitted, progress)
        else:
            if source.options.each_track:
                again = fit_tracks(source, _noise_of(fitted), progress, complete=True)
            else:
                again = fit_paths(source, progress, complete=True)
            intervals = again.intervals
            fitted = replace(fitted, p_value=again.p_value)
    source.release()
    return replace(fitted, intervals=intervals | fitted.intervals, is_complete=True)


def _noise_of(fitted: Estimate) -> Noise:
    """Return the noise that the tracks of an estimate share."""
    values = fitted.values["noise"]
    low, high = fitted.intervals.get("noise", (values, values))
    track = np.isfinite(values).argmax()
    return Noise(float(values[track]), float(low[track]), float(high[track]))
