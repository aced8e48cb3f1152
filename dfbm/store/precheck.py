"""Compare what a store holds with a fresh draw, before a run changes anything in it."""

import numpy as np
from numpy.typing import NDArray

from dfbm.model import Mask
from dfbm.model.grid import thinned
from dfbm.processes.own import Own
from dfbm.store.audit import FOREIGN, Finding, audit_ends, audit_most, audit_whole
from dfbm.store.crew import Crew
from dfbm.store.objects import damaged
from dfbm.store.survey import keys_of, survey

_COMPARED = 16  # chunks of each H, which decide whether a store has another process


def refuse_another_process(crew: Crew, findings: NDArray[np.uint8]) -> None:
    """Refuse a user's process if most of the intact chunks of some H disagree with it.

    A digest sees only some entries of a covariance, but a path depends on all of them. `findings`
    are those of `audit_whole`, by (chunk, part).
    """
    layout = crew.layout
    process = layout.description.process
    if not isinstance(process, Own):
        return
    foreign = (findings == Finding.FOREIGN) & [part.variable == "paths" for part in layout.parts]
    counts = foreign.sum(axis=0)
    outvoted = counts > (findings == Finding.SOUND).sum(axis=0)
    # An only chunk has no others to vote with it, so its samples vote: a few changed are damage.
    only = foreign & outvoted & (counts == 1)
    mostly_foreign = crew.run(audit_most, only, "comparing") == Finding.FOREIGN
    if mostly_foreign.any() or (outvoted & (counts > 1)).any():
        raise ValueError(
            f"{crew.location} holds paths that {process.label!r} does not give. They were drawn "
            "from another covariance, or changed since, or drawn wrongly by an earlier release. "
            "The store is left as it is: pass the process that wrote it, choose another location, "
            "or overwrite it (--overwrite)"
        )


def require_same_process(crew: Crew) -> None:
    """Compare some chunks with a user's process: by their ends, and whole if one disagrees."""
    layout = crew.layout
    present = ~survey(crew.location, layout).missing
    compared = np.zeros(present.shape, bool)
    for column, part in enumerate(layout.parts):
        if part.variable == "paths":
            chunks = np.flatnonzero(present[:, column])
            compared[chunks[thinned(len(chunks), _COMPARED)], column] = True
    doubted = (crew.run(audit_ends, compared, "comparing") > Finding.SOUND).any(axis=0)
    refuse_another_process(crew, crew.run(audit_whole, compared & doubted, "checking"))


def audit_complete(crew: Crew) -> Mask:
    """Refuse to extend a complete store that holds other samples, while it still opens.

    Those may be a user's change, so only `repair` replaces them. The result flags the objects that
    are sound, by (chunk, part).
    """
    location, layout = crew.location, crew.layout
    findings = crew.run(audit_ends, ~survey(location, layout).missing, "checking")
    for key in keys_of(layout, findings == Finding.FOREIGN):
        raise damaged(location, key, FOREIGN)
    return np.asarray(findings == Finding.SOUND)
