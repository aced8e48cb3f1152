"""`dfbm export`, and what `dfbm sample` shares with it when it writes a file."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any, TextIO

import typer

from dfbm.cli import options
from dfbm.cli.clusters import check_cluster_options, client_for
from dfbm.cli.options import option, switch

if TYPE_CHECKING:
    from dfbm.files.export.export import Export

FILES = ".csv, .tsv, .csv.gz, .npy, .nc or .parquet file; or - for CSV on standard output."
Variables = Annotated[
    list[str] | None,
    option(
        "NAME[,NAME…]",
        "Keep only these. A file other than NetCDF holds one; unset: paths.",
        "--variables",
        "--variable",
    ),
]


class InterruptedExportError(Exception):
    """Ctrl-C, where there is no store to resume. The message says what is left."""


def names_in(variables: list[str] | None) -> list[str] | None:
    return [name.strip() for names in variables or () for name in names.split(",")] or None


def stream_for_words(name: str | None) -> TextIO:
    """Standard output, unless the data go there."""
    return sys.stderr if name == "-" else sys.stdout


@contextmanager
def if_interrupted(left: str) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        raise InterruptedExportError(left) from None


def unwritten(name: str) -> str:
    return "The output is cut short" if name == "-" else f"Nothing is kept: {name} was not written"


def write_file(job: "Export", name: str, seed: int, as_json: bool) -> dict[str, Any]:
    """Run the export and say so. Return what a JSON result tells of it."""
    from dfbm.model.formatting import counted, printable, readable

    piped, cargo = job.target.is_piped, job.cargo
    # A bar would garble rows on the same terminal, and is of no use if they are soon out.
    whole = job.run((False if sys.stdout.isatty() else None) if piped else True)
    size = None if piped else os.path.getsize(str(job.target.outlet))
    if whole and not as_json:
        what = f"{counted(cargo.samples, 'sample')} of {', '.join(cargo.names)}"
        where = "standard output" if piped else printable(name)
        parts = [what, *([] if size is None else [readable(size)]), f"seed {seed}"]
        print(f"{where}: {', '.join(parts)}", file=stream_for_words(name), flush=True)
    return {"file": str(job.target.outlet), "variables": list(cargo.names), "bytes": size}


def export(
    store: options.Store,
    file: Annotated[str, typer.Argument(metavar="FILE", help=f"A {FILES}")],
    variables: Variables = None,
    overwrite: Annotated[bool, switch("--overwrite", "Replace the file.")] = False,
    workers: options.Workers = None,
    memory_limit: options.MemoryLimit = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
) -> None:
    """Write a store as one CSV, .npy, NetCDF or Parquet file."""
    with if_interrupted(unwritten(file)):
        from dfbm.files.export.export import Export, file_target
        from dfbm.store.read import Stored

        check_cluster_options(workers, scheduler, memory_limit)
        stored = Stored.at(store)
        job = Export.of(stored, file_target(file, overwrite), names_in(variables))
        job.require_room()
        description = stored.layout.description
        with client_for(workers, scheduler, memory_limit):
            written = write_file(job, file, description.noise.seed, as_json)
    if as_json:
        result = {"store": str(stored.location), **description.attributes(), **written}
        print(json.dumps(result, indent=2), file=stream_for_words(file))
