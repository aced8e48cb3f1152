"""Tables with one row for each path and time."""

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import dfbm
from tests.files.known import assert_read, fbm, read_array

FRAMES = np.arange(21)
X, Y = fbm(12, FRAMES), fbm(12, FRAMES, seed=2)
BOTH = np.vstack([X, Y])
RNG = np.random.default_rng(1)


def long(x=X, times=FRAMES, **more):
    ids = np.repeat(np.arange(len(x)), len(times))
    columns = {"particle": ids, "frame": np.tile(times, len(x)), "x": x.ravel()}
    return pd.DataFrame(columns | {name: np.ravel(values) for name, values in more.items()})


TRACKS = long(y=Y).assign(mass=RNG.uniform(200, 900, X.size), size=RNG.uniform(1, 3, X.size))
ONE = long()
SHUFFLED = TRACKS.sample(frac=1, random_state=1)


def named(*names):
    return ONE.set_axis(names, axis=1)


def trackmate():
    table = pd.DataFrame({"LABEL": [f"ID{i}" for i in SHUFFLED.index], "ID": SHUFFLED.index})
    spots = SHUFFLED.reset_index(drop=True)
    table = table.assign(TRACK_ID=spots.particle, QUALITY=spots.mass, POSITION_X=spots.x)
    table = table.assign(POSITION_Y=spots.y, POSITION_Z=0.0, POSITION_T=spots.frame * 1.0)
    table = table.assign(FRAME=spots.frame, RADIUS=2.5, VISIBILITY=1, MANUAL_SPOT_COLOR="")
    first, rest = table.assign(MEAN_INTENSITY_CH1=spots["size"]).to_csv(index=False).split("\n", 1)
    names = "Label,Spot ID,Track ID,Quality,X,Y,Z,T,Frame,Radius,Visibility,Spot color,Mean ch1\n"
    units = ",,,(quality),(micron),(micron),(micron),(sec),,(micron),,,(counts)\n"
    stray = "ID999,999,,5.5,1.25,2.5,0.0,3.0,3,2.5,1,,7.5\n"
    return f"{first}\n{names}{names}{units}{stray}{rest}"


SQL = named("run_id", "t", "value").assign(id=range(X.size), created="2024-05-01 10:00:00")
LAYOUTS = {
    "trackpy": (TRACKS.to_csv(index=False), BOTH),
    "with an index": (SHUFFLED.to_csv(), BOTH),
    "by frame": (
        TRACKS.sort_values("frame")[["y", "x", "mass", "frame", "particle"]].to_csv(),
        np.vstack([Y, X]),
    ),
    "frame twice": (TRACKS.set_index("frame", drop=False).to_csv(), BOTH),
    "semicolons": (SHUFFLED.to_csv(sep=";", decimal=",", index=False), BOTH),
    "spaces": (TRACKS.to_csv(sep=" ", index=False), BOTH),
    "TrackMate": (trackmate(), BOTH),
    "Imaris": (
        long(y=Y)
        .set_axis(["TrackID", "Time", "Position X", "Position Y"], axis=1)
        .to_csv(index=False),
        BOTH,
    ),
    "units": (
        long(y=Y).set_axis(["Track n°", "t [s]", "x (µm)", "y (µm)"], axis=1).to_csv(index=False),
        BOTH,
    ),
    "steps": (named("path_id", "step", "x").to_csv(index=False), X),
    "float names": (ONE.astype(float).to_csv(index=False), X),
    "tidy": (
        named("name", "time", "value")
        .assign(name=ONE.particle.map("V{}".format))
        .to_csv(quoting=2),
        X,
    ),
    "SQL": (SQL.to_csv(index=False), X),
    "large ids": (ONE.assign(particle=ONE.particle + 2**60).to_csv(index=False), X),
    "unusual names": (named("fish", "t", "depth").to_csv(index=False), X),
    "unusual words": (
        named("fish", "t", "depth").assign(fish=ONE.particle.map("f{}".format)).to_csv(index=False),
        X,
    ),
    "a condition": (ONE.assign(condition="control", note="").to_csv(index=False), X),
    "from 1": (ONE.assign(frame=ONE.frame + 1).to_csv(index=False), X),
    "numbered within each run": (
        ONE.assign(run=ONE.particle // 4, particle=ONE.particle % 4)[
            ["run", "particle", "frame", "x"]
        ].to_csv(index=False),
        X,
    ),
    "a total": (ONE.to_csv(index=False) + "Total,,3.5\n", X),
}


@pytest.mark.parametrize(("text", "values"), LAYOUTS.values(), ids=LAYOUTS)
def test_each_layout_gives_the_paths(saved, text, values):
    assert_read(saved(text), values, FRAMES)


