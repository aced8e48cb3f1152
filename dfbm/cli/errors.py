"""`dfbm errors`: the approximation errors of the spectral methods."""

from collections.abc import Callable
from itertools import groupby
from json import dumps
from typing import Annotated, Any, TypeVar

import typer

from dfbm.cli.options import joined, option, switch

# The results of `dfbm errors` as text tables, CSV and JSON. All of it is ASCII, for any pipe.


Row = dict[str, Any]

_TITLES = {
    "total": "epsilon, the covariance error of the strong method",
    "truncation": "epsilon1, the covariance error of the weak method",
    "path_mse": "Pathwise mean-square error of the strong method, integrated over time",
}
_EXPONENT_NOTE = "exponent: g in error ~ L^-g, between the last order and half of it"


def as_csv(rows: list[Row]) -> str:
    """Return a header and one line per row, at full precision. A missing value is empty."""
    lines = [list(rows[0]), *(list(row.values()) for row in rows)]
    return "\n".join(",".join("" if cell is None else str(cell) for cell in line) for line in lines)


def _aligned(title: str, lines: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join([title, *("  ".join(map(str.rjust, line, widths)) for line in lines)])


def _grid(rows: list[Row], field: str, style: str, prefix: str = "") -> str:
    """Lay out one field with a line for each H and basis, and a column for each order."""
    exponent = f"{field}_exponent"
    orders = dict.fromkeys(row["order"] for row in rows)
    lines = [["H", "basis", *(f"L={order}" for order in orders)]]
    if exponent in rows[0]:
        lines[0].append("exponent")
    for (hurst, basis), group in groupby(rows, lambda row: (row["hurst"], row["basis"])):
        cells = list(group)
        lines.append([str(hurst), basis, *(format(cell[field], style) for cell in cells)])
        if exponent in rows[0]:
            value = cells[-1][exponent]
            lines[-1].append("-" if value is None else f"{value:.2f}")
    return _aligned(prefix + _TITLES[field], lines)


def error_tables(rows: list[Row]) -> str:
    """Return a table for each kind of error, to four significant digits."""
    return "\n\n".join([*(_grid(rows, field, ".3e") for field in _TITLES), _EXPONENT_NOTE])


def paper_tables(rows: list[Row]) -> str:
    """Return the paper's four tables, to its six decimals, and then the pathwise errors."""
    by_hurst = [row for row in rows if row["basis"] == "legendre"]
    by_basis = [row for row in rows if row["hurst"] == 0.5]
    tables = [
        _grid(by_hurst, "total", ".6f", "Table 1: "),
        _grid(by_hurst, "truncation", ".6f", "Table 2: "),
        _grid(by_basis, "total", ".6f", "Table 3: "),
        _grid(by_basis, "truncation", ".6f", "Table 4: "),
        _grid(rows, "path_mse", ".6f"),
    ]
    return "\n\n".join([*tables, _EXPONENT_NOTE])


def order_table(rows: list[Row], limit: int) -> str:
    """Return the smallest order of each method, or that there is none up to `limit`."""
    lines = [["H", "basis", "strong (epsilon)", "weak (epsilon1)"]]
    for row in rows:
        orders = (row[field] or f"none up to {limit}" for field in ("strong_order", "weak_order"))
        lines.append([str(row["hurst"]), row["basis"], *map(str, orders)])
    title = f"Smallest order with a covariance error of at most {rows[0]['tolerance']}"
    return _aligned(title, lines)


_Item = TypeVar("_Item")

_PAPER_HURSTS = [tenths / 10 for tenths in range(1, 10)]
_PAPER_ORDERS = [4, 8, 16, 32, 64, 128, 256]
_PAPER_OTHER_BASES = ["cosine", "walsh", "fourier"]


def _split(option: str, text: str, convert: Callable[[str], _Item], kind: str) -> list[_Item]:
    """Return the distinct items of a comma-separated option, in the order given."""
    try:
        return list(dict.fromkeys(convert(item.strip()) for item in text.split(",")))
    except ValueError:
        raise ValueError(f"{option} must be {kind} separated by commas, got {text!r}") from None


def _cases(hurst: str | None, basis: str | None) -> list[tuple[float, str]]:
    """Return the checked pairs of H and basis. An unset H is the paper's, for each basis."""
    from dfbm.model.arguments import check_hurst
    from dfbm.spectral.accuracy import check_basis

    names = ["legendre"] if basis is None else _split("--basis", basis, str, "names")
    if hurst is not None:
        hursts = [check_hurst(value) for value in _split("--hurst", hurst, float, "numbers")]
    else:
        hursts = _PAPER_HURSTS if names == ["legendre"] else [0.5]
    return [(value, check_basis(name, value)) for name in names for value in hursts]


def _error_row(hurst: float, basis: str, order: int, horizon: float) -> Row:
    from dfbm.spectral.accuracy import convergence_exponents, covariance_error, path_error

    row = {"hurst": hurst, "basis": basis, "horizon": horizon, "order": order}
    row |= covariance_error(hurst, order, basis, horizon)._asdict()
    total, truncation = convergence_exponents(hurst, order, basis) or (None, None)
    exponents = {"total_exponent": total, "truncation_exponent": truncation}
    return row | exponents | {"path_mse": path_error(hurst, order, basis, horizon)}


def _order_row(hurst: float, basis: str, tolerance: float, horizon: float) -> Row:
    from dfbm.spectral.accuracy import smallest_orders

    strong, weak = smallest_orders(hurst, tolerance, basis, horizon)
    row = {"hurst": hurst, "basis": basis, "horizon": horizon, "tolerance": tolerance}
    return row | {"strong_order": strong, "weak_order": weak}


def errors(
    hursts: Annotated[
        list[str] | None,
        option(
            "H,...",
            "Hurst indices in (0, 1). Unset: 0.1 to 0.9, or 0.5 with another basis.",
            "--hurst",
        ),
    ] = None,
    sizes: Annotated[
        list[str] | None,
        option("L,...", "Orders up to 4096. Unset: 4, 8, ..., 256.", "--order", "--orders"),
    ] = None,
    bases: Annotated[
        list[str] | None,
        option(
            "NAME,...",
            "legendre (the default) or, at H = 0.5, cosine, walsh, haar, fourier.",
            "--basis",
        ),
    ] = None,
    horizon: Annotated[float, option("T", "End of the time interval.")] = 1.0,
    tolerance: Annotated[
        float | None,
        option(None, "Find the smallest orders whose covariance error is at most this."),
    ] = None,
    json: Annotated[bool, switch("--json", "Print JSON.")] = False,
    csv: Annotated[bool, switch("--csv", "Print CSV.")] = False,
) -> None:
    """Compute the errors of the strong and weak methods; by default, the paper's four tables."""
    from dfbm.model.arguments import MAX_ORDER, check_horizon, check_order

    hurst, order, basis = joined(hursts), joined(sizes), joined(bases)
    if json and csv:
        raise ValueError("give --json or --csv, not both")
    if tolerance is not None and order is not None:
        raise ValueError("give --order or --tolerance, not both: --tolerance finds the order")
    cases, horizon = _cases(hurst, basis), check_horizon(horizon)

    if tolerance is not None:
        rows = [_order_row(*case, tolerance, horizon) for case in cases]
        text = order_table(rows, MAX_ORDER)
    else:
        orders = _PAPER_ORDERS
        if order is not None:
            orders = sorted(map(check_order, _split("--order", order, int, "integers")))
        paper = (hurst, order, basis, horizon) == (None, None, None, 1.0)
        if paper:
            cases += [(0.5, name) for name in _PAPER_OTHER_BASES]
        rows = [_error_row(*case, size, horizon) for case in cases for size in orders]
        text = paper_tables(rows) if paper else error_tables(rows)
    typer.echo(dumps({"rows": rows}, indent=2) if json else as_csv(rows) if csv else text)
