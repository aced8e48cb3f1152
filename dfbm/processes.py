"""The processes that have a parameter. Pass one as `process`; fBm and Liouville go by name."""

from typing import Any

from numpy.typing import ArrayLike

from dfbm.laws.arfima import Arfima
from dfbm.laws.fbm import FBM
from dfbm.laws.ornstein_uhlenbeck import OrnsteinUhlenbeck
from dfbm.laws.tempered import Tempered
from dfbm.model.arguments import check_array

__all__ = ["Arfima", "OrnsteinUhlenbeck", "Tempered"]


# Its public name is `dfbm.covariance`.
def covariance(hurst: ArrayLike, s: ArrayLike, t: ArrayLike) -> Any:
    """The covariance of fBm, `R_H(s, t) = ½ (s^2H + t^2H − |t − s|^2H)`.

    Parameters
    ----------
    hurst, s, t : array_like
        H in (0, 1), and times of at least 0. They broadcast, by name if they are DataArrays.

    Examples
    --------
    >>> import dfbm
    >>> dfbm.covariance(0.5, [1.0, 2.0, 3.0], 2.0).round(12)
    array([1., 2., 2.])
    """
    if any(hasattr(argument, "dims") for argument in (hurst, s, t)):
        import xarray as xr

        return xr.apply_ufunc(covariance, hurst, s, t, keep_attrs=False, dask="parallelized")
    hurst = check_array("hurst", hurst)
    s = check_array("s", s)
    t = check_array("t", t)
    if ((hurst <= 0) | (hurst >= 1)).any():
        raise ValueError(f"hurst must be strictly between 0 and 1, got {hurst}")
    if (s < 0).any() or (t < 0).any():
        raise ValueError("s and t must be at least 0")
    return FBM.covariance(hurst, s, t)
