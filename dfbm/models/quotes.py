"""A user's table of quoted volatilities, checked and arranged in a row for each maturity."""

import os
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from dfbm.model import Array, Indices, Mask
from dfbm.model.formatting import printable
from dfbm.models.option_prices import EuropeanOptions
from dfbm.models.parameters import MOST_LOG_STRIKE, MOST_MATURITY, MOST_VOLATILITY

_COLUMNS = ("maturity", "log_strike", "volatility")
_LEAST_QUOTES = 3  # one for each parameter


def _as_frame(quotes: Any) -> pd.DataFrame:
    form = f"quotes must be a table with the columns {', '.join(_COLUMNS)}"
    if isinstance(quotes, str | os.PathLike):
        raise TypeError(f"{form}, not a file: read it first, as with pandas.read_csv")
    if isinstance(quotes, xr.Dataset):
        return quotes.to_dataframe().reset_index()
    if hasattr(quotes, "to_pandas"):  # Arrow's tables, and those of Polars
        quotes = quotes.to_pandas()
    try:
        frame = pd.DataFrame(quotes)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{form}, such as a DataFrame: {error}") from None
    return frame


def _column(frame: pd.DataFrame, name: str) -> Array:
    """Return a column, or a level of the index, as floats. Name the first row that has none."""
    if list(frame.columns).count(name) > 1:
        raise ValueError(f"quotes has two columns named {name}")
    if name not in frame.columns and name not in frame.index.names:
        raise ValueError(
            f"quotes needs the columns {', '.join(_COLUMNS)}, but has no {name} among "
            f"{printable(str(list(frame.columns)))}"
        )
    cells = (frame[name] if name in frame.columns else frame.index.get_level_values(name)).tolist()
    values = np.array([_as_number(cell) for cell in cells])
    is_bad = ~np.isfinite(values)
    if is_bad.any():
        cell = printable(repr(cells[is_bad.argmax()]))
        unit = " of years" if name == "maturity" else ""
        raise ValueError(
            f"{rows_text(frame.index, is_bad)}: {name} must be a number{unit}, got {cell}"
        )
    return values


def _as_number(cell: object) -> float:
    """Return a cell's number, or NaN. One bad cell makes text of a column, so text may be one."""
    if isinstance(cell, bool):
        return np.nan
    try:
        return float(cell if isinstance(cell, Real | str) else str(cell))
    except ValueError:
        return np.nan


def rows_text(index: pd.Index, marked: Mask) -> str:
    """Name the first marked row by its label, and by its position if that differs."""
    position = int(marked.argmax())
    label = index.tolist()[position]
    text = f"row {printable(repr(label))} of quotes"
    if label != position:
        text += f" (at position {position})"
    others = marked.sum() - 1
    return f"{text} (and {others} more)" if others else text


@dataclass(frozen=True, eq=False, kw_only=True)
class Quotes:
    """Quoted volatilities, in the order of their table."""

    index: pd.Index
    volatilities: Array
    options: EuropeanOptions  # in which a short row is filled up with the option at the money
    places: tuple[Indices, Indices]  # of each quote among those

    @classmethod
    def from_table(cls, quotes: Any) -> Self:
        """Return the quotes in a table, or refuse them, naming the first row at fault."""
        frame = _as_frame(quotes)
        maturities, strikes, volatilities = (_column(frame, name) for name in _COLUMNS)

        def require(name: str, values: Array, is_right: Mask, rule: str) -> None:
            if not is_right.all():
                row = rows_text(frame.index, ~is_right)
                raise ValueError(f"{row}: {name} is {values[~is_right][0]:g}, but must be {rule}")

        require(
            "maturity",
            maturities,
            (maturities > 0) & (maturities <= MOST_MATURITY),
            f"in years, above 0 and at most {MOST_MATURITY:g}",
        )
        require(
            "log_strike",
            strikes,
            np.abs(strikes) <= MOST_LOG_STRIKE,
            f"ln(strike / forward price), within ±{MOST_LOG_STRIKE:g}",
        )
        require(
            "volatility",
            volatilities,
            (volatilities > 0) & (volatilities <= MOST_VOLATILITY),
            f"above 0 and at most {MOST_VOLATILITY:g}: 20% is 0.2",
        )
        different = len(np.unique(np.column_stack([maturities, strikes]), axis=0))
        if different < _LEAST_QUOTES:
            raise ValueError(
                f"three parameters need quotes of at least three options, got {different}"
            )

        distinct, rows = np.unique(maturities, return_inverse=True)
        columns = pd.Series(rows).groupby(rows).cumcount().to_numpy()
        table = np.zeros((len(distinct), columns.max() + 1))
        table[rows, columns] = strikes
        return cls(
            index=frame.index,
            volatilities=volatilities,
            options=EuropeanOptions(distinct, table),
            places=(rows, columns),
        )

    def pick(self, values: Any) -> Any:
        """Return each quote's entry of an array (maturity, strike)."""
        return values[self.places]
