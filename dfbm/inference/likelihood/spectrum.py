"""An approximate spectrum of a fitted model, and how each parameter would change its logarithm.

The tests of the model need only the directions of those changes, so steps are taken to be even. A
frequency runs from 0 to π, which is that of alternating signs.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import gamma

from dfbm.inference.likelihood.model import Model
from dfbm.model import Array

_HURST_STEP = 1e-5  # for a derivative of the spectrum of fBm
_RELATIVE_STEP = 1e-4  # for a derivative of any other
_MAX_LAGS = 8192  # of an autocovariance, from which a spectrum is summed


@dataclass(frozen=True, eq=False)
class FittedSpectrum:
    """The spectra of some fits. Frequencies and results have the axes (fit, band)."""

    model: Model
    values: Mapping[str, Array]  # of the parameters, with an entry for each fit
    mean_step: float  # in ticks
    step_count: int  # of the longest path

    @property
    def step(self) -> float:
        """The length in ticks of the even steps that stand for the data's."""
        if self.model.options.family.initial.whole_times:
            return max(round(self.mean_step * self.model.tick), 1) / self.model.tick
        return self.mean_step

    @property
    def fitted(self) -> list[str]:
        """The parameters of the covariance that were fitted, sigma first."""
        names = self.model.options.fitted_covariance_names
        return sorted(names, key=lambda name: name != "sigma")

    @property
    def fixed(self) -> list[str]:
        """The parameters of the process that the user has fixed, sigma first."""
        options = self.model.options
        names = ["sigma", *options.shape_names]
        if not options.family.has_hurst:
            names.remove("hurst")
        return [name for name in names if name in options.fixed]

    def effects(self, frequency: Array) -> dict[str, Array]:
        """Return the derivative of the spectrum's logarithm by each parameter, up to a factor.

        That by "noise" is the derivative by the nugget itself.
        """
        options = self.model.options
        noise = np.ones(frequency.shape)
        if options.noise_on_steps:
            noise = 1 / (2 * np.sin(frequency / 2)) ** 2
        nugget = self.model.nugget(self.values)[:, None]
        if options.is_fbm:
            hurst = self.values["hurst"][:, None]
            spectrum = _fbm_spectrum(hurst, frequency)
            changes = {
                "hurst": (_fbm_spectrum(hurst + _HURST_STEP, frequency) - spectrum) / _HURST_STEP
            }
        else:
            rows = [self._from_law(fit, row) for fit, row in enumerate(frequency)]
            spectrum, *derivatives = np.stack(rows, axis=1)
            changes = dict(zip(options.shape_names, derivatives, strict=True))

        total = spectrum + nugget * noise
        changes["sigma"] = spectrum
        changes["noise"] = noise
        return {name: change / total for name, change in changes.items()}

    def _from_law(self, fit: int, frequency: Array) -> Array:
        """Return rows of one fit's spectrum, and of its derivatives along the shape."""
        model = self.model
        shape = {name: float(self.values[name][fit]) for name in model.options.shape_names}

        # Parzen's window keeps the sum above 0, and lets little leak into the lowest frequencies.
        lags = np.arange(min(2 * self.step_count, _MAX_LAGS))
        if not model.options.family.initial.stationary_increments:
            lags = lags[: self.step_count]
        x = lags / len(lags)
        window = np.where(x < 0.5, 1 - 6 * x**2 * (1 - x), 2 * (1 - x) ** 3)
        weights = np.cos(np.outer(frequency, lags)) * window * np.where(lags, 2, 1)
        weights /= (2 * np.sin(frequency / 2)[:, None]) ** 2  # from the steps to the path

        def spectrum_at(values: Mapping[str, float]) -> Array:
            autocovariance = model.law(values).autocovariance(
                self.step, len(lags), model.first_time
            )
            return np.asarray(weights @ autocovariance)

        spectrum = spectrum_at(shape)
        rows = [np.maximum(spectrum, 1e-12 * spectrum.max())]
        limits = model.options.family.limits | {"hurst": (0.0, 1.0)}
        for name, value in shape.items():
            change = _step_inwards(value, *limits[name])
            try:
                rows.append((spectrum_at(shape | {name: value + change}) - spectrum) / change)
            except ValueError:  # no such law
                rows.append(np.zeros(len(frequency)))
        return np.array(rows)


def _step_inwards(value: float, low: float, high: float) -> float:
    """Return a small change of a value that leads away from the nearer of its limits."""
    size = high - low if math.isfinite(high - low) else abs(value) or 1.0
    return _RELATIVE_STEP * (size if value - low <= high - value else -size)


def _fbm_spectrum(hurst: Array, frequency: Array) -> Array:
    """Approximate fBm's spectrum at whole times: three aliases, and an integral for the rest."""
    power = 2 * hurst + 1
    turn = 2 * math.pi
    near = frequency**-power + (turn - frequency) ** -power + (turn + frequency) ** -power
    far = (1.5 * turn - frequency) ** (1 - power) + (1.5 * turn + frequency) ** (1 - power)
    return np.asarray((near + far / (turn * (power - 1))) * gamma(power) * np.sin(np.pi * hurst))
