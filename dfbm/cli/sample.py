"""`dfbm sample`."""

import json
import sys
import warnings
from contextlib import ExitStack
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dfbm.cli import options
from dfbm.cli.clusters import check_cluster_options, client_for
from dfbm.cli.export import (
    FILES,
    Variables,
    if_interrupted,
    names_in,
    stream_for_words,
    unwritten,
    write_file,
)
from dfbm.cli.options import option, switch
from dfbm.cli.verify import exit_unless_passed

if TYPE_CHECKING:
    from dfbm.ensemble.ensemble import Run
    from dfbm.ensemble.plan import Plan
    from dfbm.files.export.export import Destination, Export
    from dfbm.store.layout import Layout


def _noise(text: str) -> Any:
    if not text.endswith(".npy"):
        return text
    from numpy.lib.format import open_memmap

    try:
        return open_memmap(text, mode="r")
    except ValueError as error:
        raise ValueError(f"--noise {text} is not a .npy file of numbers: {error}") from None


def _warn_of_bias(plan: "Plan", method: str) -> None:
    for hurst, bias in plan.bias.items():
        if bias.dominates:
            print(
                f"warning: at H = {hurst:g} the bias of {method} will be larger than the noise: "
                f"{bias}. --method exact has none",
                file=sys.stderr,
            )


def _export_of(
    run: "Run", target: "Destination", kept: list[str] | None
) -> "tuple[Export, Layout]":
    """With the layout from which its plan follows."""
    from dfbm.compute.sources import Drawn
    from dfbm.files.export.export import Export
    from dfbm.store.layout import Layout

    description = run.settled()
    job = Export.of(Drawn(description, run.supplied, description.variables), target, kept)
    if description.brownian and kept is None and not target.encoding.holds_several:
        warnings.warn(
            "this format holds only the paths: write the Brownian motion to a second file, with "
            "the same seed and --variable brownian, or write both to one .nc file",
            stacklevel=1,
        )
    return job, Layout(description, job.cargo.names, min(job.source.chunk, description.samples))


