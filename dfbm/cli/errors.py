"""`dfbm errors`: the approximation errors of the spectral methods.

The results are rows, which are printed as text tables, CSV or JSON. All of the output is ASCII, so
that any pipe can take it.
"""

from collections.abc import Callable
from itertools import groupby
from json import dumps
from typing import Annotated, Any, TypeVar

import typer

from dfbm.cli.options import joined, option, switch

_Row = dict[str, Any]  # the results for one H and basis, at one order or tolerance
_Case = tuple[float, str]  # H, and the name of a basis
_Item = TypeVar("_Item")

_PAPER_HURSTS = [tenths / 10 for tenths in range(1, 10)]
_PAPER_ORDERS = [4, 8, 16, 32, 64, 128, 256]
_PAPER_OTHER_BASES = ["cosine", "walsh", "fourier"]
_TITLES = {
    "total": "epsilon, the covariance error of the strong method",
    "truncation": "epsilon1, the covariance error of the weak method",
    "path_mse": "Pathwise mean-square error of the strong method, integrated over time",
}
_EXPONENT_NOTE = "exponent: g in error ~ L^-g, between the last order and half of it"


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
    from dfbm.model.arguments import MAX_ORDER, check_horizon

    hurst = joined(hursts)
    order = joined(sizes)
    basis = joined(bases)
    if json and csv:
        raise ValueError("give --json or --csv, not both")
    if tolerance is not None and order is not None:
        raise ValueError("give --order or --tolerance, not both: --tolerance finds the order")
    cases = _parse_cases(hurst, basis)
    horizon = check_horizon(horizon)

    if tolerance is not None:
        rows = [_smallest_orders_row(case, tolerance, horizon) for case in cases]
        tables = _smallest_orders_table(rows, MAX_ORDER)
    elif hurst is None and order is None and basis is None and horizon == 1.0:
        cases += [(0.5, name) for name in _PAPER_OTHER_BASES]
        rows = _error_rows(cases, _PAPER_ORDERS, horizon)
        tables = _paper_tables(rows)
    else:
        rows = _error_rows(cases, _parse_orders(order), horizon)
        tables = _error_tables(rows)

    if json:
        typer.echo(dumps({"rows": rows}, indent=2))
    elif csv:
        typer.echo(_as_csv(rows))
    else:
        typer.echo(tables)


def _parse_list(flag: str, text: str, convert: Callable[[str], _Item], kind: str) -> list[_Item]:
    """Return the distinct items of a comma-separated option, in the order given."""
    try:
        return list(dict.fromkeys(convert(item.strip()) for item in text.split(",")))
    except ValueError:
        raise ValueError(f"{flag} must be {kind} separated by commas, got {text!r}") from None


def _parse_cases(hurst: str | None, basis: str | None) -> list[_Case]:
    """Return the checked pairs of H and basis. An unset H is the paper's, for each basis."""
    from dfbm.model.arguments import check_hurst
    from dfbm.spectral.accuracy import check_basis

    names = ["legendre"] if basis is None else _parse_list("--basis", basis, str, "names")
    if hurst is not None:
        hursts = [check_hurst(value) for value in _parse_list("--hurst", hurst, float, "numbers")]
    elif names == ["legendre"]:
        hursts = _PAPER_HURSTS
    else:
        hursts = [0.5]
    return [(value, check_basis(name, value)) for name in names for value in hursts]


def _parse_orders(text: str | None) -> list[int]:
    """Return the checked values of --order, from the smallest. Unset, they are the paper's."""
    from dfbm.model.arguments import check_order

    if text is None:
        return _PAPER_ORDERS
    return sorted(map(check_order, _parse_list("--order", text, int, "integers")))


