"""List the arrays of NumPy's .npz archive. Only those that are needed are unpacked."""

import zipfile
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path

from numpy.lib import format as npy

from dfbm.files.arrays import Index
from dfbm.files.contents import Contents
from dfbm.files.formats import decoding, map_npy
from dfbm.files.named_arrays import NamedArrays
from dfbm.files.options import ReaderOptions
from dfbm.files.scratch import extracted
from dfbm.files.stored_array import StoredArray, require_few_arrays
from dfbm.model import AnyArray


def open_npz(path: Path, options: ReaderOptions) -> Contents:
    """Open an archive of .npy files."""
    with zipfile.ZipFile(path) as archive, ExitStack() as scratch_files:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        require_few_arrays(len(members))

        @cache
        def unpack(name: str) -> Path:
            return scratch_files.enter_context(extracted(archive, members[name]))

        def read(name: str, index: Index) -> AnyArray:
            return map_npy(unpack(name))[index].copy()  # Windows cannot delete a mapped file

        arrays = {}
        for name, member in members.items():
            with decoding("a .npz archive"), archive.open(member) as file:
                is_first_version = npy.read_magic(file) == (1, 0)
                header = (
                    npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
                )
                shape, _, dtype = header(file)
            arrays[name] = StoredArray(
                shape=shape,
                dtype=dtype,
                read=partial(read, name),
                form="a pickle, which is never loaded" if dtype.hasobject else "",
                count=member.file_size // 8 if dtype.hasobject else None,
            )
        return NamedArrays(arrays).open(options).detached()
