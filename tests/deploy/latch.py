"""A dask preload: the worker holds back its fourth upload until the file `go` appears.

It has then drawn the chunk and found the store to be its own, so a cut falls in mid-write.
"""

import itertools
import time
from contextlib import suppress
from pathlib import Path

from dfbm.store.s3 import Bucket


def dask_setup(worker):
    put, uploads = Bucket.put, itertools.count(1)

    def latched(self, *arguments):
        if next(uploads) != 4:
            return put(self, *arguments)
        Path("latched").touch()
        while not Path("go").exists():
            time.sleep(0.05)
        while True:  # the upload outlasts the cut, however long that is
            with suppress(OSError):
                entry = put(self, *arguments)
                Path("answered").write_text("created" if entry else "refused")
                return entry

    Bucket.put = latched
