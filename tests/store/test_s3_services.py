"""Services that differ from Amazon's S3, each imitated by a layer in front of moto."""

import base64
import hashlib
import io
import re

import pytest

from dfbm.store import s3
from dfbm.store.backend import ConflictError, Entry
from dfbm.store.location import locate
from tests.store.runs import ensemble, repair_url, undisturbed, write
from tests.store.server import refusal


def unguarded():
    pass


def body_of(request):
    body = request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
    request["wsgi.input"] = io.BytesIO(body)
    return body


def answering(body, status="200 OK"):
    def answer(environ, start):
        body_of(environ)
        start(status, [("Content-Length", str(len(body)))])
        return [body]

    return answer


def bare_tags_only(request):
    """Some Ceph gateways compare the condition with the tag without its quotes."""
    if '"' in request.get("HTTP_IF_MATCH", ""):
        return refusal(412, "PreconditionFailed")
    if request["REQUEST_METHOD"] == "POST" and b'<ETag>"' in (body := body_of(request)):
        keys = re.findall(rb"<Key>.*?</Key>", body)
        errors = b"".join(b"<Error>%s<Code>PreconditionFailed</Code></Error>" % key for key in keys)
        return answering(b"<DeleteResult>%s</DeleteResult>" % errors)
    return None


def needs_md5(request):
    """Older MinIO refuses a batch delete without Content-MD5."""
    if request["REQUEST_METHOD"] != "POST":
        return None
    digest = base64.b64encode(hashlib.md5(body_of(request)).digest()).decode()
    return request.get("HTTP_CONTENT_MD5") != digest and refusal(400, "MissingContentMD5")


def no_newer_checksums(request):
    """Services from before 2025 may not know the checksums that botocore sends by default."""
    if any("CHECKSUM" in name or "TRAILER" in name for name in request):
        return refusal(400, "InvalidArgument")
    return None


def no_batch_delete(request):
    return request["REQUEST_METHOD"] == "POST" and refusal(501, "NotImplemented")


def no_ranges(request):
    """HTTP lets a server answer a request for a range with the whole object."""
    request.pop("HTTP_RANGE", None)


def no_second_listing(request):
    return "list-type=2" in request["QUERY_STRING"] and refusal(501, "NotImplemented")


def only_the_first_listing(request):
    """Older Ceph answers ListObjectsV2 as if it were ListObjects."""
    request["QUERY_STRING"] = request["QUERY_STRING"].replace("list-type=2", "")


SERVICES = [
    bare_tags_only,
    needs_md5,
    no_newer_checksums,
    no_batch_delete,
    no_ranges,
    no_second_listing,
    only_the_first_listing,
]


def imitate(server, *services):
    def fault(request):
        return next(filter(None, (service(request) for service in services)), None)

    server.fault = fault


@pytest.mark.parametrize("service", SERVICES)
@pytest.mark.subsample(3, rest="slow")
def test_objects_are_written_read_listed_and_deleted(bucket, server, service, monkeypatch):
    monkeypatch.setattr(s3, "_PAGE", 2)
    location = locate(bucket.url("a"))
    keys = ["x/0", "x/1", "x/2"]
    imitate(server, service)
    for key in keys:
        location.swap(key, b"old", None, unguarded)
    location.swap("x/0", b"0123456789", location.read("x/0"), unguarded)
    middle = bytearray(3)
    assert location.read_into("x/0", [memoryview(middle)], 4) == 10
    assert middle == b"456"
    entries = list(location.entries("x"))
    assert [entry.key for entry in entries] == keys
    location.remove(entries[1:], unguarded)
    server.fault = None
    assert bucket.objects("a") == {"x/0": b"0123456789"}


