"""Which array of a file holds the paths: MATLAB's structs, and what may not be passed over."""

import h5py
import numpy as np
import pytest
import xarray as xr
from scipy import sparse
from scipy.io import savemat

from tests.files.known import assert_read, fbm, read_array
from tests.files.test_containers import SAVERS
from tests.files.test_reading import NAMED

FRAMES = np.arange(14.0)
X, Y = fbm(10, FRAMES).reshape(2, 5, 14)
KEPT = (np.arange(5)[:, None] <= FRAMES) & (FRAMES != 7)  # tracks start apart, and skip a frame
BOTH = np.where(np.tile(KEPT, (2, 1)), np.vstack([X, Y]), np.nan)[:, FRAMES != 7]
SETTINGS = {"limits": np.array([40, 3, 1.7, 2.5])}


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def version_7(**variables):
    """Save variables, among which a list of dicts is a struct array."""
    for name, value in variables.items():
        if isinstance(value, list):
            variables[name] = np.empty((1, len(value)), [(field, "O") for field in value[0]])
            variables[name][0] = [tuple(element.values()) for element in value]
    savemat("a.mat", variables)
    return "a.mat"


def version_73(**variables):
    """Save them as MATLAB does in HDF5: each field of a struct array holds references."""

    def write(group, name, value):
        if isinstance(value, dict | list):
            node = group.create_group(name)
            node.attrs["MATLAB_class"] = np.bytes_("struct")
            for field in value if isinstance(value, dict) else value[0]:
                if isinstance(value, dict):
                    write(node, field, value[field])
                    continue
                targets = [write(refs, str(len(refs)), element[field]).ref for element in value]
                node[field] = np.array(targets, h5py.ref_dtype)[:, None]
            return node
        node = group.create_dataset(name, data=np.atleast_2d(value).T)
        node.attrs["MATLAB_class"] = np.bytes_("double")
        return node

    with h5py.File("a.mat", "w", userblock_size=512) as file:
        refs = file.create_group("#refs#")
        for name, value in variables.items():
            write(file, name, value)
    with open("a.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return "a.mat"


def tracks(make):
    return [make(x[kept], y[kept], FRAMES[kept]) for x, y, kept in zip(X, Y, KEPT, strict=True)]


@pytest.mark.parametrize("save", [version_7, version_73])
@pytest.mark.parametrize(
    "make",
    [
        lambda x, y, t: {"xy": np.c_[x, y], "Frame": t[:, None], "id": 3.0},
        lambda x, y, t: {"pos": np.array([x, y]), "t": t, "brightness": x + 500},
        lambda x, y, t: {"x": x, "y": y, "time": t, "frame": 2 * t},
        lambda x, y, t: {"data": np.c_[x, y], "t": t},
    ],
)
def test_a_struct_array_has_a_track_in_each_element(save, make):
    file = save(settings=SETTINGS, spots=tracks(make))
    account = assert_read(file, BOTH, FRAMES[FRAMES != 7])
    assert "variable spots" in account
    assert "left out settings/limits" in account


@pytest.mark.parametrize("save", [version_7, version_73])
def test_the_fields_of_a_struct_array_are_chosen_by_name(save):
    file = save(settings=SETTINGS, spots=tracks(lambda x, y, t: {"u": x, "v": y, "t": t}))
    with pytest.raises(ValueError, match=r"struct array spots.*--variable spots\.FIELD.*: u, v$"):
        read_array(file)
    assert_read(file, BOTH[5:], variable="spots.v")
    assert_read(file, BOTH, variable="spots.u,spots.v")
    file = save(spots=tracks(lambda x, y, t: {"x": x, "t": t[1:]}))
    with pytest.raises(ValueError, match=r"struct array spots.*differ in length"):
        read_array(file)


@pytest.mark.parametrize("save", [version_7, version_73])
def test_a_struct_array_of_settings_or_of_single_rows(save):
    assert_read(save(X=X, runs=[SETTINGS, SETTINGS]), X)
    rows = [{"track": i, "t": t, "x": X[i, int(t)]} for i in range(5) for t in FRAMES]
    assert_read(save(rows=rows), X, FRAMES)


def test_cells_may_be_empty_and_take_the_times_beside_them():
    cells = np.fromiter([X[0], np.zeros(0), X[1, :9]], object)
    savemat("a.mat", {"cells": cells[::2], "t": FRAMES**2})
    assert_read("a.mat", [X[0], np.where(FRAMES < 9, X[1], np.nan)], FRAMES**2)
    savemat("a.mat", {"cells": cells})
    assert_read("a.mat", [X[0], np.full(14, np.nan), np.where(FRAMES < 9, X[1], np.nan)])


def test_what_cannot_be_read_is_not_passed_over():
    with pytest.raises(ValueError, match="--variable, one of: big, limits"):
        read_array(version_7(big=sparse.csc_array(X), **SETTINGS))
    np.savez("a.npz", tracks=np.array({"x": X}), **SETTINGS)
    with pytest.raises(ValueError, match="--variable, one of: tracks, limits"):
        read_array("a.npz")
    with h5py.File(version_73(**SETTINGS), "r+") as file:
        file["#refs#/a"] = X
        file["results"] = np.ones((1, 6), "u4")
        file["results"].attrs.update(MATLAB_class=np.bytes_("table"), MATLAB_object_decode=3)
    with pytest.raises(ValueError, match="--variable, one of: limits, results"):
        read_array("a.mat")
    with pytest.raises(ValueError, match="results is a MATLAB 'table' object"):
        read_array("a.mat", variable="results")


@pytest.mark.parametrize("name", SAVERS)
def test_a_small_matrix_does_not_win_over_a_long_vector(name):
    SAVERS[name](name, rotation=np.eye(3), series=X[0])
    with pytest.raises(ValueError, match="--variable, one of: rotation, series"):
        read_array(name)
    SAVERS[name](name, **{f"p{number}": X[number - 8] for number in range(8, 13)}, seed=1)
    assert "left out seed" in assert_read(name, X)


@pytest.mark.parametrize("name", SAVERS)
def test_a_matrix_in_a_file_may_be_a_long_table(name):
    table = np.c_[np.repeat(np.arange(5), 14), np.tile(FRAMES, 5), X.ravel() + 50, Y.ravel()]
    SAVERS[name](name, spots=table, seed=1)
    with pytest.raises(ValueError, match="--path-column"):
        read_array(name)
    for variable in "3,4", "spots/3,4":
        options = {"path_column": 1, "time_column": 2, "variable": variable}
        assert_read(name, np.vstack([X + 50, Y]), FRAMES, **options)


def test_records_and_rows_in_hdf5_count_with_all_their_values():
    with h5py.File("a.h5", "w") as file:
        file["calibration"] = np.eye(3)
        file["film/spots"] = np.rec.fromarrays([FRAMES, X[0]], names="t,x")
    with pytest.raises(ValueError, match="one of: calibration, film/spots"):
        read_array("a.h5")


@pytest.mark.parametrize("name", NAMED)
def test_what_describes_a_variable_is_not_offered_as_paths(name):
    attrs = {"grid_mapping": "crs", "ancillary_variables": "flag"}
    variables = {
        "tas": ("time", X[0], attrs),
        "flag": ("time", np.ones(14, "i1")),
        "edges": (("time", "nv"), np.c_[FRAMES, FRAMES + 1]),
        "crs": 0,
        "land": (("lat", "lon"), np.ones((9, 9))),
    }
    dataset = xr.Dataset(variables, {"time": ("time", FRAMES, {"bounds": "edges"})})
    NAMED[name](name, dataset)
    for data in name, dataset:
        assert_read(data, X[:1], FRAMES)
    with pytest.raises(ValueError, match=r"one of: (tas, pr|pr, tas), land$"):
        read_array(dataset.assign(pr=dataset.tas))
