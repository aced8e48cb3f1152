"""The help of every command, as Markdown."""

import re
from typing import Any

import typer

from dfbm.cli import app


def _plain(text: str) -> str:
    """Escape a help text for Markdown, and set its flags as code."""
    return re.sub(r"--[\w-]+", r"`\g<0>`", re.sub(r"[|*_$<\[]", r"\\\g<0>", text))


def _row(parameter: Any) -> str:
    """Return the table row of one argument or option."""
    if parameter.param_type_name == "argument":
        name = parameter.metavar.strip("[]")
    else:
        value = "" if parameter.is_flag else parameter.metavar or parameter.name.upper()
        name = f"{', '.join(parameter.opts + parameter.secondary_opts)} {value}".strip()
    default = parameter.default
    if parameter.required:
        note = " Required."
    elif default is None or default is False:
        note = ""
    else:
        note = f" Default: {'on' if default is True else default}."
    name = name.replace("|", r"\|")
    return f"| `{name}` | {_plain(parameter.help + note)} |"


def commands() -> str:
    """Return a section for each command, with its usage and a table of its parameters."""
    lines = []
    group: Any = typer.main.get_command(app)
    for name, command in group.commands.items():
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        options = [p for p in command.params if p not in arguments]
        usage = " ".join(["dfbm", name, *(p.metavar for p in arguments), "[OPTIONS]"])
        lines += [f"## dfbm {name}", "", _plain(command.help), "", f"```text\n{usage}\n```", ""]
        lines += ["| argument | meaning |", "|---|---|", *map(_row, arguments + options), ""]
    return "\n".join(lines)