def _error_rows(cases: list[_Case], orders: list[int], horizon: float) -> list[_Row]:
    """Compute the errors, and the rates at which they fall, for each case at each order."""
    from dfbm.spectral.accuracy import convergence_exponents, covariance_error, path_error

    rows = []
    for hurst, basis in cases:
        for order in orders:
            row: _Row = {"hurst": hurst, "basis": basis, "horizon": horizon, "order": order}
            row |= covariance_error(hurst, order, basis, horizon)._asdict()
            total, truncation = convergence_exponents(hurst, order, basis) or (None, None)
            row["total_exponent"] = total
            row["truncation_exponent"] = truncation
            row["path_mse"] = path_error(hurst, order, basis, horizon)
            rows.append(row)
    return rows


def _smallest_orders_row(case: _Case, tolerance: float, horizon: float) -> _Row:
    """Find the smallest order of each method whose covariance error is within the tolerance."""
    from dfbm.spectral.accuracy import smallest_orders

    hurst, basis = case
    strong, weak = smallest_orders(hurst, tolerance, basis, horizon)
    return {
        "hurst": hurst,
        "basis": basis,
        "horizon": horizon,
        "tolerance": tolerance,
        "strong_order": strong,
        "weak_order": weak,
    }


def _as_csv(rows: list[_Row]) -> str:
    """Return a header and one line for each row, at full precision. A missing value is empty."""
    lines = [",".join(rows[0])]
    for row in rows:
        lines.append(",".join("" if cell is None else str(cell) for cell in row.values()))
    return "\n".join(lines)


def _error_tables(rows: list[_Row]) -> str:
    """Return a table for each kind of error, to four significant digits."""
    tables = [_table_by_order(rows, field, ".3e") for field in _TITLES]
    return "\n\n".join([*tables, _EXPONENT_NOTE])


def _paper_tables(rows: list[_Row]) -> str:
    """Return the paper's four tables, to its six decimals, and then the pathwise errors."""
    by_hurst = [row for row in rows if row["basis"] == "legendre"]
    by_basis = [row for row in rows if row["hurst"] == 0.5]
    tables = [
        "Table 1: " + _table_by_order(by_hurst, "total", ".6f"),
        "Table 2: " + _table_by_order(by_hurst, "truncation", ".6f"),
        "Table 3: " + _table_by_order(by_basis, "total", ".6f"),
        "Table 4: " + _table_by_order(by_basis, "truncation", ".6f"),
        _table_by_order(rows, "path_mse", ".6f"),
    ]
    return "\n\n".join([*tables, _EXPONENT_NOTE])


def _table_by_order(rows: list[_Row], field: str, number_format: str) -> str:
    """Lay out one field with a line for each H and basis, and a column for each order."""
    exponent_field = f"{field}_exponent"
    has_exponent = exponent_field in rows[0]
    orders = dict.fromkeys(row["order"] for row in rows)
    header = ["H", "basis", *(f"L={order}" for order in orders)]
    if has_exponent:
        header.append("exponent")
    lines = [header]
    for (hurst, basis), group in groupby(rows, lambda row: (row["hurst"], row["basis"])):
        by_order = list(group)
        line = [str(hurst), basis, *(format(row[field], number_format) for row in by_order)]
        if has_exponent:
            exponent = by_order[-1][exponent_field]
            line.append("-" if exponent is None else f"{exponent:.2f}")
        lines.append(line)
    return _align_columns(_TITLES[field], lines)


def _smallest_orders_table(rows: list[_Row], limit: int) -> str:
    """Return a table of each method's smallest order, or that there is none up to `limit`."""
    lines = [["H", "basis", "strong (epsilon)", "weak (epsilon1)"]]
    for row in rows:
        orders = (row[field] or f"none up to {limit}" for field in ("strong_order", "weak_order"))
        lines.append([str(row["hurst"]), row["basis"], *map(str, orders)])
    title = f"Smallest order with a covariance error of at most {rows[0]['tolerance']}"
    return _align_columns(title, lines)


def _align_columns(title: str, lines: list[list[str]]) -> str:
    """Return the title, and below it the lines of cells in right-aligned columns."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    aligned = ["  ".join(map(str.rjust, line, widths)) for line in lines]
    return "\n".join([title, *aligned])
