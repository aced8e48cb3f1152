"""Readers of other tools' files: paths to verify, and times to sample at."""

from typing import TYPE_CHECKING

from dfbm.analysis.readers.times import read_times

if TYPE_CHECKING:
    from dfbm.analysis.readers.paths import open_paths

__all__ = ["open_paths", "read_times"]


def __getattr__(name: str) -> object:
    # Imported on use, so that reading times loads neither dask nor xarray.
    if name == "open_paths":
        from dfbm.analysis.readers.paths import open_paths

        return open_paths
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
