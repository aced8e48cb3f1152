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

FILE_HELP = ".csv, .tsv, .csv.gz, .npy, .nc or .parquet file; or - for CSV on standard output."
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
    """Ctrl-C stopped a run that has no store to resume. The message says what is left of it."""


def export(
    store: options.Store,
    file: Annotated[str, typer.Argument(metavar="FILE", help=f"A {FILE_HELP}")],
    variables: Variables = None,
    overwrite: Annotated[bool, switch("--overwrite", "Replace the file.")] = False,
    workers: options.Workers = None,
    memory_limit: options.MemoryLimit = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
) -> None:
    """Write a store as one CSV, .npy, NetCDF or Parquet file."""
    with interruption_note(unwritten_note(file)):
        from dfbm.files.export.export import Export, file_target
        from dfbm.store.read import StoreSource

        check_cluster_options(workers, scheduler, memory_limit)
        stored = StoreSource.open(store)
        job = Export.build(stored, file_target(file, overwrite), parse_variables(variables))
        job.require_room()
        description = stored.layout.description
        with client_for(workers, scheduler, memory_limit):
            written = write_file(job, file, description.noise.seed, as_json)
    if as_json:
        result = {"store": str(stored.location), **description.attributes(), **written}
        print(json.dumps(result, indent=2), file=message_stream(file))


def parse_variables(repeats: list[str] | None) -> list[str] | None:
    """Parse --variables, which may be repeated, into a list of names; None if it is unset."""
    text = options.joined(repeats)
    return None if text is None else [name.strip() for name in text.split(",")]


def message_stream(file: str | None) -> TextIO:
    """Return the stream for messages: standard output, unless the data go there."""
    return sys.stderr if file == "-" else sys.stdout


@contextmanager
def interruption_note(note: str) -> Iterator[None]:
    """Make Ctrl-C end the command with this note, in place of the advice to resume a store."""
    try:
        yield
    except KeyboardInterrupt:
        raise InterruptedExportError(note) from None


def unwritten_note(file: str) -> str:
    """Say what is left of a file whose writing was interrupted."""
    return "The output is cut short" if file == "-" else f"Nothing is kept: {file} was not written"


def write_file(job: "Export", file: str, seed: int, as_json: bool) -> dict[str, Any]:
    """Run the export, and return its entries for the JSON result.

    Unless `as_json` is set, a line tells the user what was written.
    """
    from dfbm.model.formatting import counted, printable, readable

    is_piped = job.target.is_piped
    is_complete = job.run(_progress_setting(is_piped))
    size = None if is_piped else os.path.getsize(str(job.target.output))
    variables = list(job.schema.names)
    if is_complete and not as_json:
        parts = [f"{counted(job.schema.samples, 'sample')} of {', '.join(variables)}"]
        if size is not None:
            parts.append(readable(size))
        parts.append(f"seed {seed}")
        where = "standard output" if is_piped else printable(file)
        print(f"{where}: {', '.join(parts)}", file=message_stream(file), flush=True)
    return {"file": str(job.target.output), "variables": variables, "bytes": size}


def _progress_setting(is_piped: bool) -> bool | None:
    """Return whether to show a progress bar; None shows one only if the run takes a while."""
    if not is_piped:
        return True
    # A bar would garble rows on the same terminal, and is of no use if they are soon out.
    return False if sys.stdout.isatty() else None
