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
    if not figure.exists():
        return None
    with Image.open(figure) as image:
        return image.info.get("Source")


def draw(snippet: Snippet) -> None:
    notes = PngImagePlugin.PngInfo()
    notes.add_itxt("Source", snippet.code, zip=True)
    with tempfile.TemporaryDirectory() as folder:
        snippet.run(Path(folder))
        for figure in snippet.figures:
            with Image.open(Path(folder) / figure.name) as image:
                image.convert("RGB").save(figure, pnginfo=notes, optimize=True)


if __name__ == "__main__":
    for each in snippets():
        if any("--all" in sys.argv or drawn_by(figure) != each.code for figure in each.figures):
            print(f"drawing the figure of {each.place}", flush=True)
            draw(each)
