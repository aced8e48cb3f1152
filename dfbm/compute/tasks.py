"""Forwards to `pools`."""

from dfbm.compute.pools import in_order as in_order
