"""Objects, open files and memory."""

import errno
import os
import re
import resource
import subprocess
import sys
import tracemalloc

import dask
import numpy as np
import pytest

import dfbm
from dfbm.compute import chunks
from dfbm.compute.chunks import stream_chunk
from dfbm.store import folder
from tests.store.runs import repair_url
from tests.store.server import settings
from tests.stores import contents, run

MANY = np.arange(1, 100) / 100


@pytest.mark.parametrize("hurst", [MANY[:1], MANY[:7], MANY], ids=len)
@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ({}, None),
        ({"steps": 16, "dtype": "float32"}, None),
        ({"steps": 2**17}, None),
        ({"method": "strong", "brownian": True}, None),
        ({"method": "weak"}, ["coefficients"]),
    ],
)
@pytest.mark.subsample(2, rest="slow")
def test_a_terabyte_has_at_most_100_000_objects(hurst, options, kept):
    each = dfbm.Ensemble(hurst, 1, **options).plan(variables=kept).bytes
    ensemble = dfbm.Ensemble(hurst, 10**12 // each, **options)
    plan = ensemble.plan(variables=kept)
    objects = sum(len(hurst) if name in ("paths", "coefficients") else 1 for name in plan.variables)
    assert plan.chunks * objects <= 100_000
    short = ensemble.plan(stream_chunk(ensemble._description))
    assert plan.task_bytes <= short.task_bytes + 68e6


def test_a_chunk_that_is_read_in_slices_gives_the_same_answers(tmp_path, monkeypatch):
    ensemble = dfbm.Ensemble(MANY[::10], 250, steps=16, order=2, seed=1)
    ensemble.to_zarr(tmp_path / "whole", chunk=100)
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 40_000)
    ensemble.to_zarr(store := tmp_path / "sliced", chunk=100)
    assert contents(store) == contents(tmp_path / "whole")
    sizes = []

    def last(chunk):
        sizes.append(chunk.sizes["sample"])
        return chunk.paths.isel(t=-1)

    mean = dfbm.expectation(store, last)["mean"]
    np.testing.assert_allclose(mean, ensemble.to_numpy()[..., -1].mean(axis=1))
    assert sizes == [25] * 10
    # In the first slice, where it makes the functional fail; and in the last chunk's padding.
    for key, at in [("paths/c/3/2/0", -20), ("paths/c/3/0/0", 128)]:
        sound = (store / key).read_bytes()
        content = bytearray(sound)
        content[at : at + 8] = np.float64("nan").tobytes()
        (store / key).write_bytes(content)
        with pytest.raises(ValueError, match=f"{key} .* fails its checksum"):
            dfbm.expectation(store, last)
        (store / key).write_bytes(sound)


@pytest.mark.slow
def test_many_h_on_many_threads_keep_within_few_open_files(tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))

    hurst = MANY[:80:2]
    line = f"--samples 3000 --steps 64 --chunk 100 --seed 1 --hurst {','.join(map(str, hurst))}"
    environment = os.environ | {"DASK_NUM_WORKERS": "20"}
    result = run("sample", tmp_path, *line.split(), preexec_fn=limit, env=environment)
    assert result.returncode == 0, result.stderr
    expected = dfbm.Ensemble(hurst, 3000, steps=64, seed=1).to_numpy()
    np.testing.assert_array_equal(dfbm.open_zarr(tmp_path).paths, expected)


def test_running_out_of_open_files_is_named(tmp_path, monkeypatch):
    def exhausted(*_):
        raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))

    monkeypatch.setattr(folder, "_create", exhausted)
    with pytest.raises(OSError, match=r"Too many open files.*ulimit -n"):
        dfbm.Ensemble(0.3, 10).to_zarr(tmp_path)


@pytest.fixture
def distant_bucket(monkeypatch):
    """On a server with a process of its own, so that its memory is not counted."""
    import boto3
    import s3fs

    command = [sys.executable, "-m", "tests.store.server", "127.0.0.1", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            for name, value in settings(server.stdout.readline().strip()).items():
                monkeypatch.setenv(name, value)
            s3fs.S3FileSystem.clear_instance_cache()
            boto3.client("s3").create_bucket(Bucket="runs")
            yield "s3://runs"
        finally:
            server.kill()


@pytest.mark.parametrize(
    ("backend", "hurst", "samples"),
    [
        pytest.param("distant_bucket", 0.3, 7700, marks=pytest.mark.slow),
        pytest.param("distant_bucket", MANY[::5], 1400, marks=pytest.mark.calibration),
        pytest.param("tmp_path", MANY[::2], 1400, marks=pytest.mark.slow),
    ],
)
def test_measured_memory_stays_within_the_plan(backend, hurst, samples, request):
    place, ensemble = request.getfixturevalue(backend), dfbm.Ensemble(hurst, samples, seed=1)
    dfbm.verify(dfbm.Ensemble(0.3, 4, seed=1).to_zarr(f"{place}/warm"))
    plan, store = ensemble.plan(), f"{place}/store"
    assert plan.chunks == 1
    for action in (
        lambda: ensemble.to_zarr(store),
        lambda: dfbm.verify(store),
        lambda: dfbm.verify(dfbm.open_zarr(store)),
        lambda: dfbm.expectation(dfbm.open_zarr(store), lambda chunk: chunk.paths.isel(t=-1)),
        lambda: repair_url(store),
        lambda: dfbm.open_zarr(store).paths.isel(t=-1).mean("sample").compute(),
    ):
        tracemalloc.start()
        try:
            with dask.config.set(num_workers=1):
                action()
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        assert peak <= plan.matrix_bytes + plan.task_bytes


@pytest.mark.slow
def test_a_worker_with_the_memory_that_the_plan_asks_for_finishes_on_s3(distant_bucket):
    line = f"sample {distant_bucket}/a --hurst 0.3 --samples 90000 --chunk 30000 --seed 1 --verify"
    refused = run(*line.split(), "--workers", 1, "--memory-limit", "400MB")
    needed = float(re.search(r"the plan needs (\S+) MB", refused.stderr)[1])
    assert needed < 650
    result = run(*line.split(), "--workers", 1, "--memory-limit", f"{needed / 0.95 + 2:.0f}MB")
    assert result.returncode == 0, result.stderr
    assert "worker" not in result.stderr
