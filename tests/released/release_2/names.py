"""The public names, their signatures, and the documented names on results."""

import inspect
from functools import partial, reduce

import dfbm
from tests.released.release_2 import inputs

_CALLABLES = {
    "": "Ensemble Uniform covariance estimate_hurst evaluate expectation fit open_zarr sample"
    " verify",
    "Ensemble.": "plan to_numpy to_xarray to_zarr",
    "Fit.": "predict sample to_dict to_json",
    "Plan.": "to_dict",
    "Process.": "covariance",
    "Report.": "to_dict to_json",
    "derived.": "bridge geometric increments ornstein_uhlenbeck",
    "plot.": "covariance errors fit increments paths variance",
    "processes.": "OrnsteinUhlenbeck OrnsteinUhlenbeck.covariance Tempered Tempered.covariance",
    "spectral.": "covariance_error covariance_matrix fractional_integration invert kernel"
    " kernel_matrix legendre multiplication power reflection transform",
}


def signature(name):
    """Each parameter with its kind, its default, and its place if it may be passed by position."""
    function = reduce(getattr, name.split("."), dfbm)
    described = {}
    required = []
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        words = [parameter.kind.name]
        if parameter.kind.name.startswith("POSITIONAL"):
            words.append(str(place))
        if parameter.default is not parameter.empty:
            words.append(f"= {parameter.default!r}")
        elif not parameter.kind.name.startswith("VAR"):
            required.append(parameter.name)
        described[parameter.name] = " ".join(words)
    return {"parameters": described, "required": required}


def exported():
    modules = (dfbm, dfbm.derived, dfbm.plot, dfbm.processes, dfbm.spectral)
    return {
        module.__name__: {name: hasattr(module, name) for name in module.__all__}
        for module in modules
    }


def attributes():
    """The names on each result, and whether it is of its public class."""
    ensemble = inputs.member("strong", 200)
    report = dfbm.verify(ensemble, against="method")
    verdict = dfbm.verify(inputs.member("fbm", 200)).verdicts[0]
    results = {
        "Ensemble": ensemble,
        "Plan": ensemble.plan(),
        "Report": report,
        "Fit": dfbm.fit(inputs.fbm(0.3, 1, range(1, 33))),
        "HurstEstimate": dfbm.estimate_hurst(inputs.fbm(0.3, 1, range(1, 33))),
        "Uniform": dfbm.Uniform(0.1, 0.9),
    }
    parts = {
        "verdict": verdict,
        "check": verdict.checks[0],
        "power": verdict.power,
        "bias": report.verdicts[0].bias,
    }
    names = {
        kind: {name: True for name in dir(result) if not name.startswith("_")}
        for kind, result in (results | parts).items()
    }
    classes = {kind: isinstance(result, getattr(dfbm, kind)) for kind, result in results.items()}
    shown = {kind: "<" in results[kind]._repr_html_() for kind in list(results)[:4]}
    return names | {"classes": classes, "shown in a notebook": shown}


def processes():
    ou = dfbm.processes.OrnsteinUhlenbeck(theta=2)
    tempered = dfbm.processes.Tempered(rate=3)
    return {
        "parameters": [ou.theta, tempered.rate],
        "names": [ou.name, tempered.name],
        "are processes": [isinstance(each, dfbm.Process) for each in (ou, tempered)],
        "from text": dfbm.Ensemble(0.3, 1, process="ou:theta=2").process,
    }


CASES = {"exported": exported, "attributes": attributes, "processes": processes}
for _owner, _names in _CALLABLES.items():
    CASES |= {_owner + name: partial(signature, _owner + name) for name in _names.split()}
