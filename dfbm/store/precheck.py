"""Compare what a store holds with a fresh draw, before a run changes anything in it."""

import numpy as np

from dfbm.model import Mask
from dfbm.model.grid import thinned
from dfbm.processes.own import Own
from dfbm.store.audit import FOREIGN, Finding, audit_either_end, audit_ends, audit_whole
from dfbm.store.crew import Crew
from dfbm.store.objects import damaged
from dfbm.store.survey import keys_of, survey

_COMPARED = 16  # chunks of each H, which decide whether a store has another process


def require_same_process(crew: Crew) -> None:
    """Refuse a user's process if it gives none of the intact paths that a store has of some H.

    A digest sees only some entries of a covariance, but a path depends on all of them. One path
    that agrees shows the process to be right, and any others to be damage.
    """
    location, layout = crew.location, crew.layout
    process = layout.description.process
    if not isinstance(process, Own) or not crew.can_draw:
        return
    present = ~survey(location, layout).missing
    compared = np.zeros(present.shape, bool)
    for column, part in enumerate(layout.parts):
        if part.variable == "paths":
            chunks = np.flatnonzero(present[:, column])
            compared[chunks[thinned(len(chunks), _COMPARED)], column] = True
    agreed = (crew.run(audit_either_end, compared, "comparing") == Finding.SOUND).any(axis=0)
    # Only a whole object shows its checksum, and so whether it is intact.
    if (crew.run(audit_whole, compared & ~agreed, "comparing") == Finding.FOREIGN).any():
        raise ValueError(
            f"{location} holds paths that {process.label!r} does not give, so it was drawn from "
            "another covariance, or all its values were changed. It is left as it is: pass the "
            "process that wrote it, choose another location, or overwrite it (--overwrite)"
        )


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