@pytest.mark.parametrize(
    "services",
    [
        (bare_tags_only, needs_md5, no_newer_checksums, only_the_first_listing),
        (no_batch_delete, no_ranges, no_second_listing),
    ],
)
@pytest.mark.slow
def test_a_store_is_written_overwritten_and_repaired(bucket, server, services, monkeypatch):
    monkeypatch.setattr(s3, "_PAGE", 3)
    url = bucket.url("a")
    imitate(server, *services)
    write(url, 2, 100)
    write(url, 1, 60, overwrite=True)
    assert write(url, 1, 80).equals(ensemble(1, 80).to_xarray())
    server.fault = None
    bucket.put("a/paths/c/0/1/0", undisturbed(2)["paths/c/0/1/0"])
    imitate(server, *services)
    assert repair_url(url) == ["paths/c/0/1/0"]
    server.fault = None
    assert bucket.objects("a") == undisturbed(1, 80)


def ignores_bare_tags(request):
    """A strict server may drop a condition that it cannot parse."""
    if '"' not in request.get("HTTP_IF_MATCH", '"'):
        del request["HTTP_IF_MATCH"]


@pytest.mark.parametrize("service", [bare_tags_only, ignores_bare_tags, no_batch_delete])
@pytest.mark.subsample(2, rest="slow")
def test_a_rivals_change_is_neither_replaced_nor_deleted(bucket, server, service):
    location = locate(bucket.url("a"))
    bucket.put("a/key", b"old")
    old = location.read("key")
    bucket.put("a/key", b"rival")
    imitate(server, service)
    with pytest.raises(ConflictError):
        location.swap("key", b"late", old, unguarded)
    with pytest.raises(ConflictError):
        location.swap("key", b"late", None, unguarded)
    if service is not ignores_bare_tags:  # moto has no conditions in a batch delete
        location.remove([Entry("key", tag=old.tag)], unguarded)
    assert bucket.objects("a") == {"key": b"rival"}


def test_a_rival_who_comes_between_the_two_spellings_wins(bucket, server):
    location = locate(bucket.url("a"))
    bucket.put("a/key", b"old")
    old = location.read("key")

    def rival(request):
        if request.get("HTTP_IF_MATCH") == old.tag.strip('"'):
            bucket.put("a/key", b"rival")

    imitate(server, bare_tags_only, rival)
    with pytest.raises(ConflictError):
        location.swap("key", b"late", old, unguarded)
    assert bucket.objects("a") == {"key": b"rival"}


def test_a_412_without_a_body_is_a_lost_race(bucket, server):
    refuse = answering(b"", "412 Precondition Failed")
    server.fault = lambda request: request["REQUEST_METHOD"] == "PUT" and refuse
    with pytest.raises(ConflictError):
        locate(bucket.url("a")).swap("key", b"late", None, unguarded)


def test_a_refused_single_delete_names_the_permission(bucket, server):
    def denies(request):
        return request["REQUEST_METHOD"] == "DELETE" and refusal(403, "AccessDenied")

    bucket.put("a/key", b"kept")
    imitate(server, no_batch_delete, denies)
    with pytest.raises(PermissionError, match=r"cannot delete key .*AccessDenied.*s3:DeleteObject"):
        locate(bucket.url("a")).remove([Entry("key")], unguarded)


def test_an_upload_carries_its_md5(bucket, server):
    digests = []
    server.fault = lambda request: digests.append(request.get("HTTP_CONTENT_MD5"))
    locate(bucket.url("a")).swap("key", b"abc", None, unguarded)
    assert base64.b64decode(digests[0]).hex() == "900150983cd24fb0d6963f7d28e17f72"  # RFC 1321


@pytest.mark.parametrize(
    ("endpoint", "expected"),
    [
        ("https://s3.eu-west-1.amazonaws.com", True),
        ("https://s3.cn-north-1.amazonaws.com.cn", True),
        ("https://amazonaws.com.example.org", False),
        ("http://127.0.0.1:9000", False),
    ],
)
def test_amazons_endpoints_are_told_by_their_name(endpoint, expected):
    assert s3._is_amazon(endpoint) == expected


def test_folder_markers_and_a_desktops_files_are_not_listed(bucket):
    for key in ("a/.DS_Store", "a/x/", "a/x/._0", "a/x/Thumbs.db", "a/x/0"):
        bucket.put(key, b"")
    location = locate(bucket.url("a"))
    assert list(location.names()) == ["x"]
    assert [entry.key for entry in location.entries("x")] == ["x/0"]
