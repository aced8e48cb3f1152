"""`dfbm info` and `dfbm repair`: the commands that look after an existing store."""

import json
from typing import TYPE_CHECKING, Annotated, Any

from dfbm.cli import options
from dfbm.cli.clusters import client_for
from dfbm.cli.functionals import OwnMap, parse_map

if TYPE_CHECKING:
    from dfbm.store.backend import Location
    from dfbm.store.layout import Layout
    from dfbm.store.objects import Listing

_ADVICE = {
    "complete": "",
    "damaged": "; run `dfbm repair`",
    "unfinished": "; run the same command again",
}
_MAX_LISTED_KEYS = 10  # of the objects that were repaired


def info(store: options.Store, as_json: options.Json = False) -> None:
    """Show a store's description, progress and size."""
    from dfbm.store.audit import require_readable
    from dfbm.store.location import locate
    from dfbm.store.metadata import existing_root, stale_documents
    from dfbm.store.objects import list_store

    location = locate(store)
    root, layout = existing_root(location)
    listing = list_store(location, layout)
    stale = stale_documents(location, layout)
    require_readable(location, root, listing)
    if not layout.complete:
        state = "unfinished"
    elif listing.missing_chunks or stale:
        state = "damaged"
    else:
        state = "complete"
    if as_json:
        print(json.dumps(_info_dict(location, layout, listing, state), indent=2))
    else:
        print(_info_table(location, layout, listing, state))


def _info_dict(
    location: "Location", layout: "Layout", listing: "Listing", state: str
) -> dict[str, Any]:
    """Return the JSON result of `info`: the store's public attributes, and its progress."""
    attributes = {"store": str(location), **layout.attributes()}
    for internal in ("fingerprint", "finished_samples", "hurst_base64", "stages"):
        attributes.pop(internal, None)
    return attributes | {
        "state": state,
        "complete": state == "complete",
        "chunks": layout.chunks,
        "chunks_written": layout.chunks - listing.missing_chunks,
        "samples_missing": listing.missing_samples,
        "bytes": listing.stored_bytes,
        "bytes_missing": listing.missing_bytes,
    }


def _info_table(location: "Location", layout: "Layout", listing: "Listing", state: str) -> str:
    """Return the text that `info` prints."""
    from dfbm.ensemble.plan import describe
    from dfbm.model.formatting import readable, text_table

    written = layout.chunks - listing.missing_chunks
    size = readable(listing.stored_bytes)
    if listing.missing_bytes:
        size += f", {readable(listing.missing_bytes)} to write"
    rows = [
        ("store", f"{location} (format {layout.format}, by dfbm {layout.version})"),
        *describe(layout.description),
        *_content_rows(layout),
        ("chunks", f"{written:,} of {layout.chunks:,} written, {layout.chunk:,} samples each"),
        ("size", size),
        ("state", state + _ADVICE[state]),
    ]
    return text_table(rows)


def _content_rows(layout: "Layout") -> list[tuple[str, str]]:
    """Return the rows that say what a store holds."""
    if not layout.is_mapped:
        return [("variables", ", ".join(layout.variables))]
    description = layout.description
    variables = [
        f"{name} ({', '.join(description.dims(name))}) {description.dtype_of(name)}"
        for name in layout.variables
    ]
    functionals = [
        f"{stage.label} (your own)" if stage.identity else stage.label
        for stage in description.stages
    ]
    return [("functional", " | ".join(functionals)), ("variables", ", ".join(variables))]


def repair(
    store: options.Store,
    process: Annotated[
        str | None, options.option("FILE.py:NAME", "Your own process, if the store is of one.")
    ] = None,
    functionals: OwnMap = None,
    workers: options.Workers = None,
    memory_limit: options.MemoryLimit = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
) -> None:
    """Read every chunk of a store, and draw the missing or damaged ones again."""
    from dfbm.model.formatting import printable
    from dfbm.store.location import locate
    from dfbm.store.metadata import existing_root
    from dfbm.store.write import attach_code
    from dfbm.store.write import repair as repair_store

    location = locate(store)
    user_process = options.parse_process(process)
    _, layout = existing_root(location)
    functions = parse_map(functionals)
    attach_code(location, layout, user_process, functions)  # refuses before a cluster starts
    with client_for(workers, scheduler, memory_limit):
        keys = repair_store(location, progress=True, process=user_process, functions=functions)
    if as_json:
        print(json.dumps({"store": str(location), "repaired": keys}, indent=2))
    else:
        print(f"{printable(store)}: {_repair_summary(keys)}")


def _repair_summary(keys: list[str]) -> str:
    """Name the first few of the objects that were written again, and count the rest."""
    if not keys:
        return "nothing to repair"
    summary = f"repaired {', '.join(keys[:_MAX_LISTED_KEYS])}"
    if len(keys) > _MAX_LISTED_KEYS:
        summary += f", and {len(keys) - _MAX_LISTED_KEYS:,} more"
    return summary
