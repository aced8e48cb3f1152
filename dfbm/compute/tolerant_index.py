"""Forwards to `datasets`."""

from dfbm.compute.datasets import with_tolerant_indexes as with_tolerant_indexes