@pytest.mark.parametrize(
    "frame",
    [
        SHUFFLED,
        TRACKS.set_index("frame", drop=False),
        TRACKS.set_index(["particle", "frame"]),
        TRACKS.astype({"particle": "category", "x": "Float64", "frame": "Int64"}),
        TRACKS.to_records(index=False),
    ],
)
def test_in_memory(frame):
    assert_read(frame, BOTH, FRAMES)


def test_a_series_with_two_levels():
    assert_read(ONE.set_index(["particle", "frame"]).x.rename_axis([None, None]), X, FRAMES)


def test_parquet_in_a_file_or_in_partitions(tmp_path):
    SHUFFLED.to_parquet(tmp_path / "a.parquet")
    TRACKS.to_parquet(tmp_path / "parts", partition_cols=["particle"])
    for name in "a.parquet", "parts":
        assert_read(tmp_path / name, BOTH, FRAMES)


def test_the_account_says_how_it_was_read(saved):
    account = assert_read(saved(trackmate()), BOTH)
    for words in (
        "24 paths at 21 times from 0 to 20",
        "columns POSITION_X, POSITION_Y, for each TRACK_ID",
        "times from column POSITION_T",
        "left out 1 row with no path",
        "FRAME (other times)",
    ):
        assert words in account


def test_options_name_the_roles(saved):
    table = long(y=Y).set_axis(["who", "when", "a", "b"], axis=1)
    roles = {"path_column": "who", "time_column": "WHEN"}
    assert_read(saved(table), Y, FRAMES, **roles, variable="b")
    assert_read(table, BOTH, FRAMES, **roles, variable=["a", "b"])
    bare = saved(table, header=False, index=False)
    assert_read(bare, X, FRAMES, path_column="1", time_column="2", variable="3")
    with pytest.raises(ValueError, match="no header; add one, or give --path-column"):
        read_array(bare)


def test_without_times_the_rows_are_steps(saved):
    assert_read(saved(TRACKS.drop(columns="frame"), index=False), BOTH, FRAMES / 20)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (pd.concat([ONE, ONE[5:6]]), {}, "particle 0 has two rows at frame 5.*--path-column"),
        (pd.concat([ONE.assign(movie=1), ONE.assign(movie=2)]), {}, "two rows"),
        (long(b=Y).rename(columns={"x": "depth", "b": "salt"}), {}, "--variable.* depth, salt"),
        (ONE, {"variable": "q"}, "no column 'q'; give --variable, one of: .*particle, frame, x"),
        (ONE, {"transpose": True}, "omit --transpose"),
        (ONE.drop(columns="x"), {}, "no column of values"),
        (ONE.drop(columns="particle"), {}, "repeat.*--path-column"),
        (long(y=Y).assign(x=ONE.frame / 20).drop(columns="frame"), {}, "--time-column"),
    ],
)
def test_an_ambiguous_table_names_the_option_that_settles_it(saved, table, options, message):
    with pytest.raises(ValueError, match=message):
        read_array(saved(table, index=False), **options)


def test_a_second_column_tells_paths_apart():
    table = pd.concat([ONE.assign(movie=1), long(Y).assign(movie=2)])
    assert_read(table[["movie", *ONE]], BOTH, path_column="movie,particle")


def test_columns_of_h_and_of_components(saved):
    parts = [
        long(x).assign(H=h, component=c)
        for h, xs in ((0.3, (X, Y)), (0.7, (-X, -Y)))
        for c, x in enumerate(xs)
    ]
    paths = read_array(saved(pd.concat(parts).sample(frac=1, random_state=2).sort_values("H")))
    assert (paths.dims, paths.H.values.tolist()) == (("H", "component", "sample", "t"), [0.3, 0.7])
    np.testing.assert_array_equal(paths, [[X, Y], [-X, -Y]])


def test_tracks_are_estimated_and_verified(saved):
    frames = np.arange(33)
    table = long(fbm(300, frames), frames, y=fbm(300, frames, seed=2))
    file = saved(table.assign(mass=RNG.uniform(200, 900, len(table))), index=False)
    hurst, stderr = dfbm.estimate_hurst(file)
    assert abs(hurst - 0.3) < 3 * stderr < 0.04
    report = dfbm.verify(file, hurst=0.3)
    assert (report.passed, report.samples) == (True, 600)
    assert "left out column mass" in report.to_dict()["read"]
    assert "\nRead: 600 paths" in str(report)
    assert not dfbm.verify(file, hurst=0.4).passed
    assert not dfbm.verify(file, hurst=0.3, correlation=0.5).passed


def test_paths_with_their_own_times_are_never_spread_out():
    times = np.sort(np.random.default_rng(3).uniform(0, 1, (3000, 20)))
    steps = np.random.default_rng(4).normal(size=times.shape) * np.diff(times, prepend=0) ** 0.5
    table = pd.DataFrame({"id": np.repeat(range(3000), 20), "t": times.ravel()})
    hurst, stderr = dfbm.estimate_hurst(table.assign(x=steps.cumsum(axis=1).ravel()))
    assert abs(hurst - 0.5) < 3 * stderr < 0.02


