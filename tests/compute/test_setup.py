"""A long set-up is seen, is refused if it cannot fit, and happens once."""

import pickle
import time

import numpy as np
import pytest

import dfbm
from dfbm.compute import chunk_map, progress
from dfbm.sampling.draw import sampler_bytes


def ensemble(hurst=0.3, steps=600):
    return dfbm.Ensemble(hurst, 40, steps=steps, process="liouville", route="causal", seed=1)


def last(chunk):
    return chunk.paths.isel(t=-1)


CALLS = {
    "eager": lambda store, **_: ensemble().to_numpy(),
    "lazy": lambda store, **_: ensemble().to_xarray().paths.values,
    "stored": lambda store, **options: ensemble().to_zarr(store, **options),
    "streamed": lambda store, **options: dfbm.expectation(ensemble(), last, **options),
}


@pytest.mark.parametrize("mode", CALLS)
def test_a_set_up_shows_once_it_takes_long_unless_progress_is_off(
    mode, tmp_path, capsys, monkeypatch
):
    CALLS[mode](tmp_path / "quick")
    assert "setting up" not in capsys.readouterr().err
    monkeypatch.setattr(progress, "PATIENCE", 0)
    CALLS[mode](tmp_path / "long")
    assert "setting up H = 0.3: 100%" in capsys.readouterr().err
    if mode in ("stored", "streamed"):
        CALLS[mode](tmp_path / "quiet", progress=False)
        assert capsys.readouterr().err == ""


def set_patience(seconds):
    before, progress.PATIENCE = progress.PATIENCE, seconds
    return before


@pytest.mark.slow
def test_a_workers_set_up_shows_on_the_client(client, capsys):
    before, seen = client.run(set_patience, 0), ""
    try:
        dfbm.expectation(ensemble(), last)
    finally:
        client.run(set_patience, max(before.values()))
    deadline = time.monotonic() + 30
    while "setting up H = 0.3: 100% of 600 steps" not in (seen := seen + capsys.readouterr().err):
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize("mode", ["lazy", "stored", "streamed"])
def test_a_factor_that_the_workers_cannot_hold_is_refused(mode, client, tmp_path):
    run = dfbm.Ensemble(0.1, 2, steps=2**20, process="liouville", brownian=True)
    assert 2e9 < run.plan().matrix_bytes < 4e9
    calls = {
        "lazy": lambda: run.to_xarray().paths.values,
        "stored": lambda: run.to_zarr(tmp_path),
        "streamed": lambda: dfbm.verify(run),
    }
    with pytest.raises(ValueError, match=r"GB for matrices\), but worker .* has 2 GB"):
        calls[mode]()
    assert list(tmp_path.iterdir()) == []


def test_one_process_refuses_factors_that_it_cannot_hold_together():
    run = dfbm.Ensemble(np.linspace(0.1, 0.9, 5000), 1, steps=2**20, process="liouville")
    with pytest.raises(ValueError, match="TB for matrices"):
        run.to_numpy(0, 0)


def test_the_factor_is_in_no_graph_and_is_sent_without_a_copy():
    run = ensemble(steps=5000)
    run.to_numpy(0, 1)
    assert len(pickle.dumps(run.to_xarray().paths.data)) < 10**4 < sampler_bytes(run._description)
    sampler, buffers = chunk_map.build_with_progress(run._description, 0.3), []
    assert len(pickle.dumps(sampler, 5, buffer_callback=buffers.append)) < sampler.nbytes / 2
    # A message may put a buffer at any byte.
    shifted = [memoryview(b"." + bytes(buffer.raw()))[1:] for buffer in buffers]
    run._run.samplers[0.3] = pickle.loads(
        pickle.dumps(sampler, 5, buffer_callback=lambda b: False), buffers=shifted
    )
    np.testing.assert_array_equal(run.to_numpy(), ensemble(steps=5000).to_numpy())


@pytest.mark.slow
def test_workers_share_one_factor_and_draw_the_same_bits(client, tmp_path):
    run = dfbm.Ensemble([0.1, 0.6], 200, steps=3200, brownian=True, route="causal", seed=1)
    stored = run.to_zarr(tmp_path, chunk=9)
    for name in "paths", "brownian":
        np.testing.assert_array_equal(stored[name], run.to_numpy(variable=name))
        np.testing.assert_array_equal(run.to_xarray(31)[name], stored[name])
