"""Put results into the docs, between the comments <!-- name --> and <!-- /name -->."""

import platform
import re
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

import psutil

DOCS = Path(__file__).parent.parent / "docs"


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def machine(*packages: str) -> str:
    import llvmlite.binding as llvm

    features = llvm.get_host_cpu_features()
    vectors = "AVX-512" if features.get("avx512f") else "AVX2" if features.get("avx2") else "no AVX"
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    return (
        f"Measured on {psutil.cpu_count()} cores ({llvm.get_host_cpu_name()}, {vectors}) with "
        f"{psutil.virtual_memory().total / 1e9:.0f} GB of memory; {platform.system()}, "
        f"Python {platform.python_version()}, {versions}."
    )


def publish(page: str, name: str, text: str) -> None:
    print(text, end="\n\n", flush=True)
    path = DOCS / page
    block = f"<!-- {name} -->\n{text}\n<!-- /{name} -->"
    content, count = re.subn(
        f"(?s)<!-- {name} -->.*<!-- /{name} -->", lambda _: block, path.read_text()
    )
    if count != 1:
        raise ValueError(f"{page} has no block named {name}")
    path.write_text(content)
