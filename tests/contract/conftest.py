import pytest

from dfbm.laws.registry import PROCESSES
from tests.contract.toys import TOYS


@pytest.fixture(autouse=True)
def _with_toys(monkeypatch):
    for name, toy in TOYS.items():
        monkeypatch.setitem(PROCESSES, name, toy)
