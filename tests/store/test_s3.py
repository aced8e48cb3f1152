"""Object storage, against a moto server on loopback."""

import itertools
import json
import tracemalloc
from datetime import UTC, datetime

import dask
import pytest

import dfbm
from dfbm.store import s3
from dfbm.store.layout import Layout
from dfbm.store.location import locate, redact
from dfbm.store.objects import list_store
from dfbm.store.write import repair
from tests.store.runs import ensemble, undisturbed, write
from tests.store.server import SECRET, refusal
from tests.stores import run


@pytest.mark.slow
def test_write_grow_resume_and_repair(bucket, folder):
    url, options = bucket.url("a.zarr"), {"steps": 16, "order": 4, "seed": 1}
    ensemble = dfbm.Ensemble([0.3, 0.7], 200, **options)
    dfbm.Ensemble([0.3, 0.7], 90, **options).to_zarr(url, chunk=80)
    assert ensemble.to_zarr(url).equals(ensemble.to_xarray())
    ensemble.to_zarr(folder.url("a.zarr"), chunk=80)
    whole = folder.objects()
    assert bucket.objects() == whole

    bucket.delete("a.zarr/noise/c/1/0")
    bucket.put("a.zarr/noise/c/2/0", b"")
    with pytest.raises(ValueError, match="noise/c/1/0"):
        dfbm.open_zarr(url)
    ensemble.to_zarr(url)
    key = "a.zarr/paths/c/1/2/0"
    bucket.put(key, b"\1" + whole[key][1:])
    with pytest.raises(ValueError, match=r"paths/c/1/2/0 .* checksum"):
        dfbm.verify(url)
    assert repair(locate(url)) == ["paths/c/1/2/0"]
    assert bucket.objects() == whole

    dfbm.Ensemble(0.5, 10, **options).to_zarr(url, overwrite=True)
    assert not [name for name in bucket.objects() if "paths/c/1/" in name]


@pytest.mark.slow
def test_a_store_may_fill_a_bucket_or_a_marked_folder(bucket):
    bucket.put("a/", b"")
    write(bucket.url("a"), 1)
    assert bucket.objects("a") == undisturbed(1) | {"": b""}
    bucket.client.create_bucket(Bucket=f"{bucket.bucket}-top")
    assert write(f"s3://{bucket.bucket}-top/", 1).equals(ensemble(1).to_xarray())


def test_other_objects_are_left_alone(bucket):
    bucket.put("a.zarr/results.csv", b"mine")
    for name in ("a.zarr", "a.zarr/results.csv"):
        with pytest.raises(FileExistsError, match="not a dfbm store"):
            dfbm.Ensemble(0.5, 10).to_zarr(bucket.url(name), overwrite=True)
    assert bucket.objects() == {"a.zarr/results.csv": b"mine"}


def deny_deletes(bucket, pattern):
    resource = f"arn:aws:s3:::{bucket.bucket}/{pattern}"
    denial = {"Effect": "Deny", "Principal": "*", "Action": "s3:DeleteObject", "Resource": resource}
    policy = {"Version": "2012-10-17", "Statement": [denial]}
    bucket.client.put_bucket_policy(Bucket=bucket.bucket, Policy=json.dumps(policy))


@pytest.mark.parametrize("pattern", ["*", "a/paths/*"])
@pytest.mark.slow
def test_an_overwrite_that_may_not_delete_stops_and_keeps_the_old_store(bucket, pattern):
    deny_deletes(bucket, pattern)
    write(bucket.url("a"), 1, 20)
    write(bucket.url("a"), 1)  # creating and growing delete nothing
    with pytest.raises(PermissionError, match=r"cannot delete .*AccessDenied.*s3:DeleteObject"):
        write(bucket.url("a"), 2, overwrite=True)
    assert bucket.objects("a") == undisturbed(1)


@pytest.mark.slow
def test_an_overwrite_that_may_delete_only_some_leaves_no_store_that_opens(bucket):
    write(bucket.url("a"), 1)
    deny_deletes(bucket, "a/noise/*")
    for _ in range(2):
        with pytest.raises(PermissionError, match="cannot delete noise/"):
            write(bucket.url("a"), 2, overwrite=True)
    with pytest.raises(ValueError, match="unfinished"):
        dfbm.open_zarr(bucket.url("a"))
    bucket.client.delete_bucket_policy(Bucket=bucket.bucket)
    write(bucket.url("a"), 2, overwrite=True)
    assert bucket.objects("a") == undisturbed(2)


@pytest.mark.slow
def test_a_repair_that_may_not_delete_says_so(bucket):
    write(bucket.url("a"), 1)
    bucket.put("a/paths/c/0/1/0", undisturbed(2)["paths/c/0/1/0"])
    deny_deletes(bucket, "*")
    with pytest.raises(PermissionError, match="cannot delete paths/c/0/1/0"):
        repair(locate(bucket.url("a")))


@pytest.mark.slow
def test_a_service_that_only_pretends_to_delete_is_found_out(bucket, server):
    def agree(environ, start):
        environ["wsgi.input"].read(int(environ["CONTENT_LENGTH"]))
        start("200 OK", [])
        return [b"<DeleteResult></DeleteResult>"]

    write(bucket.url("a"), 1)
    server.fault = lambda request: request["REQUEST_METHOD"] == "POST" and agree
    with pytest.raises(PermissionError, match="it is still there"):
        write(bucket.url("a"), 2, overwrite=True)
    assert bucket.objects("a") == undisturbed(1)


