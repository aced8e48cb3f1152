"""`dfbm info` and `dfbm repair`."""

import json
from typing import Annotated

from dfbm.cli import options
from dfbm.cli.clusters import client_for


def info(store: options.Store, as_json: options.Json = False) -> None:
    """Show a store's description, progress and size."""
    from dfbm.ensemble.plan import describe
    from dfbm.model.formatting import readable, text_table
    from dfbm.store.audit import require_readable
    from dfbm.store.listing import survey
    from dfbm.store.location import locate
    from dfbm.store.metadata import existing_root, stale_documents

    location = locate(store)
    root, layout = existing_root(location)
    found, stale = survey(location, layout), stale_documents(location, layout)
    require_readable(location, root, found)
    whole = layout.complete and not found.missing_chunks and not stale
    state = "complete" if whole else "damaged" if layout.complete else "unfinished"
    written = layout.chunks - found.missing_chunks
    if as_json:
        progress = {
            "state": state,
            "complete": whole,
            "chunks": layout.chunks,
            "chunks_written": written,
            "samples_missing": found.missing_samples,
            "bytes": found.stored_bytes,
            "bytes_missing": found.missing_bytes,
        }
        described = {"store": str(location), **layout.attributes()}
        del described["fingerprint"], described["finished_samples"]
        described.pop("hurst_base64", None)
        print(json.dumps(described | progress, indent=2))
        return
    advice = {"damaged": "; run `dfbm repair`", "unfinished": "; run the same command again"}
    missing = f", {readable(found.missing_bytes)} to write" if found.missing_bytes else ""
    rows = [
        ("store", f"{location} (format {layout.format}, by dfbm {layout.version})"),
        *describe(layout.description),
        ("variables", ", ".join(layout.variables)),
        ("chunks", f"{written:,} of {layout.chunks:,} written, {layout.chunk:,} samples each"),
        ("size", readable(found.stored_bytes) + missing),
        ("state", state + advice.get(state, "")),
    ]
    print(text_table(rows))


def repair(
    store: options.Store,
    process: Annotated[
        str | None, options.option("FILE.py:NAME", "Your own process, if the store is of one.")
    ] = None,
    workers: options.Workers = None,
    memory_limit: options.MemoryLimit = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
) -> None:
    """Read every chunk of a store, and draw the missing or damaged ones again."""
    from dfbm.model.formatting import printable
    from dfbm.store.location import locate
    from dfbm.store.metadata import existing_root
    from dfbm.store.repair import repair as repair_store
    from dfbm.store.repair import with_process

    location = locate(store)
    given = options.process_in(process)
    with_process(location, existing_root(location)[1], given)  # refuses before a cluster starts
    with client_for(workers, scheduler, memory_limit):
        keys = repair_store(location, progress=True, process=given)
    if as_json:
        print(json.dumps({"store": str(location), "repaired": keys}, indent=2))
    elif keys:
        more = f", and {len(keys) - 10:,} more" if len(keys) > 10 else ""
        print(f"{printable(store)}: repaired {', '.join(keys[:10])}{more}")
    else:
        print(f"{printable(store)}: nothing to repair")
