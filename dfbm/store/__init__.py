"""The Zarr layout: write, resume, open, repair."""
