"""Fractional Brownian motion at any scale.

The names listed here are the public interface, and each is imported when it is first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dfbm.version import __version__

if TYPE_CHECKING:
    from dfbm import derived, plot, spectral
    from dfbm.analysis.expectations import expectation
    from dfbm.analysis.hurst import estimate_hurst
    from dfbm.analysis.laws import covariance
    from dfbm.analysis.verification import verify
    from dfbm.compute.series import evaluate
    from dfbm.ensemble import Ensemble, sample
    from dfbm.store.read import open_zarr

__all__ = [
    "Ensemble",
    "__version__",
    "covariance",
    "derived",
    "estimate_hurst",
    "evaluate",
    "expectation",
    "open_zarr",
    "plot",
    "sample",
    "spectral",
    "verify",
]

_HOMES = {
    "Ensemble": "ensemble",
    "covariance": "analysis.laws",
    "estimate_hurst": "analysis.hurst",
    "evaluate": "compute.series",
    "expectation": "analysis.expectations",
    "open_zarr": "store.read",
    "sample": "ensemble",
    "verify": "analysis.verification",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"dfbm.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"dfbm.{name}")
    raise AttributeError(f"module 'dfbm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
