"""Numbers, tables and users' text, as people read them."""

import html
import unicodedata

Rows = list[tuple[str, str]]
_JOINERS = "\u200c\u200d"  # invisible, but a part of Persian and Indic spelling


class ErrorWithTable(ValueError):
    """Bad input, with a message whose later lines are a table. Every line is safe to print."""


def printable(text: str) -> str:
    r"""Spell out the characters that a terminal would obey, line breaks among them.

    Any text that came from a user or a file goes through this before it is shown.

    >>> print(printable("µm\x1b[2J\n"))
    µm\x1b[2J\n
    """
    return "".join(map(_printable_character, text))


def _printable_character(character: str) -> str:
    if character.isprintable() or character in _JOINERS or unicodedata.category(character) == "Zs":
        return character
    return character.encode("unicode_escape").decode()


def readable(size: float) -> str:
    """Return a number of bytes in decimal units, as in "1.5 GB"."""
    for unit in ("B", "kB", "MB", "GB", "TB", "PB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} EB"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 step" or "1,024 steps"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def time_text(time: float) -> str:
    """Return a time with six digits; or with all, so far from 0 that six could not tell two apart.

    >>> time_text(1 / 3), time_text(1.7e9 + 0.002)
    ('0.333333', '1700000000.002')
    """
    return f"{time:g}" if abs(time) < 1e5 else f"{time:.15g}"


def percent(fraction: float) -> str:
    """Return a fraction as a percentage, to two significant digits."""
    return f"{float(f'{100 * fraction:.2g}'):g}%"


def text_table(rows: Rows) -> str:
    """Return names and values in two columns, with one line for each row whatever it holds."""
    rows = [(printable(name), printable(value)) for name, value in rows]
    width = max(len(name) for name, _ in rows)
    return "\n".join(f"{name:<{width}}  {value}" for name, value in rows)


def html_text(text: str) -> str:
    """Return HTML that shows one line of text as it is written."""
    return html.escape(printable(text))


def html_table(title: str, rows: Rows) -> str:
    """Return names and values as a table for a notebook."""
    row = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'
    body = "".join(row.format(html_text(name), html_text(value)) for name, value in rows)
    return f"<div><p><b>{html_text(title)}</b></p><table><tbody>{body}</tbody></table></div>"
