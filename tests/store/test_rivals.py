"""Two writers at one location. One is suspended at each of its steps in turn."""

import errno
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import dfbm
from dfbm.store.backend import ConflictError
from dfbm.store.location import locate
from dfbm.store.write import repair
from tests.store.runs import Run, at_steps, ensemble, repair_url, undisturbed, write

# One step on a bucket takes some 300 requests, so only `make calibrate` tries them all.
each_place = pytest.mark.parametrize(
    ("place", "every_step"),
    [
        pytest.param("folder", True, marks=pytest.mark.slow, id="folder"),
        pytest.param(
            "bucket",
            False,
            marks=[pytest.mark.slow, pytest.mark.subsample(3, rest="calibration")],
            id="bucket, five steps",
        ),
        pytest.param("bucket", True, marks=pytest.mark.calibration, id="bucket"),
    ],
    indirect=["place"],
)


def nothing(url):
    pass


def lost(outcome):
    return isinstance(outcome, Exception) and str(outcome).startswith("another run changed")


@pytest.mark.parametrize(
    ("prepare", "late"),
    [
        (nothing, {"seed": 1, "samples": 60, "brownian": True}),
        (lambda url: write(url, 1, 20), {"seed": 1, "samples": 60}),
        (lambda url: write(url, 3), {"seed": 1, "overwrite": True}),
    ],
    ids=["creating", "growing", "overwriting"],
)
@each_place
def test_a_writer_that_wakes_in_a_replaced_store_leaves_no_trace(place, every_step, prepare, late):
    for name, run in at_steps(place, every_step, prepare, write, **late):
        write(place.url(name), 2, overwrite=True)
        outcome = run.end()
        assert lost(outcome), (name, outcome)
        assert place.objects(name) == undisturbed(2), name


@each_place
def test_a_late_writer_of_another_function_leaves_no_trace(place, every_step):
    for name, run in at_steps(place, every_step, nothing, write, seed=1, kind=30):
        write(place.url(name), 1, overwrite=True, kind=40)
        assert lost(run.end()), name
        assert place.objects(name) == undisturbed(1, kind=40), name


@each_place
def test_a_repair_that_wakes_in_a_replaced_store_leaves_no_trace(place, every_step):
    def damage(url):
        write(url, 1)
        place.put(f"{url.rpartition('/')[2]}/paths/c/0/1/0", undisturbed(3)["paths/c/0/1/0"])

    for name, run in at_steps(place, every_step, damage, repair_url):
        write(place.url(name), 2, overwrite=True)
        assert lost(run.end()), name
        assert place.objects(name) == undisturbed(2), name


@pytest.mark.parametrize("overwrite", [False, True])
@each_place
def test_two_writers_of_one_ensemble_both_succeed(place, every_step, overwrite):
    prepare = (lambda url: write(url, 3)) if overwrite else nothing
    for name, run in at_steps(place, every_step, prepare, write, 1, overwrite=overwrite):
        write(place.url(name), 1, overwrite=overwrite)
        assert run.end() == "done", name
        assert place.objects(name) == undisturbed(1), name


@each_place
def test_a_writer_that_wakes_in_a_grown_store_does_not_shorten_it(place, every_step):
    for name, run in at_steps(place, every_step, nothing, write, 1):
        write(place.url(name), 1, 70)
        assert run.end() == "done", name
        assert place.objects(name) == undisturbed(1, 70), name


@each_place
def test_a_kill_at_any_step_of_an_overwrite_needs_no_cleaning_up(place, every_step):
    for name, run in at_steps(
        place, every_step, lambda url: write(url, 3), write, 1, overwrite=True
    ):
        assert run.end(signal.SIGKILL) == "killed"
        write(place.url(name), 1, overwrite=True)
        assert place.objects(name) == undisturbed(1), name


@pytest.mark.slow
def test_of_runs_that_start_together_one_ensemble_wins(place):
    for name in "abc":
        seeds = (1, 2, 1, 2)
        runs = [Run({0: signal.SIGSTOP}, write, place.url(name), seed) for seed in seeds]
        assert all(run.suspended() for run in runs)  # each has found the place empty
        with ThreadPoolExecutor(len(runs)) as threads:
            outcomes = list(threads.map(Run.end, runs))
        winner = int(dfbm.open_zarr(place.url(name)).attrs["seed"])
        assert [outcome == "done" for outcome in outcomes] == [seed == winner for seed in seeds]
        assert all(lost(outcome) for outcome in outcomes if outcome != "done")
        assert place.objects(name) == undisturbed(winner)


@pytest.mark.parametrize("key", ["paths/c/0/2/0", "noise/c/3/0"])
def test_what_a_killed_writer_of_another_seed_left_is_not_grown_into(place, key):
    write(place.url("a"), 2)
    place.put(f"a/{key}", undisturbed(1, 80)[key])
    np.testing.assert_array_equal(write(place.url("a"), 2, 80).paths[0], ensemble(2, 80).to_numpy())
    assert place.objects("a") == undisturbed(2, 80)


def test_a_foreign_chunk_is_not_grown_into_though_nothing_is_missing(place):
    write(place.url("a"), 2, 70)
    place.put("a/paths/c/0/3/0", undisturbed(1, 80)["paths/c/0/3/0"])
    with pytest.raises(ValueError, match=r"paths/c/0/3/0 .* holds other samples"):
        write(place.url("a"), 2, 80)
    assert repair(locate(place.url("a"))) == ["paths/c/0/3/0"]
    write(place.url("a"), 2, 80)
    assert place.objects("a") == undisturbed(2, 80)


@pytest.mark.slow
def test_a_resume_checks_what_it_did_not_write(place):
    run = Run({20: signal.SIGKILL}, write, place.url("a"), 2, 200)
    assert run.end() == "killed"
    place.put("a/paths/c/0/7/0", undisturbed(1, 200)["paths/c/0/7/0"])
    write(place.url("a"), 2, 200)
    assert place.objects("a") == undisturbed(2, 200)


def test_of_two_changes_that_have_both_passed_their_comparison_one_is_refused(
    tmp_path, monkeypatch
):
    location, replace = locate(tmp_path), os.replace

    def overtaken(*paths):
        monkeypatch.setattr(os, "replace", replace)
        location.swap("zarr.json", b"rival", None, lambda: None)
        replace(*paths)

    monkeypatch.setattr(os, "replace", overtaken)
    with pytest.raises(ConflictError):
        location.swap("zarr.json", b"late", None, lambda: None)
    assert (tmp_path / "zarr.json").read_bytes() == b"rival"


def test_a_folder_without_hard_links_serves_too(folder, monkeypatch):
    def refuse(*_):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    expected = undisturbed(1)
    monkeypatch.setattr(os, "link", refuse)
    write(folder.url("a"), 1)
    assert folder.objects("a") == expected
