"""What every layer shares: array types, grids, checks of arguments, formatting and progress."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
AnyArray = NDArray[Any]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Block = dict[str, AnyArray]  # some consecutive samples, by variable
Hursts = float | Sequence[float] | Array
