"""The progress bar, on standard error."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(label: str, total: int, *, done: int = 0, show: bool | None = None) -> Any:
    """A bar over samples. With `show` unset, it appears only if the work takes a few seconds."""
    watched = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
    return tqdm(
        desc=label,
        total=total,
        initial=done,
        unit=" samples",
        unit_scale=total >= 1000,
        disable=show is False or sys.stderr is None,
        delay=0 if show else 3,
        mininterval=0.2 if watched else 3,
        miniters=1,
    )
