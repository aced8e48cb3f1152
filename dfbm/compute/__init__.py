"""Chunks, the map over them, lazy graphs, labels, and the pools on which tasks run."""
