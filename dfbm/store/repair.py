"""Forwards to `write`."""

from dfbm.store.write import attach_process, repair

__all__ = ["repair", "with_process"]

with_process = attach_process
