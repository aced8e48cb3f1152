"""`dfbm errors`: the approximation errors of the spectral methods."""

from collections.abc import Callable
from json import dumps
from typing import Annotated, TypeVar

import typer

from dfbm.cli.errors_report import Row, as_csv, error_tables, order_table, paper_tables
from dfbm.cli.options import joined, option, switch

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
