"""From the name of a store to its location."""

import os
import re

from dfbm.store.folder import Folder
from dfbm.store.medium import Location, redact
from dfbm.store.remote import Remote
from dfbm.store.s3 import Bucket


def locate(store: object) -> Location:
    if not isinstance(store, str | os.PathLike):
        raise TypeError(f"store must be a path or a URL, got {type(store).__name__}")
    name = str(os.fspath(store)).removeprefix("file://")
    if not name:
        raise ValueError("store must be a path or a URL, got an empty string")
    if "://" not in name:
        return Folder(os.path.abspath(os.path.expanduser(name)))
    if re.search(r"://[^/]*:.*@|://[^/]*@|\?.*=", name):
        raise ValueError(f"{redact(name)}: give credentials in the environment, not in the URL")
    url = name.rstrip("/")
    return Bucket(url) if re.match(r"s3a?://.", url) else Remote(url)
