"""The back end for a store on S3.

s3fs finds the credentials and settings, in each process's own environment, so that they never
travel in a task. The requests are dfbm's own, since s3fs takes `*`, `?` and `[` for patterns,
ignores a refused delete, copies what it moves, and holds a whole listing.

Other services than Amazon's lack parts of its interface. Where one refuses a request, a plainer
one follows. A condition is dropped only if the service says that it has no conditions.
"""

import asyncio
import base64
import hashlib
import io
import itertools
import random
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar
from urllib.parse import urlsplit

from dfbm.store.backend import (
    ConflictError,
    Document,
    Entry,
    Guard,
    PendingObject,
    fill_buffers,
    is_system_file,
    redact,
)

_ATTEMPTS = 5  # of a request. botocore repeats each too, unless its answer breaks off halfway
_PAUSE_SECONDS = 0.05  # between attempts; it doubles with each
_MAX_OBJECT_BYTES = 5 * 2**30  # S3's limit for one request, which a kill cannot leave half done
_PAGE = 1000  # objects in one page of a listing, or in one batch of deletes
_READ_BYTES = 2**20  # of an answer's body, at a time
_BUSY_STATUSES = (408, 429, 500, 502, 503, 504)

# The service's error codes, by what they mean.
_BUSY = ("ConditionalRequestConflict", "RequestTimeout", "OperationAborted")
_ABSENT = ("NoSuchKey", "NoSuchBucket", "NotFound", "404")
_CHANGED = ("PreconditionFailed", "412")  # botocore gives the status if an answer has no body
_PAST_THE_END = ("InvalidRange", "416")
_UNSUPPORTED = ("NotImplemented", "MalformedXML", "501")
_UNSUPPORTED_BATCH = (*_UNSUPPORTED, "InvalidArgument", "MethodNotAllowed", "405")
# A delete that fails with one of these is found by the next listing, if the object is still there.
_HARMLESS = (*_ABSENT, *_CHANGED, "ConditionalRequestConflict", "InternalError", "SlowDown")

_AMAZON_DOMAINS = (".amazonaws.com", ".amazonaws.com.cn", ".amazonaws.eu", ".api.aws")

_Receive = Callable[[dict[str, Any]], Awaitable[Any]]  # reads the body of an answer


class _RequestError(OSError):
    """A request has failed for good."""

    code = ""  # the service's error code; empty if it did not answer


def _is_transient(error: Exception) -> bool:
    """Return whether a request met a busy server or a cut connection, and is worth repeating."""
    from aiohttp import ClientError
    from botocore import exceptions
    from botocore.parsers import ResponseParserError

    if isinstance(error, exceptions.ClientError):
        status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        code = error.response.get("Error", {}).get("Code")
        return code in _BUSY or status in _BUSY_STATUSES
    cut = (exceptions.HTTPClientError, exceptions.IncompleteReadError, ResponseParserError)
    return isinstance(error, (*cut, ClientError, ConnectionError, TimeoutError))


class _Body(io.RawIOBase):
    """A buffer as a file, which the client reads piece by piece instead of copying it."""

    def __init__(self, content: memoryview) -> None:
        self._content = content
        self._position = 0

    def getbuffer(self) -> memoryview:
        return self._content

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: len(self._content)}
        self._position = origins[whence] + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        piece = self._content[self._position :][: len(buffer)]
        buffer[: len(piece)] = piece
        self._position += len(piece)
        return len(piece)


def _is_amazon(url: str) -> bool:
    return (urlsplit(url).hostname or "").endswith(_AMAZON_DOMAINS)


async def _use_md5_outside_amazon(params: dict[str, Any], **_: Any) -> None:
    """Protect a request's body by Content-MD5, as botocore did before version 1.36.

    Many services refuse the checksums that it has sent since, or need Content-MD5 on a batch
    delete. botocore calls this with each request, before it adds a checksum and signs.
    """
    headers = params["headers"]
    if _is_amazon(params["url"]) or "x-amz-sdk-checksum-algorithm" in headers:  # the user's choice
        return
    params["context"].pop("checksum", None)
    headers.pop("x-amz-checksum-mode", None)
    body = params["body"]
    content = body.getbuffer() if isinstance(body, _Body) else body
    if content and isinstance(content, bytes | memoryview):
        md5 = await asyncio.to_thread(hashlib.md5, content, usedforsecurity=False)
        headers["Content-MD5"] = base64.b64encode(md5.digest()).decode()


