"""`RoughBergomi`: the public face of the model. The other files of this folder do its work."""

import secrets
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from dfbm.ensemble.mapped import Mapped
from dfbm.ensemble.options import MAX_SAMPLES
from dfbm.model.arguments import check_array, check_real, whole_number
from dfbm.model.progress import warn
from dfbm.models.calibration import Calibration, calibrate
from dfbm.models.forward_variance import ForwardVariance
from dfbm.models.option_prices import Sampling
from dfbm.models.parameters import MOST_MATURITY, MOST_VOLATILITY, Parameters
from dfbm.models.price_paths import price_paths
from dfbm.models.quotes import Quotes
from dfbm.models.smile import DEFAULT_SAMPLES, DEFAULT_STEPS, check_options, find_surface
from dfbm.models.surface import labelled_surface
from dfbm.models.vix import vix_prices

_LEAST_SAMPLES = 100  # from which a standard error means something
_MAX_STEPS = 2**20
_MOST_WINDOW = 10.0  # years: more is taken for a number of days
_VIX_SAMPLES = 2**18

Curve = float | Callable[[Any], Any]


def _check_samples(samples: object) -> int | None:
    return (
        None if samples is None else whole_number("samples", samples, _LEAST_SAMPLES, MAX_SAMPLES)
    )


def _check_steps(steps: object) -> int | None:
    return None if steps is None else whole_number("steps", steps, 1, _MAX_STEPS)


def _check_seed(seed: object) -> int:
    if seed is None:
        return secrets.randbits(63)
    return whole_number("seed", seed, 0, 2**64 - 1, floats=False)


