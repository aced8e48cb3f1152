"""Where an export's bytes go: a file that appears whole or not at all, or standard output."""

import errno
import io
import os
import shutil
import stat
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, BinaryIO

from dfbm.model.formatting import readable
from dfbm.store.folder import REMEDIES, free_space, name_if_free, retry_while_busy, temporary_name

_OPEN_FILES = "/proc/self/fd"
_NO_FSYNC = (errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL)

# Writes the whole content to the open file that it is given.
_WriteContent = Callable[[BinaryIO], None]


def _open_nameless(folder: str) -> BinaryIO | None:
    """Open a file that vanishes with this process, even if it is killed; or return None."""
    if hasattr(os, "O_TMPFILE") and os.path.isdir(_OPEN_FILES):
        with suppress(OSError):
            return open(os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666), "r+b")
    return None


def _give_name(nameless: BinaryIO, path: str) -> None:
    """Link a nameless file into its folder, or copy it there if links are not allowed."""
    descriptor = nameless.fileno()
    try:  # only with a descriptor, unused as it is, does Python follow the link in /proc
        os.link(f"{_OPEN_FILES}/{descriptor}", path, src_dir_fd=descriptor)
    except OSError:
        nameless.seek(0)
        with open(path, "xb") as copy:
            shutil.copyfileobj(nameless, copy)


def _flush_to_disk(file: BinaryIO) -> None:
    """Wait until the disk has the file, unless its file system cannot do that."""
    file.flush()
    try:
        os.fsync(file.fileno())
    except OSError as error:
        if error.errno not in _NO_FSYNC:
            raise


def _replace(temporary: str, path: str) -> None:
    """Put a file in the place of another, with that one's permissions where they can be set."""
    with suppress(OSError):  # a private file stays private
        shutil.copymode(path, temporary)
    try:
        retry_while_busy(lambda: os.replace(temporary, path))
    except BaseException:
        with suppress(OSError):  # Windows cannot delete a read-only file
            os.chmod(temporary, stat.S_IRUSR | stat.S_IWUSR)
        raise


@dataclass(frozen=True)
class WholeFile:
    """A file that gets its name only once it is complete and on disk."""

    path: str  # absolute
    overwrite: bool

    def __str__(self) -> str:
        return self.path

    @property
    def _folder(self) -> str:
        return os.path.dirname(self.path)

    def require_free(self) -> None:
        """Refuse a name that cannot be written, or is taken and may not be overwritten."""
        if not os.path.isdir(self._folder):
            raise FileNotFoundError(f"cannot write {self}: there is no folder {self._folder}")
        try:
            os.lstat(self.path)  # this also refuses a name that is too long
        except FileNotFoundError:
            return
        if os.path.isdir(self.path):
            raise IsADirectoryError(f"{self} is a folder: choose another name")
        if os.path.exists(self.path) and not os.path.isfile(self.path):
            raise FileExistsError(f"{self} is a pipe or a device: write to -, and redirect that")
        if not self.overwrite:
            raise FileExistsError(
                f"{self} exists: choose another name, or overwrite it (--overwrite)"
            )

    def require_room(self, size: int) -> None:
        """Refuse to write `size` bytes if the disk is known to have less room."""
        free = free_space(self._folder)
        if free is not None and size > free:
            raise OSError(
                f"not enough disk space for {self}: it needs about {readable(size)}, "
                f"and {readable(free)} is free"
            )

    def fill(self, write_content: _WriteContent) -> bool:
        """Write the file. Return True, since anything less than all of it is an error."""
        temporary = temporary_name(os.path.join(self._folder, "dfbm"))
        try:
            nameless = _open_nameless(self._folder)
            with nameless or open(temporary, "x+b") as file:
                write_content(file)
                _flush_to_disk(file)
                if nameless:
                    _give_name(file, temporary)
            self._publish(temporary)
        except OSError as error:
            # An error that names another file is about the store that is being read.
            if error.errno not in REMEDIES or error.filename not in (None, temporary):
                raise
            raise OSError(
                error.errno,
                f"cannot write {self}: {os.strerror(error.errno)}. Nothing is kept: "
                f"{REMEDIES[error.errno]} and run the same command again",
            ) from None
        finally:
            with suppress(OSError):
                retry_while_busy(lambda: os.unlink(temporary))
        return True

    def _publish(self, temporary: str) -> None:
        """Give the finished file its name, in one step."""
        try:
            if self.overwrite:
                _replace(temporary, self.path)
            else:
                name_if_free(temporary, self.path)
        except (FileExistsError, IsADirectoryError):
            raise FileExistsError(
                f"{self} appeared during the run, and is left as it is: choose another name"
            ) from None


class _Pipe(io.FileIO):
    """A file that raises BrokenPipeError once its reader has left. Windows gives EINVAL instead."""

    def write(self, content: Any) -> int:
        try:
            return super().write(content)
        except OSError as error:
            if sys.platform == "win32" and error.errno == errno.EINVAL:
                raise BrokenPipeError from None
            raise


class StandardOutput:
    """Standard output, with the methods of `WholeFile`."""

    def __str__(self) -> str:
        return "-"

    def require_free(self) -> None:
        if sys.stdout is None:
            raise OSError("cannot write to standard output: it is closed")

    def require_room(self, size: int) -> None:
        """Accept any size, since nothing is known of where the output goes."""

    def fill(self, write_content: _WriteContent) -> bool:
        """Write the content. Return False if the reader leaves early, which is no error."""
        # With a buffer of its own, nothing is left for Python to flush, and fail on, as it exits.
        try:
            with io.BufferedWriter(_Pipe(sys.stdout.fileno(), "wb", closefd=False)) as file:
                write_content(file)
        except BrokenPipeError:
            return False
        except OSError as error:
            if error.errno not in REMEDIES or error.filename:
                raise
            raise OSError(
                error.errno, f"cannot write to standard output: {error.strerror}"
            ) from None
        return True
