"""Draw the manual's figures with the code that it shows: `python -m docs._tools.figures [--all]`.

They are committed, so that the Markdown has them too. Each records the code that drew it, and is
drawn again when that code changes.
"""

import sys
import tempfile
from pathlib import Path

from PIL import Image, PngImagePlugin

from docs._tools.snippets import Snippet, snippets


def drawn_by(figure: Path) -> str | None:
    """Return the code that a figure records as its source, if it exists and has any."""
    if not figure.exists():
        return None
    with Image.open(figure) as image:
        return image.info.get("Source")


def draw(snippet: Snippet) -> None:
    """Run a snippet, and save its figures in the manual with its code as their source."""
    notes = PngImagePlugin.PngInfo()
    notes.add_itxt("Source", snippet.code, zip=True)
    with tempfile.TemporaryDirectory() as folder:
        snippet.run(Path(folder))
        for figure in snippet.figures:
            with Image.open(Path(folder) / figure.name) as image:
                image.convert("RGB").save(figure, pnginfo=notes, optimize=True)


def main() -> None:
    for snippet in snippets():
        stale = any(drawn_by(figure) != snippet.code for figure in snippet.figures)
        if stale or (snippet.figures and "--all" in sys.argv):
            print(f"drawing the figure of {snippet.place}", flush=True)
            draw(snippet)


if __name__ == "__main__":
    main()
