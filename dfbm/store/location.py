"""From the name of a store to its location."""

import os
import re

from dfbm.store.backend import Location, redact
from dfbm.store.folder import Folder
from dfbm.store.remote import Remote
from dfbm.store.s3 import Bucket


def is_url(name: str) -> bool:
    """Whether a name is a URL. C://runs is a Windows path, and not one."""
    return "://" in name and not re.match(r"[A-Za-z]:/", name)


def _without_file_scheme(name: str) -> str:
    """The path in a file:// URL, which on Windows has a slash before its drive letter."""
    path = name.removeprefix("file://")
    if name.startswith("file:///") and os.path.splitdrive(path[1:])[0].endswith(":"):
        return path[1:]
    return path


def locate(store: object) -> Location:
    if not isinstance(store, str | os.PathLike):
        raise TypeError(f"store must be a path or a URL, got {type(store).__name__}")
    name = _without_file_scheme(str(os.fspath(store)))
    if not name:
        raise ValueError("store must be a path or a URL, got an empty string")
    if not is_url(name):
        return Folder(os.path.abspath(os.path.expanduser(name)))
    if re.search(r"://[^/]*:.*@|://[^/]*@|\?.*=", name):
        raise ValueError(f"{redact(name)}: give credentials in the environment, not in the URL")
    url = name.rstrip("/")
    return Bucket(url) if re.match(r"s3a?://.", url) else Remote(url)