def sample(
    hurst: Annotated[
        list[str], option("H[,H…]", "Each between 0 and 1; or a file of them, or uniform:LOW,HIGH.")
    ],
    samples: Annotated[str, option("N", "Paths for each H, such as 1e6.")],
    store: Annotated[
        str | None,
        typer.Argument(metavar="[STORE|FILE]", help=f"A folder or an s3:// URL; or a {FILES}"),
    ] = None,
    steps: Annotated[str | None, option("N", "Equal steps. Unset: 1024.")] = None,
    times: options.Times = None,
    horizon: Annotated[float | None, option("T", "Unset: 1, or the last time.")] = None,
    method: Annotated[str, option(None, "exact, strong or weak.")] = "exact",
    order: Annotated[
        int | None, option("L", "White-noise coefficients. Unset: 64 or 0; --dry-run shows which.")
    ] = None,
    process: options.ProcessName = "fbm",
    seed: Annotated[int | None, option(None, "Unset: the store's, or a new one.")] = None,
    dtype: Annotated[str, option(None, "float64 or float32.")] = "float64",
    noise: Annotated[
        str,
        option(
            None,
            "random, antithetic, sobol, or a (sample, k) .npy file of the coefficients. "
            "The rest of an exact path still comes from the seed.",
        ),
    ] = "random",
    brownian: Annotated[
        bool,
        switch(
            "--brownian", "Add the driving Brownian motion: exact with each H, not between two."
        ),
    ] = False,
    coupling: Annotated[
        str | None, option(None, "noise or path: whose leading coefficients --noise gives.")
    ] = None,
    route: Annotated[
        str | None, option(None, "causal: linear time, and much faster with --brownian.")
    ] = None,
    along: options.Along = "H",
    components: Annotated[int | None, option("D", "Coordinates for each path.")] = None,
    correlation: options.Correlation = None,
    given: options.Given = None,
    given_noise: options.GivenNoise = None,
    variables: Variables = None,
    chunk: Annotated[str | None, option("N", "Samples in a chunk of a store.")] = None,
    workers: options.Workers = None,
    memory_limit: options.MemoryLimit = None,
    scheduler: options.Scheduler = None,
    verify: Annotated[
        bool, switch("--verify", "Verify the paths; with no STORE, keep nothing.")
    ] = False,
    dry_run: Annotated[bool, switch("--dry-run", "Print the plan and stop.")] = False,
    overwrite: Annotated[bool, switch("--overwrite", "Replace a dfbm store, or the file.")] = False,
    as_json: options.Json = False,
) -> None:
    """Draw an ensemble into a Zarr store, or resume or extend one; or draw it into a file."""
    import dfbm
    from dfbm.ensemble.ensemble import run_of
    from dfbm.ensemble.plan import describe, make_plan, plan_rows
    from dfbm.files.export.export import target_unless_store
    from dfbm.model.formatting import printable, readable, text_table
    from dfbm.store.location import locate

    ensemble = dfbm.Ensemble(
        options.hurst_in(hurst, along),
        options.count("--samples", samples),
        steps=None if steps is None else options.count("--steps", steps),
        times=options.times_in(times),
        horizon=horizon,
        method=method,
        order=order,
        process=options.process_in(process),
        seed=seed,
        dtype=dtype,
        noise=_noise(noise),
        brownian=brownian,
        coupling=coupling,
        route=route,
        along=along or "H",
        components=components,
        correlation=options.correlation_from(correlation),
        given=options.given_from(given, given_noise),
    )
    check_cluster_options(workers, scheduler, memory_limit)
    if store is None and not (verify or dry_run):
        raise ValueError("give a STORE or a FILE to write, or --verify to stream, or --dry-run")
    run, length = run_of(ensemble), None if chunk is None else options.count("--chunk", chunk)
    kept = names_in(variables)
    file, job, words = store or "", None, stream_for_words(store)
    if store is None:
        layout = run.layout(length, kept)
    elif target := target_unless_store(store, overwrite):
        store, (job, layout) = None, _export_of(run, target, kept)
    else:
        location = locate(store)
        layout = (intent := run.intent(location, length, overwrite, kept)).layout
    description, plan = layout.description, make_plan(layout)
    result = {"store": store and str(location), **description.attributes(), "plan": plan.to_dict()}
    _warn_of_bias(plan, method)
    if dry_run:
        seeded = seed is not None or (store is not None and not intent.fresh)
        result["seed"] = result["seed"] if seeded else None
        rows = describe(description, seeded=seeded) + plan_rows(plan)
        if job:
            result |= {"file": str(job.target.outlet), "bytes": job.size}
            rows.append(("file", f"{file}, about {readable(job.size)}"))
        print(json.dumps(result, indent=2) if as_json else text_table(rows), file=words)
        return

    from dfbm.store.write import require_room, write_store

    if verify:
        from dfbm.verification.hypothesis import require_judgeable

        require_judgeable(description.noise.kind, None)
    if store is not None:
        require_room(location, intent)  # before the cluster takes its time to start
    with ExitStack() as stack:
        if job:
            job.require_room()
            stack.enter_context(if_interrupted(unwritten(file)))
        stack.enter_context(client_for(workers, scheduler, memory_limit))
        if store is not None:
            write_store(location, intent, run.supplied, progress=True)
        if job:
            result |= write_file(job, file, ensemble.seed, as_json)
            stack.enter_context(if_interrupted("The output is complete, but not verified"))
        elif not as_json:
            where = "streaming" if store is None else f"{printable(store)}:"
            size = f"{description.samples:,} samples, {readable(plan.bytes)}, seed {ensemble.seed}"
            more = f" (more than the {ensemble.samples:,} asked for; all are kept)"
            print(where, size + more * (description.samples > ensemble.samples), flush=True)
        report = (
            dfbm.verify(store or ensemble, process=ensemble.process, progress=True)
            if verify
            else None
        )
    if report is not None:
        result |= {"passed": report.passed, "report": report.to_dict()}
    if as_json or report is not None:
        print(json.dumps(result, indent=2) if as_json else report, file=words)
    if report is not None:
        exit_unless_passed(report)