@pytest.mark.parametrize("names", [("Var1", "Var2", "value"), ("i", "j", "v"), ("Bild", "Nr", "x")])
def test_unfamiliar_names_are_asked_for(saved, names):
    file = saved(named(*names).sample(frac=1, random_state=1), index=False)
    with pytest.raises(ValueError, match=f"--time-column, from among: {names[0]}, {names[1]}\n"):
        read_array(file)
    assert_read(file, X, FRAMES, path_column=names[0])
    assert_read(file, X, FRAMES, time_column=names[1])


def test_an_unfamiliar_count_beside_a_usual_name_is_the_time(saved):
    assert_read(saved(SHUFFLED.rename(columns={"frame": "k"}), index=False), BOTH, FRAMES)


def test_three_unfamiliar_keys_are_asked_for():
    table = named("i", "j", "x").assign(k=ONE.particle // 4, i=ONE.particle % 4)
    with pytest.raises(ValueError, match=r"from among: i, j, k\n"):
        read_array(table)


def test_two_labels_beside_a_path_in_each_row_are_no_long_table(saved):
    table = pd.DataFrame(BOTH).add_prefix("v")
    table.insert(0, "batch_id", np.arange(24) // 4)
    table.insert(1, "repeat_id", np.arange(24) % 4)
    assert_read(saved(table, index=False), BOTH)


@pytest.mark.parametrize(
    "names",
    [
        ("Track n°", "Slice n°", "X", "Y", "Distance", "Velocity"),  # ImageJ's manual tracking
        ("Trajectory", "Frame", "x", "y", "m0", "m1"),  # MOSAIC
        ("id", "timestep", "xu", "yu", "q", "c_1"),  # LAMMPS
    ],
)
def test_the_names_of_more_trackers(saved, names):
    assert_read(saved(SHUFFLED.set_axis(names, axis=1), index=False), BOTH, FRAMES)


def test_a_list_of_tracks():
    assert_read([track for _, track in TRACKS.groupby("particle")], BOTH, FRAMES)
    squares = [pd.DataFrame({"x": x, "y": y}, FRAMES**2 / 2) for x, y in zip(X, Y, strict=True)]
    assert_read(squares, BOTH, FRAMES**2 / 2)
    lengths = 21 - np.arange(12)
    tracks = [np.c_[x, y][:count] for x, y, count in zip(X, Y, lengths, strict=True)]
    assert_read(tracks, np.where(np.tile(lengths, 2)[:, None] > FRAMES, BOTH, np.nan))
    timed = [np.c_[FRAMES[: len(track)] ** 2, track] for track in tracks]
    assert_read(timed, read_array(tracks).values, FRAMES**2)


def test_a_cell_array_of_t_x_y(tmp_path):
    cells = np.empty((12, 1), object)
    for index in range(12):
        cells[index, 0] = np.c_[FRAMES / 4, X[index], Y[index]]
    savemat(tmp_path / "tracks.mat", {"tracks": cells})
    assert_read(tmp_path / "tracks.mat", BOTH, FRAMES / 4)
    assert_read(list(cells.ravel()), BOTH, FRAMES / 4)


def test_arrays_of_records(tmp_path):
    records = SHUFFLED.to_records(index=False)
    np.save(tmp_path / "r.npy", records.astype(records.dtype.newbyteorder(">")))
    with h5py.File(file := tmp_path / "r.h5", "w") as root:
        root["film/locs"] = records
    for data in records, tmp_path / "r.npy", file:
        assert_read(data, BOTH, FRAMES)
        assert_read(data, Y, FRAMES, variable="y", path_column="particle")
    assert_read(file, Y, FRAMES, variable="film/locs/y")


def test_a_long_table_in_a_bare_matrix(tmp_path):
    np.save(file := tmp_path / "m.npy", matrix := TRACKS.to_numpy())
    for data in matrix, file:
        with pytest.raises(ValueError, match="one row for each path and time"):
            read_array(data)
        assert_read(data, BOTH, FRAMES, path_column="1", time_column="2", variable="3,4")


def test_times_before_zero_name_their_remedy():
    with pytest.raises(ValueError, match="begin at -5; shift them, or give --times"):
        read_array(long(times=FRAMES - 5))
    assert_read(long(times=FRAMES - 5), X, FRAMES, times=FRAMES)


@pytest.mark.parametrize("count", ["(6 rows)", "(6 rows affected)"])
def test_a_table_as_sql_prints_it(count, tmp_path):
    rows = "".join(f" {run} | {t} | {run + t / 4}\n" for run in (1, 2) for t in (0.5, 1, 2))
    (tmp_path / "query").write_text(f" run | time | x\n-----+------+---\n{rows}{count}\n\n")
    assert_read(tmp_path / "query", [[1.125, 1.25, 1.5], [2.125, 2.25, 2.5]], [0.5, 1, 2])
