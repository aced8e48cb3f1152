"""Zarr stores: their format, their back ends, and how they are written, read and repaired."""
