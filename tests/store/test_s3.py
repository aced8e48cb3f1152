"""Object storage, against a moto server on loopback."""

import pytest
import s3fs
from moto.server import ThreadedMotoServer

import dfbm
from dfbm.store.location import locate, redact
from dfbm.store.repair import repair
from tests.stores import run

SECRET = "made-up-secret-key"


@pytest.fixture
def bucket(monkeypatch):
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "made-up-key-id",
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": "127.0.0.1",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    s3fs.S3FileSystem.clear_instance_cache()
    system = s3fs.S3FileSystem(use_listings_cache=False)
    system.mkdir("runs")
    yield system
    system.rm("runs", recursive=True)
    server.stop()


def objects(system):
    return system.cat(system.find("runs/a.zarr"))


def test_write_grow_resume_and_repair(bucket, tmp_path):
    url, options = "s3://runs/a.zarr", {"steps": 16, "order": 4, "seed": 1}
    ensemble = dfbm.Ensemble([0.3, 0.7], 200, **options)
    dfbm.Ensemble([0.3, 0.7], 90, **options).to_zarr(url, chunk=80)
    assert ensemble.to_zarr(url).equals(ensemble.to_xarray())
    ensemble.to_zarr(tmp_path, chunk=80)
    files = (path for path in tmp_path.rglob("*") if path.is_file())
    whole = {f"runs/a.zarr/{path.relative_to(tmp_path)}": path.read_bytes() for path in files}
    assert objects(bucket) == whole

    bucket.rm("runs/a.zarr/noise/c/1/0")
    with pytest.raises(ValueError, match="noise/c/1/0"):
        dfbm.open_zarr(url)
    ensemble.to_zarr(url)
    key = "runs/a.zarr/paths/c/1/2/0"
    bucket.pipe(key, b"\1" + whole[key][1:])
    with pytest.raises(ValueError, match=r"paths/c/1/2/0 .* checksum"):
        dfbm.verify(url)
    assert repair(locate(url)) == ["paths/c/1/2/0"]
    assert objects(bucket) == whole

    dfbm.Ensemble(0.5, 10, **options).to_zarr(url, overwrite=True)
    assert not [name for name in objects(bucket) if "paths/c/1/" in name]


def test_other_objects_are_left_alone(bucket):
    bucket.pipe("runs/a.zarr/results.csv", b"mine")
    for url in ("s3://runs/a.zarr", "s3://runs/a.zarr/results.csv"):
        with pytest.raises(FileExistsError, match="not a dfbm store"):
            dfbm.Ensemble(0.5, 10).to_zarr(url, overwrite=True)
    assert list(objects(bucket).values()) == [b"mine"]


def test_workers_write_to_a_bucket_and_no_secret_is_shown_or_stored(bucket):
    common = ["--hurst", 0.3, "--samples", 300, "--steps", 16, "--chunk", 100, "--seed", 1]
    good = run("sample", "s3://runs/a.zarr", *common, "--workers", 2, "--verify", "--json")
    assert good.returncode == 0, good.stderr
    bad = run("sample", "s3://absent/a.zarr", *common)
    assert bad.returncode == 2
    assert bad.stderr.count("\n") == 1
    shown = good.stdout + good.stderr + bad.stdout + bad.stderr
    assert SECRET not in shown
    assert not any(SECRET.encode() in content for content in objects(bucket).values())


@pytest.mark.parametrize("url", ["s3://id:hun/ter2@runs/a", "s3://runs/a?token=hunter2"])
def test_credentials_in_a_url_are_refused_unseen(url):
    with pytest.raises(ValueError, match="credentials in the environment") as refusal:
        locate(url)
    assert "ter2" not in str(refusal.value)


def test_a_servers_message_is_cleared_of_secrets(monkeypatch):
    monkeypatch.setenv("AWS_SESSION_TOKEN", SECRET)
    assert redact(f"denied for {SECRET}") == "denied for ***"
