"""From what a user gives as `process`, or what attributes say, to the process."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import fields
from typing import Any

from dfbm.laws.averaged import Averaged
from dfbm.laws.fbm import FBM
from dfbm.laws.liouville import LIOUVILLE
from dfbm.laws.ornstein_uhlenbeck import OrnsteinUhlenbeck
from dfbm.laws.process import KnownProcess, Process
from dfbm.laws.tempered import Tempered
from dfbm.laws.user_process import UserProcess
from dfbm.model import Array

# The processes that have a parameter. Pass one as `process`; fBm and Liouville go by name.


PROCESSES: dict[str, KnownProcess] = {process.name: process for process in (FBM, LIOUVILLE)}
WITH_PARAMETERS: dict[str, type[KnownProcess]] = {
    kind.name: kind for kind in (OrnsteinUhlenbeck, Tempered)
}


_ALIASES = dict.fromkeys(("ou", "ornsteinuhlenbeck"), OrnsteinUhlenbeck.name)


def _form(name: str) -> str:
    return f"{name}:" + ",".join(f"{field.name}=NUMBER" for field in fields(WITH_PARAMETERS[name]))


def named(text: object) -> KnownProcess:
    """A name such as "fbm" or "tempered:rate=2". It never leads to code outside dfbm."""
    name, _, rest = text.partition(":") if isinstance(text, str) else ("", "", "")
    if name in PROCESSES and name == text:
        return PROCESSES[name]
    name = _ALIASES.get(name.lower().replace("-", ""), name)
    pairs = []
    with suppress(ValueError):
        pairs = [
            (key.strip(), float(value)) for key, value in (p.split("=") for p in rest.split(","))
        ]
    kind = Averaged if name == Averaged.name else WITH_PARAMETERS.get(name)
    if kind is None or [key for key, _ in pairs] != [field.name for field in fields(kind)]:
        names = ", ".join(map(repr, [*PROCESSES, *map(_form, WITH_PARAMETERS)]))
        raise ValueError(f"process must be one of {names}, or a dfbm.Process, got {text!r}")
    return kind(**dict(pairs))


def process_for(given: object, hursts: Sequence[float], times: Array) -> KnownProcess:
    """A user's own is checked at these H and times."""
    if isinstance(given, type) and issubclass(given, Process):
        raise TypeError(f"process must be an instance: pass {given.__name__}(…), not the class")
    if not isinstance(given, Process):
        return named(given)
    if isinstance(given, KnownProcess) and type(given) in (UserProcess, *WITH_PARAMETERS.values()):
        return given
    own = UserProcess.of(given, hursts, times)
    for hurst in hursts:
        own.check(hurst, times)
    return own


def recorded(attrs: Mapping[Any, Any]) -> KnownProcess:
    """The process that `KnownProcess.attributes` gave these."""
    if "covariance_digest" in attrs:
        return UserProcess(
            str(attrs["process"]), str(attrs["covariance_digest"]), "random_start" in attrs
        )
    try:
        return named(attrs["process"])
    except ValueError:
        known = ", ".join([*PROCESSES, *WITH_PARAMETERS])
        raise ValueError(
            f"the process {attrs['process']!r} is not among this dfbm's ({known}): "
            "the data come from another version, or their attributes were changed"
        ) from None
