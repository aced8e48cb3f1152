"""Users' text is shown as text."""

import pytest

from dfbm.model.formatting import html_table, printable, text_table


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("\x1b[31mred", r"\x1b[31mred"),
        ("\x9b2J\x07\x7f", r"\x9b2J\x07\x7f"),
        ("a\r\nb\tc\u2028", r"a\r\nb\tc\u2028"),
        ("\u202eevas", r"\u202eevas"),
        ("\udcff.csv", r"\udcff.csv"),
        ("C:\\µm\u00a0東京\u3000می\u200cرود", "C:\\µm\u00a0東京\u3000می\u200cرود"),
    ],
)
def test_only_control_characters_are_spelled_out(text, shown):
    assert printable(text) == shown


def test_a_value_cannot_add_a_row_or_markup_to_a_table():
    rows = [("process", "<b>\x1b\nstate  complete")]
    assert text_table(rows) == r"process  <b>\x1b\nstate  complete"
    assert r"&lt;b&gt;\x1b\nstate" in html_table("title", rows)
