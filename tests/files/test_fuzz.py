"""Seeded properties of the text reader."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dfbm.files.text import dialect
from tests.files.known import read_array

SEEDED = settings(
    max_examples=200,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"
MARKS = [(s, d) for s in (";", "\t", "|", " ", "   ") for d in ".,"] + [(",", "."), (", ", ".")]


@st.composite
def tables(draw):
    """The cells of a table, a way to write them, and its values."""
    shape = draw(st.integers(4, 30)), draw(st.integers(9, 14))
    values = np.random.default_rng(draw(st.integers(0, 999))).normal(size=shape)
    values[:, 0], values[:, 2], values[:, 3] = 0, -abs(values[:, 2]), abs(values[:, 3])
    spelling = draw(st.sampled_from(["{!r}", "{:.5f}", "{:.6e}", "{:+.7f}", '"{:.4f}"']))
    separator, decimal = draw(st.sampled_from(MARKS))
    cells = [[spelling.format(value) for value in row] for row in values.tolist()]
    values = np.array([[float(cell.strip('"')) for cell in row] for row in cells])
    rows = [[cell.replace(".", decimal) for cell in row] for row in cells]
    label = draw(st.sampled_from(["", "run{}", '"é{}"', "{}"]))
    rows = [[label.format(i)] * bool(label) + row for i, row in enumerate(rows)]
    above = draw(st.lists(st.sampled_from(["", "# 1 2 3", "Résumé", "% note"]), max_size=3))
    if draw(st.booleans()):
        above.append(separator.join(["id"] * bool(label) + [f"v{i}" for i in range(shape[1])]))
    between = draw(st.sampled_from([[], [""], ["# note"]]))
    end = draw(st.sampled_from(["", separator[0]]))
    newline, encoding = (
        draw(st.sampled_from(["\n", "\r\n", "\r"])),
        draw(st.sampled_from(ENCODINGS)),
    )

    def write(rows):
        body = [line for row in rows for line in (separator.join(row) + end, *between)]
        return newline.join(above + body).encode(encoding)

    return rows, write, values, lambda row: len(above) + 1 + row * (1 + len(between))


@pytest.fixture
def read(tmp_path, monkeypatch):
    def read(content, block):
        monkeypatch.setattr(dialect, "BLOCK_BYTES", block)
        (tmp_path / "a.csv").write_bytes(content)
        return read_array(tmp_path / "a.csv")

    return read


BLOCKS = st.sampled_from([61, 700, 1 << 20])


@pytest.mark.slow
@SEEDED
@given(tables(), BLOCKS)
def test_any_dialect_gives_the_values(read, table, block):
    rows, write, values, _ = table
    np.testing.assert_array_equal(read(write(rows), block), values)


@pytest.mark.slow
@SEEDED
@given(tables(), BLOCKS, st.integers(0, 99), st.sampled_from(["oops", "1x", "--1", "#REF!", "1e"]))
def test_any_bad_cell_is_named_by_its_line(read, table, block, place, word):
    rows, write, _, line_of = table
    rows[row := place % len(rows)][5] = word
    with pytest.raises(ValueError, match=f"line {line_of(row)}, column 6"):
        read(write(rows), block)


PIECES = [
    *'0123456789.,;\t |"#-e\n\n\n\r',
    "0.5",
    "1,2",
    "t",
    "id",
    "x",
    "H",
    "NA",
    "2024-01-02",
    "é",
]


@settings(SEEDED, max_examples=600)
@given(st.lists(st.sampled_from(PIECES), max_size=60).map("".join), BLOCKS)
@pytest.mark.slow
def test_any_text_is_read_or_refused_in_printable_lines(read, text, block):
    try:
        outcome = read(text.encode(), block).values.size
    except ValueError as error:
        outcome = str(error).replace("\n  ", "").isprintable() and "a.csv: " in str(error)
    assert outcome
