import csv
import json
import math
import subprocess
import sys

import pytest
import typer
from typer.testing import CliRunner

from dfbm.cli.errors import errors
from tests.spectral.reference import paper_cells


def run(arguments=""):
    app = typer.Typer()
    app.command()(errors)
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def rows(arguments):
    return json.loads(run(f"{arguments} --json"))["rows"]


def test_no_arguments_prints_the_papers_four_tables():
    printed = {}
    for number, table in enumerate(run().split("\n\n")[:4], start=1):
        title, header, *lines = table.splitlines()
        assert title.startswith(f"Table {number}:")
        for line in lines:
            hurst, basis, *values, _ = line.split()
            for column, value in zip(header.split()[2:-1], values, strict=True):
                printed[str(number), hurst, basis, column.removeprefix("L=")] = value
    assert printed == {
        (cell["table"], cell["hurst"], cell["basis"], cell["order"]): cell["value"]
        for cell in paper_cells()
    }


def test_json_holds_errors_exponents_and_the_path_error():
    (row,) = rows("--hurst 0.5 --order 8 --horizon 2")
    assert row.pop("basis") == "legendre"
    assert row == pytest.approx(
        {
            "hurst": 0.5,
            "horizon": 2,
            "order": 8,
            "total": 4 * 0.004342,
            "truncation": 4 * 0.004230,
            "product": 4 / (4 * 255),
            "total_exponent": math.log2(0.014086 / 0.004342),
            "truncation_exponent": math.log2(0.013515 / 0.004230),
            "path_mse": 4 / 60,
        },
        rel=2e-4,
    )


def test_csv_holds_the_same_rows_as_json():
    arguments = "--basis haar,cosine --order 4,1,4"
    expected = rows(arguments)
    assert [(row["hurst"], row["basis"], row["order"]) for row in expected] == [
        (0.5, basis, order) for basis in ("haar", "cosine") for order in (1, 4)
    ]
    assert list(csv.DictReader(run(f"{arguments} --csv").splitlines())) == [
        {key: "" if value is None else str(value) for key, value in row.items()} for row in expected
    ]


def test_chosen_cases_are_printed_to_significant_digits():
    lines = [line.split() for line in run("--hurst 0.1 --order 4,8").splitlines()]
    assert ["0.1", "legendre", "1.056e-01", "8.013e-02", "0.40"] in lines
    assert ["0.1", "legendre", "3.192e-02", "1.778e-02", "0.84"] in lines


def test_order_one_has_no_exponent():
    assert run("--hurst 0.5 --order 1").splitlines()[2].split()[-1] == "-"


def test_tolerance_gives_the_smallest_orders():
    # Each tolerance is just above an entry of Table 1 or Table 2.
    (row,) = rows("--hurst 0.8 --tolerance 0.005904")
    assert row["strong_order"] == 16
    (row,) = rows("--hurst 0.8 --tolerance 0.003284")
    assert row["weak_order"] == 4


def test_a_tolerance_out_of_reach_is_said_to_be():
    arguments = "--hurst 0.1 --tolerance 1e-9"
    assert run(arguments).count("none up to 4096") == 2
    (row,) = rows(arguments)
    assert (row["strong_order"], row["weak_order"]) == (None, None)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--hurst 0.3,1", "hurst must be .* between 0 and 1"),
        ("--hurst 0.3,,0.4", "--hurst must be numbers"),
        ("--order 4,5000", "order must be .* to 4096"),
        ("--order 2.5", "--order must be integers"),
        ("--basis spline", "basis must be one of"),
        ("--basis walsh --hurst 0.3", "needs hurst 0.5"),
        ("--horizon 0", "horizon must be"),
        ("--tolerance nan", "tolerance must be"),
        ("--tolerance 0.1 --order 4", "--order or --tolerance"),
        ("--json --csv", "--json or --csv"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        run(arguments)


def test_importing_the_command_loads_no_numerics():
    code = "import sys, dfbm.cli.errors; print({'numpy', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
