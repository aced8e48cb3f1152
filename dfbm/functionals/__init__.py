"""Functionals: compiled functions from paths to a value for each sample.

Give one to `Ensemble.map`, `dfbm.expectation` or `dfbm.distribution`, or call it on xarray data.
Each treats every H and every component alone. `dfbm.pathwise` compiles a function of your own.
"""

from dfbm.functionals.builtin import (
    argmax,
    crosses,
    first_passage,
    integral,
    maximum,
    minimum,
    msd,
    occupation,
)

__all__ = [
    "argmax",
    "crosses",
    "first_passage",
    "integral",
    "maximum",
    "minimum",
    "msd",
    "occupation",
]
