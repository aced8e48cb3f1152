"""The columns of a table that may hold paths, once they have been read."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dfbm.files.tables.sheet import Sheet, Table
from dfbm.model import Array, Indices

PEERS = 256  # paths that a doubtful first one is compared with
PEEK_CELLS = 1 << 20


@dataclass(frozen=True, eq=False)
class Loaded:
    sheet: Sheet
    table: Table
    numbers: Indices  # the sheet's column for each of the table's
    top: Array  # the first rows of those

    @classmethod
    def of(cls, sheet: Sheet, numbers: Sequence[int], labels: Sequence[int]) -> "Loaded":
        spool = (table := sheet.load(numbers, labels)).numbers
        more = np.arange(sheet.width, sheet.width + spool.width - len(numbers))
        rows = min(len(spool), PEERS, 4 + PEEK_CELLS // spool.width)
        top = spool.read(0, rows, np.arange(spool.width)).astype(np.float64)
        return cls(sheet, table, np.append(numbers, more), top)

    def places(self, columns: Sequence[int] | Indices) -> Indices:
        return np.searchsorted(self.numbers, columns)
