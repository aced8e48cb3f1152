"""Measurements. Each module runs with `python -m`, and rewrites its table in the docs."""