def _unquoted(tag: str) -> str:
    """Return an ETag without its quotes. Some Ceph gateways match no other spelling."""
    return tag.removeprefix("W/").strip('"')


def _keys_in(page: dict[str, Any]) -> list[str]:
    """Return the objects and the folders on a page of a listing. A folder ends in a slash."""
    folders = [folder["Prefix"] for folder in page.get("CommonPrefixes", ())]
    return folders + [item["Key"] for item in page.get("Contents", ())]


class _Upload:
    """An object that is collected in memory, and sent in one request."""

    def __init__(self, bucket: "Bucket", key: str, size: int) -> None:
        self._bucket = bucket
        self._key = key
        self._content = memoryview(bytearray(size))
        self._unfilled = [self._content]

    def write(self, content: Any) -> None:
        fill_buffers(content, self._unfilled)

    def publish(self) -> Entry | None:
        return self._bucket.put(self._key, self._content, None)


@dataclass(frozen=True)
class Bucket:
    """The `Location` of a store below a prefix in an S3 bucket."""

    url: str
    buffered: ClassVar[bool] = True
    copies: ClassVar[int] = 1
    client_bytes: ClassVar[int] = 80 * 2**20

    def __str__(self) -> str:
        return self.url

    def read(self, key: str) -> Document | None:
        async def receive(answer: dict[str, Any]) -> Document:
            return Document(await answer["Body"].read(), answer["ETag"])

        document: Document | None = self._query("get_object", receive, Key=self._full_key(key))
        return document

    def read_into(self, key: str, buffers: Sequence[memoryview], offset: int = 0) -> int | None:
        async def receive(answer: dict[str, Any]) -> int:
            unfilled = list(buffers)
            to_skip = 0 if "ContentRange" in answer else offset  # a server may ignore the range
            while piece := await answer["Body"].read(_READ_BYTES):
                fill_buffers(piece[to_skip:], unfilled)
                to_skip = max(0, to_skip - len(piece))
            return int(answer.get("ContentRange", "").rpartition("/")[2] or answer["ContentLength"])

        byte_range = f"bytes={offset}-{offset + sum(map(len, buffers)) - 1}"
        try:
            size = self._query("get_object", receive, Key=self._full_key(key), Range=byte_range)
        except _RequestError as error:
            if error.code not in _PAST_THE_END:
                raise
            size = (self._head(key) or {}).get("ContentLength")
        return None if size is None else int(size)

    @contextmanager
    def create(self, key: str, size: int) -> Iterator[PendingObject]:
        if size > _MAX_OBJECT_BYTES:
            raise ValueError(f"an object of {self} is limited to 5 GiB: use a smaller chunk")
        yield _Upload(self, key, size)

    def put(self, key: str, content: memoryview, tag: str | None) -> Entry | None:
        """Write over the object with this tag, or where there is none. Else return None."""
        answer = self._change_if("put_object", key, tag or None, Body=content)
        if answer is None:
            return None
        return Entry(key, len(content), tag=answer.get("ETag"))

    def swap(self, key: str, content: bytes, old: Document | None, guard: Guard) -> None:
        guard()
        if not self.put(key, memoryview(content), old and old.tag):
            raise ConflictError

    def entries(self, folder: str, *, follow: bool = True) -> Iterator[Entry]:
        start = len(self._prefix())
        for page in self._pages(folder):
            for item in page.get("Contents", ()):
                key = item["Key"][start:]
                marks_folder = key.endswith("/")
                if not marks_folder and not is_system_file(key):
                    yield Entry(key, item["Size"], item["LastModified"].timestamp(), item["ETag"])

    def names(self, folder: str = "") -> Iterator[str]:
        store_key = self._prefix().rstrip("/")
        if store_key and not folder:
            head = self._query("head_object", Key=store_key)
            if head and head.get("ContentLength"):
                yield "."  # an object that has the store's own name
        start = len(self._prefix(folder))
        for page in self._pages(folder, Delimiter="/"):
            for key in _keys_in(page):
                name = key[start:].removesuffix("/")
                # An empty name is that of the object by which some tools mark a folder.
                if name and not is_system_file(name):
                    yield name

    def remove(self, entries: Iterable[Entry], guard: Guard) -> None:
        entries = self._with_tags(entries)
        while batch := list(itertools.islice(entries, _PAGE)):
            for key, code in self._delete(batch, guard).items():
                if code not in _HARMLESS:
                    raise PermissionError(
                        f"cannot delete {key} from {self}: {code}. "
                        "Allow s3:DeleteObject there, or choose another location"
                    )

    def system_files(self, folder: str) -> Iterator[str]:
        return iter(())  # a bucket has no real folders

    def free_bytes(self) -> int | None:
        return None

    def _system(self) -> Any:
        """Return s3fs's file system, which holds the credentials and the client."""
        from fsspec import filesystem

        try:
            return filesystem("s3", use_listings_cache=False)
        except ImportError:
            raise ValueError(f"cannot open {self}: install dfbm with its s3 extra") from None

    def _full_key(self, key: str) -> str:
        """Return the key in the bucket for a key in the store."""
        _, prefix, _ = self._system().split_path(self.url)
        return f"{prefix}/{key}" if prefix else key

    def _prefix(self, folder: str = "") -> str:
        """Return what the bucket's keys begin with, for all that lies in a folder of the store."""
        return self._full_key(f"{folder}/" if folder else "")

    def _request(self, operation: str, receive: _Receive | None = None, **parameters: Any) -> Any:
        """Send a request, again after a transient fault. Return its answer, or `receive`'s."""
        system = self._system()
        from botocore.exceptions import ClientError
        from fsspec.asyn import sync

        bucket, _, _ = system.split_path(self.url)

        async def send() -> Any:
            await system.set_session()
            client = await system.get_s3(bucket)
            client.meta.events.register("before-call.s3", _use_md5_outside_amazon, "dfbm-md5")
            method = getattr(client, operation)
            arguments = system._get_s3_method_kwargs(method, Bucket=bucket, **parameters)  # noqa: SLF001
            if "Body" in arguments:
                arguments["Body"] = _Body(arguments["Body"])
            answer = await method(**arguments)
            try:
                return await receive(answer) if receive else answer
            finally:
                if "Body" in answer:
                    answer["Body"].close()

        for attempt in itertools.count(1):
            try:
                return sync(system.loop, send)
            except Exception as error:  # botocore's and aiohttp's share no type
                if attempt < _ATTEMPTS and _is_transient(error):
                    time.sleep(_PAUSE_SECONDS * random.uniform(1, 2) * 2**attempt)
                    continue
                tries = f" ({attempt} attempts)" if attempt > 1 else ""
                cause = redact(f"{type(error).__name__}: {error}")
                failure = _RequestError(f"cannot use {self}{tries}: {cause}")
                if isinstance(error, ClientError):
                    failure.code = error.response.get("Error", {}).get("Code", "")
                raise failure from None

    def _query(self, operation: str, receive: _Receive | None = None, **parameters: Any) -> Any:
        """Send a request that changes nothing. Return None if there is no such object."""
        try:
            return self._request(operation, receive, **parameters)
        except _RequestError as error:
            if error.code in _ABSENT:
                return None
            raise

    def _head(self, key: str) -> Any:
        """Return an object's headers, or None if there is no such object."""
        return self._query("head_object", Key=self._full_key(key))

    def _has_tag(self, key: str, tag: str | None) -> bool:
        """Return whether the object has this tag now; for the tag None, whether it is absent."""
        head = self._head(key)
        if head is None or tag is None:
            return head is None and tag is None
        return _unquoted(head["ETag"]) == _unquoted(tag)

    def _change_if(self, operation: str, key: str, tag: str | None, **parameters: Any) -> Any:
        """Change an object if it has this tag; for the tag None, if it is absent.

        Returns the service's answer, or None if the condition does not hold.
        """
        send = partial(self._request, operation, Key=self._full_key(key), **parameters)
        try:
            if tag is None:
                return send(IfNoneMatch="*")
            try:
                return send(IfMatch=tag)
            except _RequestError as error:
                # Look first, since a service that needs the quotes may ignore a bare tag.
                is_quoted = _unquoted(tag) != tag
                if error.code in _CHANGED and is_quoted and self._has_tag(key, tag):
                    return send(IfMatch=_unquoted(tag))
                raise
        except _RequestError as error:
            if error.code in (*_CHANGED, "NoSuchKey"):
                return None
            if error.code not in _UNSUPPORTED:
                raise
        return send() if self._has_tag(key, tag) else None

    def _pages(self, folder: str, **parameters: Any) -> Iterator[dict[str, Any]]:
        """Yield each page of a listing, by ListObjectsV2, or else by the older ListObjects."""
        prefix = self._prefix(folder)

        def get_page(operation: str, **position: Any) -> Any:
            return self._query(operation, Prefix=prefix, MaxKeys=_PAGE, **parameters, **position)

        try:
            page = get_page("list_objects_v2")
        except _RequestError as error:
            if error.code not in _UNSUPPORTED:
                raise
            page = get_page("list_objects")
        while page:
            yield page
            if not page.get("IsTruncated"):
                return
            if token := page.get("NextContinuationToken"):
                page = get_page("list_objects_v2", ContinuationToken=token)
            else:
                page = get_page(
                    "list_objects", Marker=page.get("NextMarker") or max(_keys_in(page))
                )

    def _with_tags(self, entries: Iterable[Entry]) -> Iterator[Entry]:
        """Give each entry its tag, so that a late delete spares an object that has replaced it."""
        for entry in entries:
            if entry.tag:
                yield entry
            elif head := self._head(entry.key):
                yield entry._replace(tag=head.get("ETag"))

    def _delete(self, entries: list[Entry], guard: Guard) -> dict[str, str]:
        """Delete objects in the best way that the service has. Return each refused key's code."""
        guard()
        refused = self._send_batch(entries)
        # Refused as changed, though it is not: the service wants its tag without the quotes.
        unchanged = [
            entry._replace(tag=_unquoted(entry.tag))
            for entry in entries
            if entry.tag
            and refused.get(entry.key) in _CHANGED
            and self._has_tag(entry.key, entry.tag)
        ]
        if unchanged:
            guard()
            refused |= self._send_batch(unchanged)
        if any(code in _UNSUPPORTED_BATCH for code in refused.values()):
            guard()
            refused = self._send_batch([Entry(entry.key) for entry in entries])  # with no tags
        if any(code in _UNSUPPORTED_BATCH for code in refused.values()):
            refused = self._delete_one_by_one(entries, guard)
        return refused

    def _send_batch(self, entries: list[Entry]) -> dict[str, str]:
        """Delete objects in one request, and return the error code of each key that is refused."""
        prefix = self._prefix()
        objects = [
            {"Key": prefix + entry.key} | ({"ETag": entry.tag} if entry.tag else {})
            for entry in entries
        ]
        try:
            answer = self._request("delete_objects", Delete={"Objects": objects, "Quiet": True})
        except _RequestError as error:
            if error.code not in (*_UNSUPPORTED_BATCH, *_CHANGED):
                raise
            return {entry.key: error.code for entry in entries}
        # S3 lists the refusals in an answer that reports success.
        return {item["Key"].removeprefix(prefix): item["Code"] for item in answer.get("Errors", ())}

    def _delete_one_by_one(self, entries: list[Entry], guard: Guard) -> dict[str, str]:
        """Delete objects by a request each. Return the code of the first key that is refused."""
        for entry in entries:
            guard()
            try:
                # A service without batch deletes may well ignore the condition too.
                if self._has_tag(entry.key, entry.tag):
                    self._change_if("delete_object", entry.key, entry.tag)
            except _RequestError as error:
                if not error.code:  # the service did not answer
                    raise
                if error.code not in _HARMLESS:
                    return {entry.key: error.code}
        return {}
