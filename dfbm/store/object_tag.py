"""The tag that ends each object of a mapped store, and says which object it is.

Any sample of a path shows whether it belongs in a chunk. The results of a functional need not: two
chunks may both be 0 at all samples but one. And without the user's function nothing can be drawn to
compare with. So such an object names its store and its key.

Zarr has room for that in a shard, whose index may leave bytes out. Each object is a shard of one
chunk: the values, their checksum, the tag, and the index. Other programs write it without a tag.
"""

import hashlib
import struct
from typing import NamedTuple

_HASH_BYTES = 10
_COUNT_BYTES = 6
_INDEX = struct.Struct("<QQ")  # the offset and the size of the shard's one chunk
TAG_BYTES = _HASH_BYTES + _COUNT_BYTES
TRAILER_BYTES = TAG_BYTES + _INDEX.size


class ObjectTag(NamedTuple):
    """What the trailer of one object must say."""

    fingerprint: str  # of the store
    key: str
    samples: int  # how many of its first rows are samples, at the least

    def trailer(self, size: int, samples: int) -> bytes:
        """Return what follows `size` bytes of values and checksum, with so many true samples."""
        digest = hashlib.sha256(f"{self.fingerprint} {self.key} {samples}".encode()).digest()
        return digest[:_HASH_BYTES] + samples.to_bytes(_COUNT_BYTES, "little") + bare_index(size)

    def matches(self, size: int, trailer: bytes) -> bool:
        """Return whether a trailer is this object's, and vouches for enough samples."""
        samples = int.from_bytes(trailer[_HASH_BYTES:TAG_BYTES], "little")
        return samples >= self.samples and trailer == self.trailer(size, samples)


def bare_index(size: int) -> bytes:
    """Return the whole trailer of an object that has no tag."""
    return _INDEX.pack(0, size)
