"""Models that are built on the paths, the functionals and `expectation`: rough Bergomi."""
