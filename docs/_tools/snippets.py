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


@dataclass(frozen=True)
class Snippet:
    place: str  # its page and line
    language: str
    code: str
    output: str  # the `text` block right below it, which may show only some of the lines
    figures: tuple[Path, ...]  # those on its page that bear the name of a file that it writes

    def run(self, folder: Path) -> str:
        """Run it as a reader would, in a new process, and return all that it printed."""
        command = [sys.executable, "-c"] if self.language == "python" else ["bash", "-ec"]
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        result = subprocess.run(
            [*command, self.code],
            cwd=folder,
            env=os.environ | {"PATH": path, "MPLBACKEND": "agg", "PYTHONIOENCODING": "utf-8"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            timeout=900,
        )
        if result.returncode:
            raise RuntimeError(f"the snippet at {self.place} failed:\n{result.stdout}")
        return result.stdout


def snippets() -> list[Snippet]:
    found = []
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        images = [(page.parent / link).resolve() for link in re.findall(r"!\[.*?\]\((.*?)\)", text)]
        for block in _BLOCK.finditer(text):
            line = text.count("\n", 0, block.start()) + 1
            written = re.findall(r"[\w-]+\.png", block[2])
            figures = tuple(image for image in images if image.name in written)
            place = f"{page.relative_to(ROOT).as_posix()}:{line}"
            found.append(Snippet(place, block[1], block[2], block[3] or "", figures))
    return found
