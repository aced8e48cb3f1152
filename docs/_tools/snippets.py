"""The runnable blocks of the manual, with the output and the figures that it shows for them."""

import os
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
_BLOCK = re.compile(r"(?ms)^```(python|sh)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?")


def environment() -> dict[str, str]:
    """Return the environment of a reader who has installed dfbm, and has no display."""
    return os.environ | {
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
        "MPLBACKEND": "agg",
        "PYTHONIOENCODING": "utf-8",
        "DFBM_COMPILE_NOTICE": "0",
    }


@dataclass(frozen=True)
class Snippet:
    """One runnable block of Python or shell in a page."""

    place: str  # its page and line
    language: str
    code: str
    output: str  # the `text` block right below it, which may show only some of the lines
    figures: tuple[Path, ...]  # the images on its page that it writes

    def run(self, folder: Path) -> str:
        """Run the code as a reader would, in a new process, and return all that it printed."""
        command = [sys.executable, "-c"] if self.language == "python" else ["bash", "-ec"]
        result = subprocess.run(
            [*command, self.code],
            cwd=folder,
            env=environment(),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            timeout=900,
        )
        if result.returncode:
            raise RuntimeError(f"the snippet at {self.place} failed:\n{result.stdout}")
        return result.stdout


def snippets() -> list[Snippet]:
    """Return the runnable blocks of all pages, in order."""
    blocks = []
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        images = [(page.parent / link).resolve() for link in re.findall(r"!\[.*?\]\((.*?)\)", text)]
        for block in _BLOCK.finditer(text):
            line = text.count("\n", 0, block.start()) + 1
            language, code, output = block.groups(default="")
            written = re.findall(r"[\w-]+\.png", code)
            figures = tuple(image for image in images if image.name in written)
            place = f"{page.relative_to(ROOT).as_posix()}:{line}"
            blocks.append(
                Snippet(place=place, language=language, code=code, output=output, figures=figures)
            )
    return blocks
