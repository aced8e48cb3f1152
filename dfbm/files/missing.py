"""Numbers that stand for a missing value, such as −99.99.

Those that the user names become NaN. One that the user has not named would pass for data, and ruin
an estimate. It shows itself by the jumps that lead to it, and the data are then refused.
"""

import re
from dataclasses import replace
from functools import partial

import numpy as np

from dfbm.files.contents import Contents
from dfbm.files.options import ReaderOptions
from dfbm.files.recognition import is_whole
from dfbm.model import AnyArray

# The usual marks: nines, -7777, the ends of the integer types, and huge numbers such as 1e20.
_USUAL_MARK = re.compile(
    r"-?(?:9{2,}(?:\.9+)?|9\.9+|999+0*|999+\.25|3276[78]|65535|214748364[78]|[\d.]+e\+(?:2\d|3[0-8]))"
    r"|-9|-(\d)\1{3,}"
)
_USUAL_MARK_JUMP = 1.5  # times the largest ordinary steps
_OTHER_MARK_JUMP = 5
_LEAST_STEPS = 16  # that show how large an ordinary one is
_LEAST_REPEATS = 3  # different times at which any other number must stand, to be a mark


def mask(values: AnyArray, marks: tuple[float, ...]) -> AnyArray:
    """Return the values with NaN for each mark, which may have passed through float32."""
    with np.errstate(over="ignore"):
        spellings = np.array([*marks, *np.array(marks, np.float32)], values.dtype)
    return np.where(np.isin(values, spellings), np.nan, values)


def without_marks(contents: Contents, options: ReaderOptions) -> Contents:
    """Put NaN for the user's marks. Refuse paths whose first values hold some other mark."""
    if marks := options.missing.numbers:
        contents = contents.map_values(partial(mask, marks=marks))
        if tracks := contents.tracks:
            contents = replace(contents, tracks=replace(tracks, values=mask(tracks.values, marks)))
        contents = contents.with_notes(f"{', '.join(f'{mark:g}' for mark in marks)} marks a gap")
    refuse_marks(contents.head.reshape(-1, contents.head.shape[-1]), options)
    return contents


def refuse_marks(paths: AnyArray, options: ReaderOptions) -> None:
    """Refuse paths (sample, t) in which a number seems to stand for a missing value.

    An estimate of H is also guarded against unusual marks, such as 0 for a lost particle. To other
    callers those may be true values, or the very fault that `verify` is to find.
    """
    if options.missing.none or paths.size <= _LEAST_STEPS:
        return
    if not options.needs.summed and _are_padded_with_zeros(paths):
        raise ValueError(
            "some paths end in a run of zeros, as if they were padded or not written to their end. "
            "If so, give --missing=0; if the zeros are true values, give --missing=none"
        )
    with np.errstate(all="ignore"):
        for value in _candidates(paths):
            text = _shortest_text(value)
            is_usual = bool(_USUAL_MARK.fullmatch(text))
            if (is_usual or not options.needs.summed) and _is_mark(paths, value, is_usual=is_usual):
                marks = f"--missing={text}"
                if options.missing.numbers or options.missing.words:
                    marks += " too"
                raise ValueError(
                    f"{text} lies far from the values beside it, as a mark for a missing value "
                    f"does. If it is one, give {marks}; if it is a true value, add --missing=none"
                )


def _are_padded_with_zeros(paths: AnyArray) -> bool:
    """Return whether a path moves and then stays at exactly 0, which paths are nowhere else."""
    padded = paths[~paths[:, -_LEAST_REPEATS:].any(axis=1)]
    is_before_padding = np.logical_or.accumulate(padded[:, ::-1] != 0, axis=1)[:, ::-1]
    earlier = padded[:, 1:][is_before_padding[:, 1:]]
    return earlier.size >= _LEAST_STEPS and bool(earlier.all()) and not is_whole(earlier)


def _candidates(paths: AnyArray) -> list[float]:
    """Return the least and the greatest value, and those at the first paths' largest step."""
    first = paths[: 1 + 2**14 // paths.shape[1], : 2**16]
    steps = np.nan_to_num(np.abs(np.diff(first)))
    values = [np.fmin.reduce(paths, axis=None), np.fmax.reduce(paths, axis=None)]
    if steps.size:
        row, column = np.unravel_index(steps.argmax(), steps.shape)
        values += list(first[row, column : column + 2])
    return [value for value in dict.fromkeys(values) if np.isfinite(value)]


def _shortest_text(value: float) -> str:
    """Write a value with the digits that tell it apart, in float32 if it is exactly one."""
    single = np.float32(value)
    text = str(single if single == value and abs(value) != 2**31 else float(value))
    return f"{float(text):.0f}" if float(text).is_integer() and abs(value) < 1e15 else text


def _is_mark(paths: AnyArray, value: float, *, is_usual: bool) -> bool:
    """Return whether the steps to and from a value are far larger than the others."""
    marked = paths == value
    if not is_usual:
        marked[:, 0] = False  # paths often share their start
        if np.count_nonzero(marked) < _LEAST_REPEATS or marked.any(axis=0).sum() < _LEAST_REPEATS:
            return False
    steps = np.abs(np.diff(paths))
    moves = steps > 0
    at_mark = marked[:, 1:] | marked[:, :-1]
    jumps = steps[moves & at_mark]
    ordinary = steps[moves & ~at_mark]
    if not jumps.size or ordinary.size < _LEAST_STEPS:
        return False
    # Counts and amounts are never negative, so their mark need not be far away.
    if value < 0 and not ((paths < 0) & (paths != value)).any() and (is_usual or jumps.size > 8):
        return bool(np.median(jumps) > 3 * np.median(ordinary))
    # A second mark would pass for ordinary steps, but for the median.
    largest = min(np.quantile(ordinary, 0.99), 20 * np.median(ordinary))
    factor = _USUAL_MARK_JUMP if is_usual else _OTHER_MARK_JUMP
    return bool(np.quantile(jumps, 0.25) > factor * largest)
