"""Fractional Brownian motion at any scale.

The names listed here are the public interface. Each is imported when it is first used, so that
`import dfbm` loads neither dask nor Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dfbm.version import __version__

if TYPE_CHECKING:  # for type checkers and editors, which do not run `__getattr__`
    from dfbm.derived.evaluation import evaluate as evaluate
    from dfbm.ensemble.ensemble import Ensemble as Ensemble
    from dfbm.ensemble.ensemble import sample as sample
    from dfbm.ensemble.mapped import Mapped as Mapped
    from dfbm.ensemble.plan import Plan as Plan
    from dfbm.functionals.loops import pathwise as pathwise
    from dfbm.functionals.sde import SDE as SDE
    from dfbm.inference.hurst import HurstEstimate as HurstEstimate
    from dfbm.inference.hurst import estimate_hurst as estimate_hurst
    from dfbm.inference.likelihood.change_points import change_points as change_points
    from dfbm.inference.likelihood.fit import compare as compare
    from dfbm.inference.likelihood.fit import fit as fit
    from dfbm.inference.likelihood.result import Fit as Fit
    from dfbm.laws.process import Process as Process
    from dfbm.laws.varying_hurst import Uniform as Uniform
    from dfbm.models.rough_bergomi import RoughBergomi as RoughBergomi
    from dfbm.montecarlo.distribution import distribution as distribution
    from dfbm.montecarlo.expectation import expectation as expectation
    from dfbm.processes import covariance as covariance
    from dfbm.store.read import open_zarr as open_zarr
    from dfbm.verification.report import Report as Report
    from dfbm.verification.verify import verify as verify

# The module that defines each public class and function.
_HOMES = {
    "Ensemble": "ensemble.ensemble",
    "Fit": "inference.likelihood.result",
    "HurstEstimate": "inference.hurst",
    "Mapped": "ensemble.mapped",
    "Plan": "ensemble.plan",
    "Process": "laws.process",
    "Report": "verification.report",
    "RoughBergomi": "models.rough_bergomi",
    "SDE": "functionals.sde",
    "Uniform": "laws.varying_hurst",
    "change_points": "inference.likelihood.change_points",
    "compare": "inference.likelihood.fit",
    "covariance": "processes",
    "distribution": "montecarlo.distribution",
    "estimate_hurst": "inference.hurst",
    "evaluate": "derived.evaluation",
    "expectation": "montecarlo.expectation",
    "fit": "inference.likelihood.fit",
    "open_zarr": "store.read",
    "pathwise": "functionals.loops",
    "sample": "ensemble.ensemble",
    "verify": "verification.verify",
}
__all__ = ["__version__", "derived", "functionals", "plot", "processes", "spectral", *_HOMES]


def __getattr__(name: str) -> Any:
    """Import a public name or subpackage."""
    if name in _HOMES:
        return getattr(import_module(f"dfbm.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"dfbm.{name}")
    raise AttributeError(f"module 'dfbm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
