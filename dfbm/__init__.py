"""Fractional Brownian motion at any scale.

The names listed here are the public interface, and each is imported when it is first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dfbm.version import __version__

if TYPE_CHECKING:
    from dfbm import derived as derived
    from dfbm import plot as plot
    from dfbm import processes as processes
    from dfbm import spectral as spectral
    from dfbm.derived.evaluation import evaluate as evaluate
    from dfbm.ensemble.front import Ensemble as Ensemble
    from dfbm.ensemble.front import sample as sample
    from dfbm.ensemble.plan import Plan as Plan
    from dfbm.inference.hurst import HurstEstimate as HurstEstimate
    from dfbm.inference.hurst import estimate_hurst as estimate_hurst
    from dfbm.inference.likelihood.entry import fit as fit
    from dfbm.inference.likelihood.result import Fit as Fit
    from dfbm.model.process import Process as Process
    from dfbm.model.variation import Uniform as Uniform
    from dfbm.montecarlo.estimate import expectation as expectation
    from dfbm.store.read import open_zarr as open_zarr
    from dfbm.verification.procedure import verify as verify
    from dfbm.verification.report import Report as Report
    from dfbm.verification.target import covariance as covariance

_HOMES = {
    "Ensemble": "ensemble.front",
    "Fit": "inference.likelihood.result",
    "HurstEstimate": "inference.hurst",
    "Plan": "ensemble.plan",
    "Process": "model.process",
    "Report": "verification.report",
    "Uniform": "model.variation",
    "covariance": "verification.target",
    "estimate_hurst": "inference.hurst",
    "evaluate": "derived.evaluation",
    "expectation": "montecarlo.estimate",
    "fit": "inference.likelihood.entry",
    "open_zarr": "store.read",
    "sample": "ensemble.front",
    "verify": "verification.procedure",
}
__all__ = ["__version__", "derived", "plot", "processes", "spectral", *_HOMES]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"dfbm.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"dfbm.{name}")
    raise AttributeError(f"module 'dfbm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
