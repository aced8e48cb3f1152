"""The Monte Carlo prices of rows of European options, from one set of paths.

Y is self-similar, so paths on [0, 1] serve every maturity, each on its own grid of the same number
of steps. They also serve every η and ρ. A row of options with one maturity, η and ρ is called a
smile here. `kernels/bergomi.py` has the estimator and its controls.

The controls' coefficients come from a small pilot run of other paths. If fitted to the same, they
would absorb the few large values on which the error rests, and so hide a part of it.
"""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dfbm.ensemble.ensemble import Ensemble
from dfbm.functionals.base import CompiledFunctional
from dfbm.functionals.operation import Example, Inputs, Operation
from dfbm.kernels.blas import one_blas_thread
from dfbm.model import Array, Indices
from dfbm.model.grid import thinned
from dfbm.model.progress import warning_to
from dfbm.models.parameters import Parameters
from dfbm.montecarlo.expectation import expectation
from dfbm.sampling.outputs import BROWNIAN, PATHS, Schema

if TYPE_CHECKING:
    from dfbm.kernels.bergomi import Smiles

_PILOT_SHARE = 8  # the pilot has one in so many samples,
_PILOT_SAMPLES = (2**11, 2**14)  # within these bounds
_PILOT_STEPS = 512  # at most; the coefficients hardly change on finer grids
_PILOT_BATCH = 512
_RIDGE = 1e-5  # keeps the coefficients of nearly equal controls small
_LEAST_VARIANCE = 1e-12  # a control that varies less is constant, but for rounding


@dataclass(frozen=True, eq=False)
class EuropeanOptions:
    """European options out of the money, in a row for each maturity."""

    maturities: Array
    log_strikes: Array  # (maturity, strike)


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """Which paths are drawn. Each of the samples also stands for its mirror image."""

    samples: int
    steps: int
    seed: int
    progress: bool | None = None

    def attributes(self) -> dict[str, Any]:
        """Return the attributes of a result. JSON readers would round a seed that is a number."""
        return {"samples": self.samples, "steps": self.steps, "seed": str(self.seed)}


class Estimate(NamedTuple):
    """Monte Carlo means, and their standard errors."""

    mean: Array
    stderr: Array


class Prices(NamedTuple):
    """Two estimates of the prices (maturity, strike), from the same paths."""

    controlled: Estimate
    plain: Estimate  # without the controls. It shows on how many paths a price rests


def _smiles(models: Sequence[Parameters], options: EuropeanOptions, unit_times: Array) -> "Smiles":
    """Return the kernel's rows: each maturity of the first model, then of the next."""
    from dfbm.kernels.bergomi import Smiles

    lengths = np.diff(unit_times)
    times = options.maturities[:, None] * unit_times
    curves = np.array([models[0].curve.step_means(own) for own in times])
    mean_curves = curves @ lengths
    log_variances = np.vstack([model.log_variance(times)[:, :-1] for model in models])
    shapes = np.tile(curves / mean_curves[:, None], (len(models), 1))
    scales = [model.path_scale * options.maturities**model.hurst / 2 for model in models]
    return Smiles(
        lengths=lengths,
        weights=np.sqrt(shapes) * np.exp(-log_variances / 4),
        scales=np.concatenate(scales),
        rhos=np.repeat([model.rho for model in models], len(times)),
        variances=np.tile(mean_curves * options.maturities, len(models)),
        log_strikes=np.tile(options.log_strikes, (len(models), 1)),
        deviations=np.sqrt(log_variances) / 2,
    )


def _ensemble(hurst: float, sampling: Sampling) -> Ensemble:
    """Return the paths with their driver, which on this route is the same at every H."""
    return Ensemble(
        hurst,
        sampling.samples,
        steps=sampling.steps,
        process="liouville",
        brownian=True,
        route="causal",
        order=0,
        seed=sampling.seed,
    )


