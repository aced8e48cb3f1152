"""Files of times."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from dfbm.files.option_files import read_times

TIMES = [0.0, 0.25, 1.0, 1234.5]


@pytest.mark.parametrize(
    "content",
    [
        "0\n0.25\n1\n1234.5",
        "0,0.25,1,1234.5\n",
        "0 0.25 1 1234.5\n",
        "t,0,0.25,1,1234.5\n",
        "0;0,25;1;1.234,5\n",
        "0\n0,25\n1\n1234,5\n",
        "Zeit\n0,00\n0,25\n1,00\n1234,50\n",
        "0\n0.25\n1\n1,234.5\n",
        "0\n0,25\n1\n1 234,5\n",
        'time\n"0"\n"0,25"\n"1"\n"1234,5"\n',
        "Times of run 3\ntime (s)\n\n0\n0.25\n\n1\n1234.5\n",
        'Report\n""\nt\n0\n0.25\n1\n1234.5\n',
        "t,remarks\n0,start\n0.25,ok\n1,ok\n1234.5,end\n",
        "1\t0\n2\t0.25\n3\t1\n4\t1234.5\n",
        "0,1,2,3\n0,0.25,1,1234.5\n",
        '"","x"\n"1",0\n"2",0.25\n"3",1\n"4",1234.5\n',
        "x,t,y\n5,0,1\n3,0.25,2\n4,1,2\n1,1234.5,0\n",
        pd.Series(TIMES).to_csv(),
        pd.Series(TIMES).to_csv(index=False),
        pd.Series(TIMES, index=[3, 5, 8, 9]).to_csv(),
        pd.DataFrame([TIMES]).to_csv(),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_every_spelling_gives_the_same_times(tmp_path, content, encoding):
    (tmp_path / "t.txt").write_text(content, encoding)
    assert read_times(tmp_path / "t.txt").tolist() == TIMES


@pytest.mark.parametrize(
    ("content", "times"),
    [("0.5", [0.5]), ("1\n2\n3\n", [1, 2, 3]), ("1,2,3", [1, 2, 3]), ("2\n-1\n", [2, -1])],
)
def test_numbers_are_returned_as_written(tmp_path, content, times):
    (tmp_path / "t.txt").write_text(content)
    assert read_times(tmp_path / "t.txt").tolist() == times


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,5\n1,5\n2,5\n", "line 3: '2,5' may be one number or several"),
        ("1,100.5\n2,200.5\n", "one number or several"),
        ("500\n1,000\n1,500\n", "'1,000' may have a decimal mark or a thousands separator"),
        ("0.1,0.2\n0.3,0.4\n", "found 2 rows of 2 numbers"),
        ("0.1\n0.2\nthree\n", "line 3, column 1: 'three' is not a number"),
        ("t\nn/a\n0.2\n0.3\n", "line 2, column 1: 'n/a' is not a number"),
        ("about 0.1\n0.2\n0.3\n", "line 1, column 1: 'about' is not a number"),
        ("0.1 s\n0.25\n0.5\n", "line 1, column 2: 's' is not a number"),
        ("t\n100ms\n250\n500\n", "line 2, column 1: '100ms' is not a number"),
        ("1 day\n2\n3\n", "line 1, column 2: 'day'"),
        ("t=0.1\n0.25\n0.5\n", "line 1, column 1: 't=0.1'"),
        ("0.1 (start)\n0.25\n0.5\n", "line 1, column 2"),
        ('0.1\n""\n0.5\n', "line 2, column 1: the cell is empty"),
        ("t\n", "no rows of numbers"),
    ],
)
def test_bad_or_ambiguous_times_name_the_cause(tmp_path, content, message):
    (tmp_path / "t.txt").write_text(content)
    with pytest.raises(ValueError, match=message):
        read_times(tmp_path / "t.txt")


def test_npy(tmp_path):
    np.save(tmp_path / "t.npy", np.array([TIMES], dtype="float32").T)
    times = read_times(tmp_path / "t.npy")
    assert (times.tolist(), times.dtype) == (TIMES, np.float64)
    np.save(tmp_path / "t.npy", np.ones((2, 3)))
    with pytest.raises(ValueError, match=r"the shape is \(2, 3\)"):
        read_times(tmp_path / "t.npy")


def test_reading_times_needs_neither_dask_nor_xarray():
    code = "import sys; from dfbm.files.option_files import read_times; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"dask", "xarray"} & set(modules)
