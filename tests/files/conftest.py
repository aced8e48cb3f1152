import pytest


@pytest.fixture
def saved(tmp_path):
    """Write a table as text, or as `to_csv` does with these options."""

    def save(table, name="table.csv", **options):
        text = table if isinstance(table, str) else table.to_csv(**options)
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return save
