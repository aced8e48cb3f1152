"""A Sphinx extension that adds generated text and a sidebar to Markdown that reads well alone.

`<!-- docstrings: dfbm.verify dfbm.plot -->` stands for the docstrings of those names or modules,
and `<!-- commands -->` for the help of every command. The sidebar follows the front page.
"""

import inspect
import pkgutil
import re

from sphinx.application import Sphinx

import dfbm
from docs._tools.commands import commands


def _directives(name: str) -> str:
    """Return the autodoc directives for a public function, class or module."""
    thing = pkgutil.resolve_name(name.replace(".", ":", 1))
    if inspect.ismodule(thing):
        return "\n".join(_directives(f"{name}.{member}") for member in thing.__all__)
    if not inspect.isclass(thing):
        return f"```{{eval-rst}}\n.. autofunction:: {name}\n```"
    # The processes of the library have further members, which are not public.
    library = issubclass(thing, dfbm.Process) and thing is not dfbm.Process
    attributes = (inspect.getdoc(thing) or "").partition("Attributes\n")[2]
    listed = re.findall(r"(?m)^\w+", attributes)  # these are not shown a second time
    members = "" if library else f"   :members:\n   :exclude-members: {', '.join(listed)}\n"
    # Only dfbm makes its results, so their constructors are not shown.
    signature = "()" if thing in (dfbm.Plan, dfbm.Report, dfbm.Fit) else ""
    return f"```{{eval-rst}}\n.. autoclass:: {name}{signature}\n{members}```"


def _sidebar(front_page: str) -> str:
    """Return a hidden table of contents for each section, of the pages that its list links to."""
    trees = []
    for heading, section in re.findall(r"(?ms)^## (.*?)\n(.*?)(?=^## |\Z)", front_page):
        pages = re.findall(r"(?m)^- \[.*?\]\(([^)#]+)\)", section)
        trees += ["```{toctree}", ":hidden:", f":caption: {heading}", "", *pages, "```", ""]
    return "\n".join(["", *trees])


def _expand(app: Sphinx, name: str, source: list[str]) -> None:
    text = re.sub(
        r"(?ms)^<!-- docstrings: (.*?) -->",
        lambda match: "\n".join(map(_directives, match[1].split())),
        source[0],
    )
    text = re.sub(r"(?m)^<!-- commands -->", lambda _: commands(), text)
    source[0] = text + (_sidebar(text) if name == app.config.root_doc else "")


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", _expand)
    return {"parallel_read_safe": True}