class RoughBergomi:
    """The rough Bergomi model of a price and its variance.

    The variance is v(t) = ξ(t) exp(η Y(t) − η² t^2H / 2), where Y is a rough Gaussian process of
    variance t^2H. The price starts at 1, with no interest. Times are in years, and volatilities are
    fractions, not percent. The work runs on the current dask client, or on threads.

    Parameters
    ----------
    hurst : float
        H, between 0 and 1. Markets have about 0.1.
    eta : float
        η, the volatility of the variance, at least 0.
    rho : float
        ρ, the correlation of the price's noise with the variance's, from −1 to 1.
    forward_variance : float, or function of time
        ξ, the mean of the variance: 0.04 for a volatility of 20%.

    Warns
    -----
    UserWarning
        If ρ is above 0, since the price is then no true martingale in continuous time.

    Examples
    --------
    >>> import dfbm
    >>> model = dfbm.RoughBergomi(hurst=0.07, eta=1.9, rho=-0.9, forward_variance=0.235**2)
    >>> smile = model.smile(0.25, [-0.1787, 0, 0.1041], samples=8192, steps=312, seed=1)
    >>> smile["volatility"].values.round(2)
    array([[0.3 , 0.21, 0.16]])
    """

    def __init__(self, hurst: float, eta: float, rho: float, forward_variance: Curve) -> None:
        self._model = Parameters.from_arguments(hurst, eta, rho, forward_variance)
        self._calibration: Calibration | None = None
        if self.rho > 0:
            warn(
                f"with rho = {self.rho:.3g}, above 0, the price is no true martingale in "
                "continuous time. Means over its paths rest on rare ones, so their standard errors "
                "may be too small. `smile` is safe: it prices each call from its put"
            )

    @property
    def hurst(self) -> float:
        """H."""
        return self._model.hurst

    @property
    def eta(self) -> float:
        """η."""
        return self._model.eta

    @property
    def rho(self) -> float:
        """ρ."""
        return self._model.rho

    @property
    def forward_variance(self) -> Curve:
        """ξ, as it was given."""
        return self._model.curve.given

    @property
    def residuals(self) -> pd.Series | None:
        """After `calibrate`, the model's volatilities less the quoted ones, with their index."""
        return self._calibration.residuals if self._calibration else None

    @property
    def parameters(self) -> xr.Dataset | None:
        """After `calibrate`, the `estimate`, `stderr` and `bias` of each, along `parameter`.

        `stderr` is from the sampling, and from the scatter of the quotes about the model. `bias` is
        about how far the estimate would move on ever finer grids.
        """
        return self._calibration.parameters if self._calibration else None

    def __repr__(self) -> str:
        curve = self.forward_variance
        curve_text = getattr(curve, "__name__", "function") if callable(curve) else f"{curve:.6g}"
        text = (
            f"dfbm.RoughBergomi(hurst={self.hurst:.6g}, eta={self.eta:.6g}, rho={self.rho:.6g}, "
            f"forward_variance={curve_text})"
        )
        if self.residuals is None:
            return text
        error = np.sqrt(np.square(self.residuals).mean())
        return f"<{text}, {error:.2g} from {self.residuals.count():,} quotes (root mean square)>"

    def paths(
        self,
        samples: int,
        *,
        steps: int | None = None,
        horizon: float | None = None,
        times: ArrayLike | None = None,
        seed: int | None = None,
    ) -> Mapped:
        """Return paths of the model, described but not yet drawn.

        The variance is exact at the times. The price holds it fixed within each step, so it needs
        hundreds of steps even if a payoff looks at only a few of them.

        Parameters
        ----------
        samples, steps, horizon, times, seed
            As for `Ensemble`. A seed gives models of any parameters the same random numbers.

        Returns
        -------
        Mapped
            With the variables `price` and `variance`, along (sample, t).

        Warns
        -----
        UserWarning
            If `times` are so few that they look like the dates of a payoff, and not like a grid.
        """
        return price_paths(
            self._model.with_empty_cache(),
            samples,
            steps=steps,
            horizon=horizon,
            times=times,
            seed=seed,
        )

    def smile(
        self,
        maturities: ArrayLike,
        log_strikes: ArrayLike,
        *,
        samples: int | None = None,
        steps: int | None = None,
        tolerance: float | None = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Price European options, and give their implied volatilities with both of their errors.

        Parameters
        ----------
        maturities : float, or a list of them
        log_strikes : list of float, or a row of them for each maturity
            ln(strike / forward price). The option is a put below 0, and else a call.
        samples : int, optional
            Paths, each of which is also used mirrored. Unset: 65,536. With `tolerance`, the most
            that are used.
        steps : int, optional
            Up to each maturity, however short. Unset: 1,024, or what `tolerance` needs.
        tolerance : float, optional
            Bring each volatility's standard error, and its bias, down to this.
        seed, progress : optional
            As for `Ensemble` and `expectation`.

        Returns
        -------
        xarray.Dataset
            `price`, `volatility`, their `NAME_stderr`, and `volatility_bias`, along (maturity,
            strike). The last bounds how far the volatility would move on ever finer grids. The
            coordinate `log_strike` labels the strikes.

        Warns
        -----
        UserWarning
            If a strike is too far out to be priced, whose results are then NaN; if the tolerance is
            not met; or if the grid is too coarse for its bias to be judged.
        """
        surface = find_surface(
            self._model.with_empty_cache(),
            check_options(maturities, log_strikes),
            samples=_check_samples(samples),
            steps=_check_steps(steps),
            tolerance=None if tolerance is None else check_real("tolerance", tolerance, 0),
            seed=_check_seed(seed),
            progress=progress,
        )
        return labelled_surface(surface)

    def vix(
        self,
        maturity: float,
        strikes: ArrayLike = (),
        *,
        window: float = 1 / 12,
        samples: int | None = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Price a future and calls on the VIX: the root of the variance expected over a window.

        Parameters
        ----------
        maturity : float
        strikes : list of float, optional
            Of the calls, as fractions: 0.2 for a VIX of 20.
        window : float
            The time after the maturity over which the variance is averaged.
        samples : int, optional
            Unset: 262,144.
        seed, progress : optional
            As for `Ensemble` and `expectation`.

        Returns
        -------
        xarray.Dataset
            `future`, `call` along `strike`, and their `NAME_stderr`. A call that is too far out to
            be priced is NaN, with a warning.
        """
        levels = np.atleast_1d(check_array("strikes", strikes))
        is_wrong = (levels < 0) | (levels > MOST_VOLATILITY)
        if levels.ndim > 1 or is_wrong.any():
            got = f"{levels[is_wrong][0]:g}" if is_wrong.any() else f"the shape {levels.shape}"
            raise ValueError(
                f"strikes must be a list of fractions from 0 to {MOST_VOLATILITY:g}, got {got}: a "
                "VIX of 20 is 0.2"
            )
        return vix_prices(
            self._model.with_empty_cache(),
            maturity=check_real("maturity, in years,", maturity, 0, MOST_MATURITY),
            strikes=levels,
            window=check_real("window, in years,", window, 0, _MOST_WINDOW),
            samples=_check_samples(samples) or _VIX_SAMPLES,
            seed=_check_seed(seed),
            progress=progress,
        )

    @classmethod
    def calibrate(
        cls,
        quotes: Any,
        forward_variance: Curve,
        *,
        samples: int | None = None,
        steps: int | None = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> Self:
        """Return the model whose H, η and ρ fit some quoted volatilities best, by least squares.

        Parameters
        ----------
        quotes : DataFrame, dict of columns, or Dataset
            With `maturity`, `log_strike` and `volatility`. Other columns are ignored.
        forward_variance : float, or function of time
            It is held as it is given.
        samples, steps, seed, progress : optional
            As for `smile`.

        Returns
        -------
        RoughBergomi
            Its `residuals` and `parameters` hold the errors of the fit.

        Warns
        -----
        UserWarning
            If a quote is too far out to be priced, and so is left out; if the fit is poor; or if a
            parameter is at an end of its range, or is hardly fixed by the quotes.
        """
        sampling = Sampling(
            samples=_check_samples(samples) or DEFAULT_SAMPLES,
            steps=_check_steps(steps) or DEFAULT_STEPS,
            seed=_check_seed(seed),
            progress=progress,
        )
        curve = ForwardVariance.from_argument(forward_variance)
        calibration = calibrate(Quotes.from_table(quotes), curve, sampling)
        fitted = calibration.model
        model = cls(fitted.hurst, fitted.eta, fitted.rho, forward_variance)
        model._calibration = calibration
        return model
