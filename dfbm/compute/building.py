"""Forwards to `chunk_map` and `progress`."""

from dfbm.compute.chunk_map import build_with_progress, require_memory
from dfbm.compute.progress import setup_progress

__all__ = ["build_watched", "require_memory", "watching"]

build_watched = build_with_progress
watching = setup_progress