def _coefficients(
    models: Sequence[Parameters], options: EuropeanOptions, sampling: Sampling
) -> Array:
    """Return the coefficients (smile, control, strike) of the controls, from the pilot run."""
    from dfbm.kernels.bergomi import CONTROLS

    least, most = _PILOT_SAMPLES
    pilot = Sampling(
        samples=min(max(sampling.samples // _PILOT_SHARE, least), most),
        steps=min(sampling.steps, _PILOT_STEPS),
        seed=sampling.seed ^ 2**63,  # one that no user is likely to take next
    )
    ensemble = _ensemble(models[0].hurst, pilot)
    smiles = _smiles(models, options, ensemble.times)
    sums = np.zeros((len(smiles.scales), 1, CONTROLS + options.log_strikes.shape[1]))
    products = np.zeros((len(sums), CONTROLS, sums.shape[2]))
    with one_blas_thread():
        for paths, brownian in ensemble.batches(_PILOT_BATCH, [PATHS.name, BROWNIAN.name]):
            values = smiles.controls_and_prices(paths, brownian)
            sums += values.sum(axis=1, keepdims=True)
            products += values[..., :CONTROLS].swapaxes(1, 2) @ values
    means = sums / pilot.samples
    covariances = products / pilot.samples - means[..., :CONTROLS].swapaxes(1, 2) * means
    of_controls, with_prices = np.split(covariances, [CONTROLS], axis=2)
    ridge = (_RIDGE * of_controls + _LEAST_VARIANCE) * np.eye(CONTROLS)
    return np.asarray(np.linalg.solve(of_controls + ridge, with_prices), np.float64)


@dataclass(frozen=True, eq=False, kw_only=True)
class _ControlledPrices(CompiledFunctional):
    """The functional that gives each sample's prices, with and without its controls.

    With `coarser`, it gives instead how the first of those change on each of these grids.
    """

    smiles: "Smiles"
    coefficients: Array
    coarser: list[tuple[Indices, "Smiles"]]  # the places of each grid's times, and its rows

    @property
    def label(self) -> str:
        return "option prices"

    def inputs(self, schema: Schema) -> Inputs:
        return {PATHS.name: ("t",), BROWNIAN.name: ("t",)}

    def check(self, schema: Schema) -> None:
        """Accept the paths, which are always this module's own."""

    def operation(self, schema: Schema, example: Example) -> Operation:
        smiles, strikes = self.smiles.log_strikes.shape
        return Operation(
            function=self._values,
            long_name=self.label,
            sizes={
                "kind": len(self.coarser) or len(Prices._fields),
                "smile": smiles,
                "strike": strikes,
            },
            token=uuid.uuid4().hex,
        )

    def _on_grid(self, smiles: "Smiles", paths: Array, brownian: Array) -> list[Array]:
        """Return the controlled prices and the plain ones, each as (smile, path, strike)."""
        values = smiles.controls_and_prices(paths, brownian)
        controls, plain = np.split(values, [self.coefficients.shape[1]], axis=2)
        return [plain - controls @ self.coefficients, plain]

    def _values(self, paths: Array, brownian: Array) -> Array:
        with one_blas_thread():
            controlled, plain = self._on_grid(self.smiles, paths, brownian)
            changes = []
            for columns, smiles in self.coarser:
                coarse, _ = self._on_grid(smiles, paths.take(columns, 1), brownian.take(columns, 1))
                changes.append(coarse - controlled)
        return np.stack([each.swapaxes(0, 1) for each in changes or (controlled, plain)], axis=1)


def _estimate(
    models: Sequence[Parameters],
    options: EuropeanOptions,
    sampling: Sampling,
    coarser: Sequence[int] = (),
) -> Estimate:
    """Return the means (kind, smile, strike) of `_ControlledPrices`, for grids of fewer steps."""
    ensemble = _ensemble(models[0].hurst, sampling)
    columns = [thinned(sampling.steps + 1, steps + 1) for steps in coarser]
    functional = _ControlledPrices(
        smiles=_smiles(models, options, ensemble.times),
        coefficients=_coefficients(models, options, sampling),
        coarser=[(own, _smiles(models, options, ensemble.times[own])) for own in columns],
    )
    # Here it can warn only of rare values, by their positions. `Volatilities` judges those itself.
    with warning_to(lambda message: None):
        result = expectation(ensemble, functional, progress=sampling.progress).isel(H=0)
    return Estimate(result["mean"].values, result["stderr"].values)


def prices(
    models: Sequence[Parameters], options: EuropeanOptions, sampling: Sampling
) -> list[Prices]:
    """Return the prices (maturity, strike) of each of some models that differ only in η and ρ."""
    mean, stderr = (np.split(each, len(models), 1) for each in _estimate(models, options, sampling))
    return [Prices(*map(Estimate, *own)) for own in zip(mean, stderr, strict=True)]


def price_changes(
    model: Parameters, options: EuropeanOptions, sampling: Sampling, coarser: Sequence[int]
) -> list[Estimate]:
    """Return how the prices (maturity, strike) change on each grid of these fewer steps."""
    return list(map(Estimate, *_estimate([model], options, sampling, coarser)))
