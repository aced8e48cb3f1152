"""Look up processes by name, and build laws from their parts or from their attributes.

`build_law` is the one place where the options `along`, `components`, `correlation` and `given`
become a `Law`, whether they are an Ensemble's, a store's, or a claim made to the verifier.
"""

import base64
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dfbm.laws.arfima import Arfima
from dfbm.laws.averaged import Averaged
from dfbm.laws.composed import Conditioned
from dfbm.laws.fbm import FBM
from dfbm.laws.law import ConstantHurst, Law, SimpleLaw
from dfbm.laws.liouville import LIOUVILLE
from dfbm.laws.multifractional import HurstPerStep
from dfbm.laws.multivariate import HurstPerComponent, Multivariate
from dfbm.laws.observations import Given
from dfbm.laws.ornstein_uhlenbeck import OrnsteinUhlenbeck
from dfbm.laws.process import KnownProcess, Process
from dfbm.laws.tempered import Tempered
from dfbm.laws.user_process import UserProcess
from dfbm.laws.varying_hurst import HurstPerSample, UniformHurst
from dfbm.model import Array
from dfbm.model.grid import Grid

PROCESSES: dict[str, KnownProcess] = {process.name: process for process in (FBM, LIOUVILLE)}
WITH_PARAMETERS: dict[str, type[KnownProcess]] = {
    kind.name: kind for kind in (OrnsteinUhlenbeck, Tempered, Arfima)
}
_ALIASES = dict.fromkeys(("ou", "ornsteinuhlenbeck"), OrnsteinUhlenbeck.name)

ALONG: dict[str, type[SimpleLaw]] = {
    kind.along: kind for kind in (ConstantHurst, HurstPerSample, HurstPerStep, HurstPerComponent)
}
# The attributes that only some laws have, and that travel with a variable out of its Dataset.
OPTIONAL_LAW_ATTRIBUTES = (
    "along",
    "times_digest",
    "correlation",
    "covariance_digest",
    "random_start",
    "given",
)


class UnknownProcessError(ValueError):
    """A `process` is not the name of one, or lacks the parameters that its name needs."""


def _unknown_process(text: object) -> UnknownProcessError:
    """Return the error for a `process` that is none, with the form of each that would be."""
    forms = [*PROCESSES, *(kind.label_form() for kind in WITH_PARAMETERS.values())]
    listed = ", ".join(map(repr, forms))
    return UnknownProcessError(f"process must be one of {listed}, or a dfbm.Process, got {text!r}")


def process_from_name(text: object) -> KnownProcess:
    """Return the process of a name such as "fbm" or "tempered:rate=2". No outside code is run."""
    if not isinstance(text, str):
        raise _unknown_process(text)
    if text in PROCESSES:
        return PROCESSES[text]
    name, colon, settings = text.partition(":")
    name = _ALIASES.get(name.lower().replace("-", ""), name)
    kind = Averaged if name == Averaged.name else WITH_PARAMETERS.get(name)
    try:
        pairs = [setting.split("=") for setting in settings.split(",")] if colon else []
        parameters = {key.strip(): float(value) for key, value in pairs}
    except ValueError:
        raise _unknown_process(text) from None
    if kind is None or len(parameters) < len(pairs):
        raise _unknown_process(text)
    process = kind.from_parameters(parameters)
    if process is None:
        raise _unknown_process(text)
    return process


def process_for(process: object, hursts: Sequence[float], times: Array) -> KnownProcess:
    """Return the process that an argument means. A user's own is checked at these H and times."""
    if isinstance(process, type) and issubclass(process, Process):
        raise TypeError(f"process must be an instance: pass {process.__name__}(…), not the class")
    if not isinstance(process, Process):
        return process_from_name(process)
    # A user's subclass of one of dfbm's may change the covariance, so it counts as their own.
    if isinstance(process, KnownProcess) and type(process) in (
        UserProcess,
        *WITH_PARAMETERS.values(),
    ):
        return process
    wrapped = UserProcess.wrap(process, hursts, times)
    for hurst in hursts:
        wrapped.check(hurst, times)
    return wrapped


def process_from_attributes(attrs: Mapping[Any, Any]) -> KnownProcess:
    """Return the process that `KnownProcess.attributes` recorded."""
    if "covariance_digest" in attrs:
        return UserProcess(
            user_name=str(attrs["process"]),
            digest=str(attrs["covariance_digest"]),
            varies_at_zero="random_start" in attrs,
        )
    try:
        return process_from_name(attrs["process"])
    except ValueError:
        known = ", ".join([*PROCESSES, *WITH_PARAMETERS])
        raise ValueError(
            f"the process {attrs['process']!r} is not among this dfbm's ({known}): "
            "the data come from another version, or their attributes were changed"
        ) from None


def build_law(
    kind: type[SimpleLaw],
    process: KnownProcess,
    hursts: Array,
    grid: Grid,
    *,
    correlation: Array | None = None,
    given: Given | None = None,
) -> Law:
    """Compose a law from checked parts, or raise ValueError if they do not go together.

    `kind` says how H varies. `correlation` has a row for each component, and is None for paths
    without that dimension.
    """
    law: Law = kind.from_hursts(process, np.asarray(hursts, np.float64), grid)
    if correlation is not None:
        law = Multivariate.with_correlation(law, correlation)
    if given is not None:
        process.checked_times(given.times, "the times in given")
        law = Conditioned(law, given)
    return law


def long_list_attributes(law: Law) -> dict[str, str]:
    """Return what a store needs beside `Law.attributes`: a list of H that is too long for those."""
    listed = law.simple.long_hurst_list
    if not listed:
        return {}
    return {
        "hurst_sha256": hashlib.sha256(listed).hexdigest(),
        "hurst_base64": base64.b64encode(listed).decode(),
    }


def _hursts_from_attributes(attrs: Mapping[str, Any]) -> Array:
    if "hurst_base64" not in attrs:
        return np.array([float(hurst) for hurst in attrs["hurst"]])
    listed = base64.b64decode(attrs["hurst_base64"])
    if hashlib.sha256(listed).hexdigest() != attrs["hurst_sha256"]:
        raise ValueError("the list of H was changed")
    return np.frombuffer(listed)


def law_from_attributes(attrs: Mapping[str, Any], grid: Grid) -> Law:
    """Return the law that `Law.attributes` and `long_list_attributes` recorded for this grid."""
    kind = UniformHurst if "hurst_law" in attrs else ALONG[attrs.get("along", ConstantHurst.along)]
    correlation = None
    if count := int(attrs.get("components", 0)):
        correlation = np.reshape(attrs.get("correlation", np.eye(count)), (count, count))
    return build_law(
        kind,
        process_from_attributes(attrs),
        _hursts_from_attributes(attrs),
        grid,
        correlation=correlation,
        given=Given.from_attributes(attrs),
    )