@pytest.mark.slow
def test_a_service_without_conditional_writes_serves_one_writer(bucket, server):
    conditions = {"HTTP_IF_MATCH", "HTTP_IF_NONE_MATCH"}
    server.fault = lambda request: conditions & set(request) and refusal(501, "NotImplemented")
    write(bucket.url("a"), 1)
    write(bucket.url("a"), 2, overwrite=True)
    assert bucket.objects("a") == undisturbed(2)


def cut(server):
    """Answers as moto does, but hangs up halfway."""

    def answer(environ, start):
        body = b"".join(server.moto(environ, start))
        yield body[: len(body) // 2]
        environ["werkzeug.socket"].shutdown(2)

    return answer


def lose_the_answer(server):
    def answer(environ, start):
        server.moto(environ, lambda *_: None)
        return refusal(500, "InternalError")(environ | {"CONTENT_LENGTH": "0"}, start)

    return answer


FAULTS = {
    "cut": cut,
    "500": lambda _: refusal(500, "InternalError"),
    "503": lambda _: refusal(503, "SlowDown"),
    "done, but answered with 500": lose_the_answer,
}


@pytest.fixture
def hasty(monkeypatch, server):
    """botocore's own repeats are slow, and would hide ours."""
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    monkeypatch.setattr(s3, "_PAUSE_SECONDS", 0.0)


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.slow
@pytest.mark.subsample(2, rest="calibration")
def test_passing_faults_change_nothing(bucket, server, hasty, fault):
    write(url := bucket.url("a"), 2)
    turns = itertools.cycle([FAULTS[fault](server), None, None, None])
    server.fault = lambda _: next(turns)
    with dask.config.set(num_workers=1):
        assert write(url, 1, overwrite=True).compute().equals(ensemble(1).to_xarray())
    server.fault = None
    assert bucket.objects("a") == undisturbed(1)


@pytest.mark.parametrize("fault", ["cut", "503"])
@pytest.mark.slow
def test_a_lasting_fault_ends_the_run(bucket, server, hasty, fault):
    stored, asked = write(bucket.url("a"), 1), []
    server.fault = lambda request: (
        request["PATH_INFO"].endswith("paths/c/0/1/0")
        and (asked.append(1) or FAULTS[fault](server))
    )
    with pytest.raises(OSError, match=r"cannot use s3://.* \(5 attempts\)"):
        stored.paths.compute()
    assert len(asked) == 5


@pytest.mark.slow
def test_a_cut_download_of_a_large_object_is_repeated(bucket, server):
    large = dfbm.Ensemble(0.3, 7000, order=0, seed=1)
    stored, turns = large.to_zarr(bucket.url("a")), iter([cut(server)] * 2)
    server.fault = lambda request: request["PATH_INFO"].endswith("/0/0/0") and next(turns, None)
    assert stored.paths.nbytes > 50 * 2**20
    assert (stored.paths.values == large.to_numpy()).all()
    assert next(turns, None) is None


@pytest.mark.slow
def test_a_listing_is_read_by_page_and_not_kept(server, monkeypatch):
    """The pages are made here, since moto takes minutes to hold so many objects."""
    objects, now = 50_000, datetime.now(UTC)
    layout = Layout(ensemble(1, objects)._description, ("paths",), 1)

    def page(self, operation, receive, Prefix="", ContinuationToken=0, **_):
        if Prefix != "a/paths/":
            return {}
        last = ContinuationToken + 1000
        keys = (f"{Prefix}c/0/{i}/0" for i in range(ContinuationToken, last))
        listed = [{"Key": k, "Size": 44, "LastModified": now, "ETag": k} for k in keys]
        return {"Contents": listed, "IsTruncated": last < objects, "NextContinuationToken": last}

    monkeypatch.setattr(s3.Bucket, "_request", page)
    list(locate("s3://bucket/a").names())  # imports the client
    tracemalloc.start()
    try:
        found = list_store(locate("s3://bucket/a"), layout)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert not found.missing.any()
    assert peak < 40 * objects


@pytest.mark.slow
def test_a_store_of_several_pages(bucket, monkeypatch):
    monkeypatch.setattr(s3, "_PAGE", 3)
    write(bucket.url("a"), 2, 160)
    write(bucket.url("a"), 1, 140, overwrite=True)
    assert bucket.objects("a") == undisturbed(1, 140)


@pytest.mark.slow
def test_workers_write_to_a_bucket_and_no_secret_is_shown_or_stored(bucket):
    common = ["--hurst", 0.3, "--samples", 300, "--steps", 16, "--chunk", 100, "--seed", 1]
    good = run("sample", bucket.url("a.zarr"), *common, "--workers", 2, "--verify", "--json")
    assert good.returncode == 0, good.stderr
    bad = run("sample", "s3://absent/a.zarr", *common)
    assert bad.returncode == 2
    assert bad.stderr.count("\n") == 1
    assert "NoSuchBucket" in bad.stderr
    shown = good.stdout + good.stderr + bad.stdout + bad.stderr
    assert SECRET not in shown
    assert not any(SECRET.encode() in content for content in bucket.objects().values())


@pytest.mark.parametrize("url", ["s3://id:hun/ter2@runs/a", "s3://runs/a?token=hunter2"])
def test_credentials_in_a_url_are_refused_unseen(url):
    with pytest.raises(ValueError, match="credentials in the environment") as refusal:
        locate(url)
    assert "ter2" not in str(refusal.value)


def test_a_servers_message_is_cleared_of_secrets(monkeypatch):
    monkeypatch.setenv("AWS_SESSION_TOKEN", SECRET)
    assert redact(f"denied for {SECRET}") == "denied for ***"
