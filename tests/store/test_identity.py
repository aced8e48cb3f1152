"""A store of a user's process is never taken for that of another, and never loses its paths."""

import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import zarr

import dfbm
from dfbm.laws.user_process import Digest, UserProcess
from dfbm.store.location import locate
from dfbm.store.write import repair
from tests.family.members import member
from tests.released import family_pins
from tests.stores import contents


@dataclass
class Jump(dfbm.Process):
    """Brownian motion plus a jump on one day."""

    when: int

    def covariance(self, hurst, s, t):
        return np.minimum(s, t) + 9 * (np.minimum(s, t) >= self.when)


@dataclass
class Echo(dfbm.Process):
    """White noise, of which two days are correlated: no entry of a digest shows which."""

    when: int
    correlation: float = 0.5

    def covariance(self, hurst, s, t):
        paired = (np.minimum(s, t) == 50) & (np.maximum(s, t) == self.when)
        return (s == t) + self.correlation * paired


def year(process, samples=6, hurst=0.5):
    return dfbm.Ensemble(hurst, samples, steps=365, horizon=365, process=process, seed=1)


def write_with_the_older_digest(ensemble, store, monkeypatch):
    right = Digest.compute
    with monkeypatch.context() as patch:
        patch.setattr(Digest, "compute", lambda *arguments: right(*arguments).without_times())
        ensemble().to_zarr(store, chunk=4)


def test_each_day_of_a_jump_has_a_digest_of_its_own():
    days = np.arange(366.0)
    assert len({UserProcess.wrap(Jump(when), [0.5], days).digest for when in range(1, 366)}) == 365


@pytest.mark.parametrize("case", ["today's digest", "the older digest", "unseen by any digest"])
@pytest.mark.parametrize("state", ["complete", "lacks a chunk"])
@pytest.mark.subsample(2, rest="slow")
def test_another_process_is_refused_and_changes_nothing(case, state, tmp_path, monkeypatch):
    kind = Echo if case == "unseen by any digest" else Jump
    if case == "the older digest":
        write_with_the_older_digest(lambda: year(kind(100)), tmp_path, monkeypatch)
    else:
        year(kind(100)).to_zarr(tmp_path, chunk=4)
    if state == "lacks a chunk":
        (tmp_path / "paths/c/0/0/0").unlink()
    before = contents(tmp_path)
    for attempt in (
        lambda: year(kind(110)).to_zarr(tmp_path),
        lambda: year(kind(110), 13).to_zarr(tmp_path),
        lambda: repair(locate(tmp_path), process=kind(110)),
    ):
        with pytest.raises((ValueError, FileExistsError), match="another covariance"):
            attempt()
        assert contents(tmp_path) == before
    for ensemble, overwrite in (year(kind(100), 13), False), (year(kind(110)), True):
        stored = ensemble.to_zarr(tmp_path, overwrite=overwrite)
        np.testing.assert_array_equal(stored.paths[0], ensemble.to_numpy())


@pytest.mark.parametrize("chunk", [10, 160])
def test_a_few_paths_that_agree_by_chance_do_not_let_a_near_process_in(chunk, tmp_path):
    year(Echo(100), 160).to_zarr(tmp_path, chunk=chunk)
    before, near = contents(tmp_path), Echo(100, 0.5002)
    changes = np.abs(year(near, 160).to_numpy() - year(Echo(100), 160).to_numpy()).max(axis=1)
    assert changes.min() < 1e-5 < np.median(changes) / 10
    with pytest.raises(ValueError, match="another covariance"):
        year(near, 160).to_zarr(tmp_path)
    with pytest.raises(ValueError, match="another covariance"):
        repair(locate(tmp_path), process=near)
    assert contents(tmp_path) == before


def test_a_process_that_differs_at_one_h_only_is_refused(tmp_path):
    class Sometimes(Echo):
        def covariance(self, hurst, s, t):
            return Echo(self.when if hurst > 0.5 else 100).covariance(hurst, s, t)

    year(Sometimes(100), hurst=[0.3, 0.7]).to_zarr(tmp_path)
    with pytest.raises(ValueError, match="another covariance"):
        repair(locate(tmp_path), process=Sometimes(110))


def test_derived_paths_and_a_changed_parameter_are_judged_on_the_runs_times(tmp_path):
    year(Jump(100)).to_zarr(tmp_path)
    with pytest.raises(ValueError, match="process has another law"):
        dfbm.derived.geometric(tmp_path, process=Jump(110))

    class Shared(dfbm.Process):
        when = 100

        def covariance(self, hurst, s, t):
            return Jump(self.when).covariance(hurst, s, t)

    ensemble = year(Shared())
    Shared.when = 110
    with pytest.raises(ValueError, match="has changed since the Ensemble was made"):
        ensemble.to_numpy()


@pytest.mark.parametrize("harm", ["one value changed", "every checksum wrong"])
def test_damage_to_the_only_chunk_is_still_repaired(harm, tmp_path):
    year(Jump(100)).to_zarr(tmp_path)
    whole, chunk = contents(tmp_path), tmp_path / "paths/c/0/0/0"
    if harm == "one value changed":
        zarr.open_array(tmp_path / "paths", mode="r+")[0, 0, 7] = 1e3
    else:
        chunk.write_bytes(chunk.read_bytes()[::-1])
    assert repair(locate(tmp_path), process=Jump(100)) == ["paths/c/0/0/0"]
    assert contents(tmp_path) == whole


@pytest.mark.parametrize("sample", [0, 5], ids=["a full chunk", "the last, partial chunk"])
@pytest.mark.parametrize("name", ["components", "own"])
def test_a_growth_that_finds_other_values_leaves_the_store_complete(name, sample, tmp_path):
    member(name, 6).to_zarr(tmp_path, chunk=4)
    zarr.open_array(tmp_path / "paths", mode="r+")[0, sample] = 7.0
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="holds other samples"):
        member(name, 13).to_zarr(tmp_path)
    assert contents(tmp_path) == before
    assert (dfbm.open_zarr(tmp_path).paths[0, sample] == 7).all()


@pytest.mark.parametrize("lost", [(), ("zarr.json", "H/dfbm.json")], ids=["whole", "no root"])
def test_a_released_store_grows_and_keeps_its_digest(lost, tmp_path):
    store = shutil.copytree(
        Path(family_pins.__file__).with_name("format-2-own.zarr"), tmp_path / "a"
    )
    before = dfbm.open_zarr(store).attrs["covariance_digest"]
    for name in lost:
        (store / name).unlink()
    ensemble = dfbm.Ensemble(samples=11, seed=2026, **family_pins.CASES["own short"])
    grown = ensemble.to_zarr(store)
    assert grown.attrs["covariance_digest"] == before
    np.testing.assert_allclose(grown.paths, ensemble.to_xarray().paths, atol=1e-6)
