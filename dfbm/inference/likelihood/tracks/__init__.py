"""Fits in which tracks differ: each its own H and σ, populations, and changes along a track."""
