"""Which options go together. docs/reference/processes.md has the table. A refusal names both."""

from collections.abc import Iterator

import numpy as np

from dfbm.model.description import Description
from dfbm.model.given import Given
from dfbm.model.process import Embeddable, Volterra
from dfbm.processes.fbm import FBM


def _of_method(description: Description) -> None:
    method, brownian, own = description.method, description.brownian, description.own_coefficients
    if brownian and not method.pathwise:
        raise ValueError(
            f"method {method.name!r} has no driving Brownian motion, since it matches only the "
            "law: use 'exact' or 'strong' with brownian"
        )
    if own and method.truncated:
        raise ValueError(f"coupling 'path' needs method 'exact', got method {method.name!r}")
    if own and brownian:
        raise ValueError(
            "coupling 'path' does not go with brownian, since V then differs from the driver's "
            "coefficients: leave coupling unset"
        )


def _needing_a_kernel(description: Description) -> Iterator[str]:
    if description.method.truncated:
        yield f"method {description.method.name!r}"
    if description.brownian:
        yield "brownian"
    if description.order and not description.own_coefficients:
        yield "coupling 'noise'"


def _unusual_noise(description: Description, *, pairs: bool) -> Iterator[str]:
    kind = description.noise.kind
    if not kind.seeded:
        yield "an array as noise"
    elif kind.sequences or (kind.paired and not pairs):
        yield f"noise {kind.name!r}"


def _along(description: Description) -> str:
    """The option that made H vary, as the user passed it: `Uniform` needs no `along`."""
    if description.variation and description.variation.law:
        return "hurst Uniform"
    return f"along {description.along!r}"


def _against_given(description: Description, given: Given) -> Iterator[tuple[str, str]]:
    yield from ((o, "conditioning keeps no white noise") for o in _needing_a_kernel(description))
    if description.along == "sample":
        yield _along(description), "each H has a conditional law of its own; give a list of a few H"
    if description.along == "t" and not np.isin(given.times, [0, *description.grid.times]).all():
        yield "along 't'", "H is known only for the run's steps, so the times must be among its own"
    if description.joint:
        yield "correlation along 'component'", "one component's values then say more about another"
    elif description.correlated and given.noise.any():
        yield "correlation", "noisy values of one component then say more about another"


def _clashes(description: Description) -> Iterator[tuple[str, str, str]]:
    """Two options, and why they do not go together."""
    process = description.process
    along = _along(description)
    named, kernel = f"process {process.label!r}", list(_needing_a_kernel(description))
    if description.given:
        yield from (("given", *clash) for clash in _against_given(description, description.given))
    if description.along in ("sample", "component"):
        others = [*_unusual_noise(description, pairs=description.along != "sample")]
        others += kernel[:1] * (description.method.truncated or description.brownian)
        others += [f"order {description.order} or its coupling"] * bool(description.order)
        for other in others:
            why = f"an H for each {description.along} is drawn by method 'exact' at order 0"
            if other == "brownian":
                why = "the driving Brownian motion is drawn only for one H, or for a list of them"
            yield along, other, why
    if description.along == "t":
        yield from ((along, other, "it has no kernel on white noise") for other in kernel)
        if not isinstance(process, Embeddable):
            yield along, named, f"only {FBM.name} has an H that changes with time"
    if description.components:
        option = "correlation" if description.correlated else "components"
        why = "each component needs noise of its own"
        yield from ((option, other, why) for other in _unusual_noise(description, pairs=True))
    if description.joint and not isinstance(process, Embeddable):
        yield f"correlation {along}", named, f"only {FBM.name} has a joint law at several H"
    if not isinstance(process, Volterra):
        yield from ((named, other, "it has no kernel on white noise") for other in kernel)


def require_compatible(description: Description) -> None:
    for one, other, why in _clashes(description):
        raise ValueError(f"{one} does not go with {other}: {why}")
    _of_method(description)
