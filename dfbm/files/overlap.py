"""For callers that need every path at every time: the largest part of some tracks that is so."""

from dataclasses import replace

import numpy as np

from dfbm.files.contents import Contents
from dfbm.files.tracks import Tracks, distinct_times
from dfbm.model import Array
from dfbm.model.wording import counted, percent

_LEAST_SHARE = 0.1  # of the values


def complete_part(
    found: Contents, times: Array, relative: bool, increments: bool
) -> tuple[Contents, Array]:
    """With `relative`, or if all paths begin with 0, each is timed from its own first value."""
    tracks = found.tracks
    assert tracks is not None
    owners, places, firsts = tracks.owners(), tracks.places, np.unique(tracks.starts)[:-1]
    staggered = bool(np.ptp(places[firsts]))
    if moved := staggered and not increments and (relative or not tracks.values[firsts].any()):
        since = times[places] - times[places[tracks.starts[owners]]]
        shortest = np.diff(since)[np.diff(owners) == 0].min(initial=np.inf)
        slack = min(16 * np.spacing(times[-1]), shortest / 4)
        times, places = distinct_times(since, float(slack))
    # Times are ranked by how many paths have them. A path's depth is the first rank that it lacks.
    ranks = np.arange(len(times))  # a sum of increments can skip none
    if not increments:
        ranks = np.argsort(np.argsort(-np.bincount(places, minlength=len(times)), kind="stable"))
    ordered = ranks[places][np.lexsort((ranks[places], owners))]
    whole = ordered == np.arange(len(owners)) - tracks.starts[owners]
    depths = np.bincount(owners[whole], minlength=len(tracks))
    deepest = np.sort(depths)[::-1]
    size = int(deepest[np.argmax(deepest * (deepest > 1) * np.arange(1, len(depths) + 1))])
    chosen = (depths >= size)[owners] & (ranks[places] < size)
    if size < 2 or chosen.mean() < _LEAST_SHARE:
        hint = "; to time each from its own start, give --relative" * (staggered and not moved)
        raise ValueError(
            f"the paths have different lengths or times, and too few in common to be tested{hint}"
            "; estimate_hurst takes them as they are"
        )
    count = int(np.count_nonzero(depths >= size))
    part = Tracks.of_lengths([size] * count, tracks.values[chosen])
    block = Contents.of_tracks(part, size, found.values.dtype)
    note = (
        f"of {counted(len(tracks), 'path')} with gaps or different lengths, the largest complete "
        f"part was kept, and {percent(1 - chosen.mean())} of the values left out"
    )
    coords = {
        name: (dims, labels[depths >= size] if dims == "sample" else labels)
        for name, (dims, labels) in found.coords.items()
    }
    found = replace(found, values=block.values, head=block.head, tracks=None, coords=coords)
    notes = "each path is timed from its own start" * moved, note * (not chosen.all())
    return found.noting(*notes), times[ranks < size]
