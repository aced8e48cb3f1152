"""What the readers refuse, before they spend memory or time on it."""

import math
from collections.abc import Sequence

from dfbm.model.wording import readable

MAX_COLUMNS = 5_000_000
MAX_LINE_BYTES = 128 << 20
MAX_TIMES = 2**26 + 1
MAX_VALUES = 2**42
MAX_HELD = 2**28  # values that must be in memory at once
MAX_UNPACKED = 2**40  # bytes
_TRUSTED = 256 << 20  # bytes that any file may unpack to
_MAX_RATIO = 200  # random values pack by less than 20


def require_shape(shape: Sequence[int]) -> None:
    """Of ([H,] sample, t)."""
    *lead, _, times = shape
    if times > MAX_TIMES:
        raise ValueError(f"a path is limited to {MAX_TIMES:,} times, got {times:,}")
    require_held(math.prod(lead) * times, "one sample")


def require_held(values: int, what: str) -> None:
    if values > MAX_HELD:
        raise ValueError(
            f"{what} is held in memory, and so limited to {MAX_HELD:,} values; got {values:,}"
        )


def require_claim(name: str, shape: Sequence[int]) -> None:
    if math.prod(shape) > MAX_VALUES:
        raise ValueError(f"{name} has the shape {tuple(shape)}, past the limit of 2^42 values")


def require_unpackable(what: str, size: int, stored: int) -> None:
    """Refuse `size` bytes that are claimed by, or unpacked from, far fewer on disk."""
    if size > MAX_UNPACKED > stored or size > max(_TRUSTED, _MAX_RATIO * stored):
        raise ValueError(
            f"{what} would unpack from {readable(stored)} to {readable(size)} or more; the limit "
            f"is {_MAX_RATIO}-fold, and {readable(MAX_UNPACKED)}. It is unwritten, or not random"
        )
