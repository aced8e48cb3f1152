import os
import subprocess

import pytest

from dfbm.store.folder import reserve


def test_reserving_takes_blocks_on_ext4_and_never_lengthens_the_file(tmp_path):
    kind = subprocess.check_output(["df", "--output=fstype", tmp_path], text=True).split()[-1]
    with open(tmp_path / "object", "wb") as file:
        reserve(file.fileno(), 2**22)
        found = os.fstat(file.fileno())
    assert found.st_size == 0
    assert (512 * found.st_blocks >= 2**22) == (kind == "ext4")


@pytest.mark.parametrize(("mode", "size"), [("rb", 2**22), ("ab", 2**62)])
def test_a_refusal_to_reserve_leaves_the_file_as_it_was(tmp_path, mode, size):
    (path := tmp_path / "object").write_bytes(b"kept")
    with open(path, mode) as file:
        reserve(file.fileno(), size)
    assert path.read_bytes() == b"kept"
