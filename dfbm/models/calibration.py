"""Fit H, η and ρ to quoted volatilities, by least squares on common random numbers.

Every trial has the same normals, so the volatilities are nearly smooth functions of the parameters.
A search on a small share of the samples comes close. A few steps on all of them end it, mostly with
one Jacobian.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import least_squares
from scipy.special import ndtri, stdtrit

from dfbm.compute.progress import progress_bar
from dfbm.model import Array, Mask
from dfbm.model.progress import warn
from dfbm.models.forward_variance import ForwardVariance
from dfbm.models.option_prices import Sampling, prices
from dfbm.models.parameters import Parameters
from dfbm.models.quotes import Quotes, rows_text
from dfbm.models.surface import Surface
from dfbm.models.volatilities import Volatilities

_NAMES = ("hurst", "eta", "rho")
_START = np.array([0.1, 1.5, -0.5])
_LOWEST = np.array([0.001, 0.01, -1.0])
_HIGHEST = np.array([0.9, 8.0, 1.0])
_SCALES = np.array([0.08, 0.6, 0.2])  # changes that matter about equally
# The steps of the differences. Stopped controls jump a little, which would show in shorter ones.
_DIFFERENCES = np.array([0.005, 0.05, 0.025])
_NEARBY = 2  # such steps, within which the last search keeps its Jacobian
_UNFIXED = np.array([0.1, 1.0, 0.3])  # errors at which the quotes say little of a parameter

_SHARE = 16  # the first search has one in so many samples
_LEAST_SAMPLES = 1024
# The options of the two searches. The first trusts large residuals less, since its far strikes are
# rough. It also keeps away from ρ = ±1, where noise would hold it.
_FIRST_SEARCH = {
    "bounds": (_LOWEST * [1, 1, 0.9], _HIGHEST * [1, 1, 0.9]),
    "loss": "soft_l1",
    "f_scale": 0.02,
    "xtol": 3e-3,
    "ftol": 1e-2,
    "max_nfev": 25,
}
_LAST_SEARCH = {"bounds": (_LOWEST, _HIGHEST), "xtol": 5e-4, "ftol": 1e-3, "max_nfev": 12}
_POOR_FIT = 0.015  # a root-mean-square residual that calls for a warning


class Calibration(NamedTuple):
    """A fitted model, with its errors at the quotes and those of its parameters."""

    model: Parameters
    residuals: pd.Series
    parameters: xr.Dataset


@dataclass(eq=False, kw_only=True)
class _Objective:
    """The residuals of the quotes and their Jacobian, for one sampling. It keeps what it draws."""

    quotes: Quotes
    curve: ForwardVariance
    sampling: Sampling
    bar: Any
    is_used: Mask  # the quotes that count
    nearby: float  # steps of the differences, within which a Jacobian serves again

    def __post_init__(self) -> None:
        self._volatilities: dict[bytes, Volatilities] = {}
        self._jacobian: tuple[Array, Array] | None = None  # after the point at which it was found

    def model(self, point: Array) -> Parameters:
        hurst, eta, rho = point.tolist()
        return Parameters(hurst=hurst, eta=eta, rho=rho, curve=self.curve)

    def _draw(self, points: list[Array]) -> list[Volatilities]:
        """Return the volatilities at points that have the same H."""
        options = self.quotes.options
        all_prices = prices([self.model(point) for point in points], options, self.sampling)
        self.bar.update(len(points))
        return [Volatilities.from_prices(options, each) for each in all_prices]

    def volatilities(self, point: Array) -> Volatilities:
        if point.tobytes() not in self._volatilities:
            text = ", ".join(f"{name} {x:.3f}" for name, x in zip(_NAMES, point, strict=True))
            self.bar.set_postfix_str(text, refresh=False)
            (self._volatilities[point.tobytes()],) = self._draw([point])
        return self._volatilities[point.tobytes()]

    def residuals(self, point: Array) -> Array:
        values = self.quotes.pick(self.volatilities(point).values)
        return np.asarray((values - self.quotes.volatilities)[self.is_used])

    def jacobian(self, point: Array) -> Array:
        if self._jacobian is None or (
            np.abs((point - self._jacobian[0]) / _DIFFERENCES).max() > self.nearby
        ):
            steps = np.where(point + _DIFFERENCES > _HIGHEST, -_DIFFERENCES, _DIFFERENCES)
            for_hurst, *others = point + np.diag(steps)
            moved = [each.values for each in (*self._draw([for_hurst]), *self._draw(others))]
            changes = [self.quotes.pick(each - self.volatilities(point).values) for each in moved]
            self._jacobian = (point.copy(), np.column_stack(changes)[self.is_used] / steps)
        return self._jacobian[1].copy()

    def minimise(self, start: Array, options: dict[str, Any]) -> tuple[Array, bool]:
        """Return the best point, and whether the search ended there by itself."""
        result = least_squares(
            self.residuals,
            start,
            self.jacobian,
            method="dogbox",
            x_scale=_SCALES,
            gtol=None,
            **options,
        )
        return result.x, bool(result.success)


def _search(whole: _Objective) -> tuple[Array, bool]:
    """Return the objective's best point, and whether that is settled. Leave out unpriced quotes."""
    quotes = whole.quotes
    samples = min(whole.sampling.samples, max(whole.sampling.samples // _SHARE, _LEAST_SAMPLES))
    few = replace(whole.sampling, samples=samples)
    point, _ = replace(whole, sampling=few, nearby=0).minimise(_START, _FIRST_SEARCH)
    whole.is_used = quotes.pick(whole.volatilities(point).is_priced)
    if whole.is_used.sum() < len(_NAMES):
        raise ValueError(
            f"{rows_text(quotes.index, ~whole.is_used)} is too far out to be priced, which leaves "
            "too few: is log_strike ln(strike / forward price), and forward_variance a variance?"
        )
    if not whole.is_used.all():  # those may have misled the first search
        point, _ = replace(whole, sampling=few, nearby=0).minimise(point, _FIRST_SEARCH)
    point, has_ended = whole.minimise(point, _LAST_SEARCH)
    stderr = quotes.pick(whole.volatilities(point).stderr)[whole.is_used]
    return point, has_ended or bool((np.abs(whole.residuals(point)) < stderr).all())


def _parameter_errors(objective: _Objective, point: Array, surface: Surface) -> xr.Dataset:
    """Return the parameters, with the errors that those of the volatilities give them."""

    def at_quotes(values: Array) -> Any:
        return objective.quotes.pick(values)[objective.is_used]

    left, sizes, right = np.linalg.svd(objective.jacobian(point), full_matrices=False)
    responses = (right.T / np.maximum(sizes, 1e-12)) @ left.T  # (parameter, quote)
    residuals = objective.residuals(point)
    # Few residuals tell their scatter only roughly, as Student's t allows for. Three cannot.
    freedom = len(residuals) - len(_NAMES)
    scatter = np.linalg.norm(residuals) / np.sqrt(freedom or np.nan)
    scatter *= stdtrit(freedom, 0.975) / ndtri(0.975)
    # The options share their paths, so their errors are added as if they all pulled one way.
    of_sampling = np.abs(responses) @ at_quotes(surface.volatilities.stderr)
    stderr = np.hypot(scatter * np.linalg.norm(responses, axis=1), of_sampling)
    bias = sum(np.abs(responses @ at_quotes(term)) for term in surface.bias.terms)
    variables = {
        "estimate": ("parameter", point),
        "stderr": ("parameter", stderr),
        "bias": ("parameter", bias),
    }
    return xr.Dataset(variables, {"parameter": list(_NAMES)}, objective.sampling.attributes())


def _warn_of_doubts(residuals: pd.Series, parameters: xr.Dataset, is_settled: bool) -> None:
    is_left_out = residuals.isna().to_numpy()
    if is_left_out.any():
        warn(
            f"{rows_text(residuals.index, is_left_out)} is too far out to be priced from "
            f"{parameters.attrs['samples']:,} samples, so it is left out, and its residual is NaN"
        )
    error = float(np.sqrt(np.square(residuals).mean()))
    if error > _POOR_FIT:
        worst = residuals.abs().max()
        warn(
            f"the model misses the quotes by {error:.3g} (root mean square), and by {worst:.3g} at "
            f"{rows_text(residuals.index, (residuals.abs() == worst).to_numpy())}. Check that "
            "row, and forward_variance, which is not fitted: a volatility of 20% is 0.04 there"
        )
    if not is_settled:
        warn("the search for the parameters did not settle, so better ones may exist")
    for place, value in enumerate(parameters["estimate"].values):
        low = _LOWEST[place]
        high = _HIGHEST[place]
        if min(value - low, high - value) < _DIFFERENCES[place] / 20:
            warn(
                f"{_NAMES[place]} is {value:.3g}, at an end of the range from {low:g} to {high:g} "
                "that is searched. A wrong forward_variance is a common cause"
            )
    is_unfixed = ~(parameters["stderr"].values <= _UNFIXED)
    if is_unfixed.any():
        warn(
            f"these quotes say little of {' and '.join(np.array(_NAMES)[is_unfixed])}: see the "
            "model's `parameters`. H needs several maturities, and eta and rho several strikes"
        )


def calibrate(quotes: Quotes, curve: ForwardVariance, sampling: Sampling) -> Calibration:
    """Return the model that fits the quotes best, and warn of whatever puts it in doubt."""
    quiet = replace(sampling, progress=False)
    with progress_bar("calibrating", None, show=sampling.progress, unit="surfaces") as bar:
        every_quote = np.ones(len(quotes.index), bool)
        objective = _Objective(
            quotes=quotes, curve=curve, sampling=quiet, bar=bar, is_used=every_quote, nearby=_NEARBY
        )
        point, is_settled = _search(objective)
        model = objective.model(point)
        volatilities = objective.volatilities(point)
        surface = Surface.estimate(model, quotes.options, quiet, volatilities=volatilities)
        parameters = _parameter_errors(objective, point, surface)
    residuals = pd.Series(np.nan, quotes.index, name="residual")
    residuals[objective.is_used] = objective.residuals(point)
    surface.warn_of_coarse_grid()
    _warn_of_doubts(residuals, parameters, is_settled)
    return Calibration(model, residuals, parameters)
