"""Text tables as people save them: the clean result, or a message that names the cause."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest

from dfbm.files import contents
from dfbm.files.text import dialect
from tests.files.known import read_array

PATHS = np.random.default_rng(1).normal(size=(7, 6)).round(4)
PATHS[:, 0] = 0
UNIT = np.linspace(0, 1, 6)
EVEN = np.linspace(0, 2.5, 6)
UNEVEN = np.array([0, 0.125, 0.25, 0.75, 1.5, 3])


def rows(values=PATHS, separator=",", fmt="%.4f", **options):
    text = io.StringIO()
    np.savetxt(text, values, fmt, separator, **options)
    return text.getvalue()


def rounding(paths):
    return str(paths.encoding["provenance"].head_samples[0].rounding)


def named(names, separator=","):
    return separator.join(map(str, names)) + "\n"


def numbered(values, label='"{}"', separator=","):
    lines = rows(values, separator).splitlines(keepends=True)
    return "".join(label.format(i) + separator + line for i, line in enumerate(lines, 1))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        file = tmp_path / "paths.csv"
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_array(file, **options)

    return read


CLEAN = rows()
R_NAMES = [f'"V{i}"' for i in range(1, 7)]
WITHOUT_TIMES = {
    "clean": CLEAN,
    "spaces": rows(separator=" ", fmt="%12.4e"),
    "tabs": rows(separator="\t"),
    "comma and space": rows(separator=", "),
    "decimal commas": rows(separator=";").replace(".", ","),
    "decimal commas and spaces": rows(separator=" ").replace(".", ","),
    "quoted decimal commas": rows(separator="|", fmt='"%.4f"').replace(".", ",").replace("|", ","),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": ("Résumé des données\n" + CLEAN).encode("cp1252"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n \n,,,,,\n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "titles": "sep=,\nRun 3, H = 0.3,,,,\nSeed,42\n2024-01-31\n\n" + CLEAN,
    "comments": rows(header="made by hand\n1 2 3", footer="end"),
    "typographic minus": CLEAN.replace("-", "−"),
    "fortran": rows(separator=" ", fmt="%.6E").replace("E", "D"),
    "pandas": pd.DataFrame(PATHS).to_csv(),
    "pandas, no index": pd.DataFrame(PATHS).to_csv(index=False),
    "pandas, no header": pd.DataFrame(PATHS).to_csv(header=False),
    "pandas, shuffled": pd.DataFrame(PATHS, index=[9, 2, 40, 1, 7, 0, 3]).to_csv(),
    "pandas, named index": pd.DataFrame(PATHS).rename_axis("trial").to_csv(),
    "pandas, twice": pd.read_csv(io.StringIO(pd.DataFrame(PATHS).to_csv())).to_csv(),
    "write.csv": named(['""', *R_NAMES]) + numbered(PATHS),
    "write.table": named(R_NAMES, " ") + numbered(PATHS, separator=" "),
    "labelled rows": numbered(PATHS, "path {}"),
    "counted names": named(f"t{i}" for i in range(6)) + CLEAN,
}
DOWN = np.column_stack([UNEVEN, PATHS.T])
NAMES = list("abcdefg")
WITH_TIMES = {
    "even header": (rows(np.vstack([EVEN, PATHS])), EVEN, False),
    "pandas": (pd.DataFrame(PATHS, columns=UNEVEN).to_csv(), UNEVEN, False),
    "pandas, no index": (pd.DataFrame(PATHS, columns=EVEN).to_csv(index=False), EVEN, False),
    "t=": (named(f"t={t}" for t in UNEVEN) + CLEAN, UNEVEN, False),
    "R's names": (named(f"X{t}" for t in UNEVEN) + CLEAN, UNEVEN, False),
    "commented header": (rows(header=named(UNEVEN).strip()), UNEVEN, False),
    "row named t": (named(["t", *UNEVEN]) + numbered(PATHS, "p{}"), UNEVEN, False),
    "t above an index": (named(["t", *UNEVEN]) + numbered(PATHS), UNEVEN, False),
    "column named t": (named(["t", *NAMES]) + rows(DOWN), UNEVEN, True),
    "column named t, no option": (named(["Time (s)", *NAMES]) + rows(DOWN), UNEVEN, False),
    "last column": (named([*NAMES, "t"]) + rows(np.roll(DOWN, -1, axis=1)), UNEVEN, True),
    "units row": (named(["t", *NAMES]) + named("smmmmmmm") + rows(DOWN), UNEVEN, True),
    "index and t": (pd.DataFrame(DOWN, columns=["t", *NAMES]).to_csv(), UNEVEN, True),
    "unnamed even column": (rows(np.column_stack([EVEN, PATHS.T])), EVEN, True),
    "pandas index": (pd.DataFrame(PATHS.T, index=UNEVEN).to_csv(), UNEVEN, True),
    "pandas index t": (pd.DataFrame(PATHS.T).rename_axis("t").to_csv(), np.arange(6), True),
}


@pytest.mark.parametrize("content", WITHOUT_TIMES.values(), ids=WITHOUT_TIMES)
def test_every_spelling_gives_the_clean_result(read, content):
    paths = read(content)
    np.testing.assert_array_equal(paths, PATHS)
    np.testing.assert_array_equal(paths.t, UNIT)
    assert paths.attrs == {"times_assumed": True}
    assert rounding(paths) == "4 decimals"


@pytest.mark.parametrize(("content", "times", "transpose"), WITH_TIMES.values(), ids=WITH_TIMES)
def test_own_times_are_used(read, content, times, transpose):
    paths = read(content, transpose=transpose)
    np.testing.assert_array_equal(paths, PATHS)
    np.testing.assert_array_equal(paths.t, times)
    assert paths.attrs == {"times_assumed": False}
    assert rounding(paths) == "4 decimals"


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("transpose", [True, False])
def test_pandas_counters_are_never_data(read, header, index, first, transpose):
    values = PATHS[:, first:]
    frame = pd.DataFrame(values.T if transpose else values)
    paths = read(frame.to_csv(header=header, index=index), transpose=transpose)
    np.testing.assert_array_equal(paths, values)
    np.testing.assert_array_equal(paths.t, UNIT[first:])


@pytest.mark.parametrize(
    "content",
    [
        rows(PATHS[0]),
        rows(PATHS[:1]),
        rows(PATHS[0]).replace(".", ","),
        pd.Series(PATHS[0]).to_csv(),
        pd.Series(PATHS[0]).to_csv(index=False),
        pd.Series(PATHS[0], name="path").to_csv(),
        pd.DataFrame(PATHS[:1]).to_csv(),
        pd.DataFrame(PATHS[:1]).to_csv(index=False),
    ],
)
def test_one_row_or_column_is_one_path(read, content):
    np.testing.assert_array_equal(read(content), PATHS[:1])


@pytest.mark.parametrize(
    "content",
    [
        '0,"1,234.5",0.25\n0,"-2,000,000",1.5\n',
        "0;1.234,5;0,25\n0;-2.000.000;1,5\n",
        "0;1\u00a0234,5;0,25\n0;-2 000 000;1,5\n",
        "0\t1'234.5\t0.25\n0\t-2'000'000\t1.5\n",
    ],
)
def test_thousands_separators(read, content):
    np.testing.assert_array_equal(read(content), [[0, 1234.5, 0.25], [0, -2e6, 1.5]])


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("0,0.5,0.2\n0,,0.1\n", [[0, 0.5, 0.2], [0, np.nan, 0.1]]),
        (",0.5,-0.2\n0.1,0.3,0.1\n", [[np.nan, 0.5, -0.2], [0.1, 0.3, 0.1]]),
        ('0.5\n""\n0.1\n', [[0.5, np.nan, 0.1]]),
        ("0,0.5,0.2\n\n0,0.1,\n", [[0, 0.5, 0.2], [0, 0.1, np.nan]]),
        ("a,b,c\n0.6,0.5,\n0.2,0.1,\n", [[0.6, 0.5, np.nan], [0.2, 0.1, np.nan]]),
    ],
)
def test_empty_cells_are_gaps(read, content, values):
    np.testing.assert_array_equal(read(content, horizon=1), values)


def test_missing_and_infinite_values_pass_through(read):
    paths = read("NaN,0.5,-Inf\n0.25,NA,inf\n")
    np.testing.assert_array_equal(paths, [[np.nan, 0.5, -np.inf], [0.25, np.nan, np.inf]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of numbers"),
        ("a,b,c\n", "no rows of numbers"),
        ("0,0.5,0.2\n\n0,0.1\n0,0.5,0.1\n", "line 3 has 2 cells"),
        (CLEAN * 9 + "0,0.1", "line 64 has 2 cells, but line 1 has 6"),
        ("0,0.5\n0,0.1,0.3\n0,0.5,0.1\n", "line 2 has 3 cells, but line 1 has 2"),
        ("0,0.5,oops\n0,0.1,0.3\n0,0.2,0.1\n", "line 1, column 3: 'oops' is not a number"),
        ("0.5x\n0.1\n0.3\n", "line 1, column 1: '0.5x' is not a number"),
        ("0.2,0.5\n#DIV/0!,0.1\n0.1,0.3\n", "line 2, column 1: '#DIV/0!'"),
        ("0.2,0.5\n1_0,0.1\n0.1,0.3\n", "line 2, column 1: '1_0'"),
        ("0,5;0,25\n0,1;0.75\n", "line 2, column 2: '0.75' does not fit the decimal mark"),
        ("1,234;2,500\n3,125;1,750\n", "decimal mark or a thousands separator"),
        ("0,25\n1,5\n", "one number or several"),
        ("0,05,1,25\n0,31,2,75\n", "both the separator and the decimal mark"),
        (rows(np.column_stack([EVEN, PATHS.T])), "add --transpose"),
        (rows(np.vstack([UNEVEN, PATHS])), "line 1 only increases"),
        (b"\x01\x00\x00\x07\xff\x00\x00\x00", "is not text"),
        (b"PK\x03\x04", "zip archive"),
    ],
)
def test_bad_or_ambiguous_files_name_the_cause(read, content, message):
    with pytest.raises(ValueError, match=rf"paths\.csv: .*{message}"):
        read(content)


def test_a_header_of_times_contradicts_transpose(read):
    with pytest.raises(ValueError, match="omit --transpose"):
        read(rows(np.vstack([EVEN, PATHS])), transpose=True)


def test_an_option_settles_whether_a_rising_row_is_times(read):
    content = rows(np.vstack([UNEVEN, PATHS]))
    np.testing.assert_array_equal(read(content, times=UNEVEN), PATHS)
    assert read(content, horizon=1).sizes["sample"] == len(PATHS) + 1


def test_a_rising_path_among_others_is_a_path(read):
    values = np.vstack([[0, 0.1312, 0.2, 0.7143, 0.8, 0.9871], -UNEVEN, PATHS])
    np.testing.assert_array_equal(read(rows(values)), values)


def test_rounded_even_times_are_restored(read):
    times = np.arange(301) / 300
    values = np.random.default_rng(2).normal(size=301)
    paths = read("t,x\n" + rows(np.column_stack([times, values])))
    np.testing.assert_allclose(paths.t, times, rtol=1e-15)


def test_coarse_uneven_times_are_kept(read):
    assert read("t,x\n0,0\n0.3,1.5\n0.7,0.2\n1,0.4\n").t.values.tolist() == [0, 0.3, 0.7, 1]


@pytest.mark.parametrize(
    ("fmt", "words"),
    [
        ("%.2f", "2 decimals"),
        ("%.6f", "6 decimals"),
        ("%.5g", "5 significant digits"),
        ("%.3e", "4 significant digits"),
        ("%d", "whole numbers"),
    ],
)
def test_the_rounding_is_that_of_the_format(read, fmt, words):
    values = np.random.default_rng(3).normal(size=(400, 20))
    values[-1, -1] = 37.123456
    assert rounding(read(rows(values, fmt=fmt), horizon=1)) == words


@pytest.mark.parametrize("transpose", [True, False])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_large_files_are_read_in_parts(read, monkeypatch, transpose, encoding):
    monkeypatch.setattr(contents, "CHUNK_BYTES", 70 * 30 * 8)
    monkeypatch.setattr(dialect, "BLOCK_BYTES", 5000)
    values = np.random.default_rng(4).normal(size=(300, 30))
    text = pd.DataFrame(values.T if transpose else values).to_csv(lineterminator="\r\n\r\n")
    paths = pickle.loads(pickle.dumps(read(text.encode(encoding), transpose=transpose)))
    assert paths.chunks == ((70, 70, 70, 70, 20), (30,))
    np.testing.assert_array_equal(paths, values)


def test_a_few_short_values_do_not_make_the_rounding_coarse(read):
    assert rounding(read("0.1234,-1.2345,0.75\n1234.5,2,0.1\n0.25,0.1,-0.3\n")) == "4 decimals"


def test_a_column_of_zeros_without_a_name_is_not_an_index(read):
    np.testing.assert_array_equal(read(named(["", *"bcdef"]) + CLEAN), PATHS)


def test_a_bad_cell_far_down_is_found_on_opening(read):
    with pytest.raises(ValueError, match="line 701, column 2: 'x' is not"):
        read(CLEAN * 100 + "0,x,1,1,1,1\n")
