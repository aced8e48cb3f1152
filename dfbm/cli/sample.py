"""`dfbm sample`: draw an ensemble into a store, into a file, or only through the verifier."""

import json
import sys
import warnings
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from dfbm.cli import options
from dfbm.cli.clusters import check_cluster_options, client_for
from dfbm.cli.export import (
    FILE_HELP,
    Variables,
    interruption_note,
    message_stream,
    parse_variables,
    unwritten_note,
    write_file,
)
from dfbm.cli.functionals import Map, parse_map
from dfbm.cli.options import option, switch
from dfbm.cli.verify import exit_unless_passed

if TYPE_CHECKING:
    from dfbm.ensemble.plan import Plan
    from dfbm.ensemble.run import Run
    from dfbm.files.export.export import Destination, Export
    from dfbm.store.backend import Location
    from dfbm.store.layout import Layout
    from dfbm.store.write_plan import WritePlan


class _Store(NamedTuple):
    """A store's location, and what is to be written there."""

    location: "Location"
    write_plan: "WritePlan"


@dataclass(frozen=True)
class _Output:
    """Where the paths go. With neither a store nor an export, they are only streamed."""

    layout: "Layout"  # the variables and chunks of the run, from which its plan follows
    name: str = ""  # of the store or the file, as the user wrote it
    store: _Store | None = None
    export: "Export | None" = None


def sample(
    hurst: Annotated[
        list[str], option("H[,H…]", "Each between 0 and 1; or a file of them, or uniform:LOW,HIGH.")
    ],
    samples: Annotated[str, option("N", "Paths for each H, such as 1e6.")],
    store: Annotated[
        str | None,
        typer.Argument(metavar="[STORE|FILE]", help=f"A folder or an s3:// URL; or a {FILE_HELP}"),
    ] = None,
    steps: Annotated[str | None, option("N", "Equal steps. Unset: 1024.")] = None,
    times: options.Times = None,
    horizon: Annotated[
        float | None, option("T", "Unset: 1, or the last time; for arfima, the steps.")
    ] = None,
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
            "--brownian",
            "Add the driving Brownian motion: exact with each H; between two only along component.",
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
    refine: Annotated[
        int | None, option("FACTOR", "Keep the samples, and divide each step into so many.")
    ] = None,
    functionals: Map = None,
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
    from dfbm.ensemble.plan import make_plan
    from dfbm.ensemble.run import run_of
    from dfbm.functionals.callables import as_functional

    ensemble = dfbm.Ensemble(
        options.parse_hurst(hurst),
        options.parse_count("--samples", samples),
        steps=None if steps is None else options.parse_count("--steps", steps),
        times=options.parse_times(times),
        horizon=horizon,
        method=method,
        order=order,
        process=options.parse_process(process),
        seed=seed,
        dtype=dtype,
        noise=_parse_noise(noise),
        brownian=brownian,
        coupling=coupling,
        route=route,
        along=along or "H",
        components=components,
        correlation=options.parse_correlation(correlation),
        given=options.parse_given(given, given_noise),
    )
    if refine is not None:
        ensemble = ensemble.refine(refine)
    check_cluster_options(workers, scheduler, memory_limit)
    if functionals and verify:
        raise ValueError(
            "--verify does not go with --map, since a functional's results have no law to test: "
            "verify the paths in a run without --map, with the same seed"
        )
    if functionals and store is None and not dry_run:
        raise ValueError("give a STORE or a FILE for the results of --map, or - to print them")
    if store is None and not (verify or dry_run):
        raise ValueError("give a STORE or a FILE to write, or --verify to stream, or --dry-run")
    run = run_of(ensemble)
    for functional in parse_map(functionals):
        run = run.mapped(as_functional(functional))
    output = _choose_output(
        run,
        store,
        chunk=None if chunk is None else options.parse_count("--chunk", chunk),
        variables=parse_variables(variables),
        overwrite=overwrite,
    )
    plan = make_plan(output.layout)
    _warn_of_bias(plan, method)
    if dry_run:
        _print_plan(output, plan, has_seed=seed is not None, as_json=as_json)
        return

    _check_before_drawing(output, verify)
    result = _json_result(output, plan)
    report = None
    with ExitStack() as stack:
        if output.export:
            stack.enter_context(interruption_note(unwritten_note(output.name)))
        stack.enter_context(client_for(workers, scheduler, memory_limit))
        result |= _write(run, output, plan, as_json)
        if output.export:
            stack.enter_context(interruption_note("The output is complete, but not verified"))
        if verify:
            source = output.name if output.store else ensemble
            report = dfbm.verify(source, process=ensemble.process, progress=True)

    if as_json:
        if report is not None:
            result |= {"passed": report.passed, "report": report.to_dict()}
        print(json.dumps(result, indent=2), file=message_stream(store))
    elif report is not None:
        print(report, file=message_stream(store))
    if report is not None:
        exit_unless_passed(report)


def _parse_noise(text: str) -> Any:
    """Map the array that --noise names, if it is a .npy file; return other text as it is."""
    if not text.endswith(".npy"):
        return text
    from numpy.lib.format import open_memmap

    try:
        return open_memmap(text, mode="r")
    except ValueError as error:
        raise ValueError(f"--noise {text} is not a .npy file of numbers: {error}") from None


def _choose_output(
    run: "Run",
    name: str | None,
    *,
    chunk: int | None,
    variables: list[str] | None,
    overwrite: bool,
) -> _Output:
    """Decide whether `name` means a file or a store, and what goes into it. Nothing is written."""
    from dfbm.files.export.export import target_unless_store
    from dfbm.store.location import locate

    if name is None:
        return _Output(run.layout(chunk, variables))
    if target := target_unless_store(name, overwrite):
        return _file_output(run, name, target, variables)
    location = locate(name)
    write_plan = run.write_plan(location, chunk, overwrite, variables)
    return _Output(write_plan.layout, name, store=_Store(location, write_plan))


def _file_output(
    run: "Run", name: str, target: "Destination", variables: list[str] | None
) -> _Output:
    """Prepare the export of a run to a file, and warn if that leaves out the Brownian motion."""
    from dfbm.compute.sources import DrawnSource
    from dfbm.files.export.export import Export
    from dfbm.store.layout import Layout

    description = run.settled()
    job = Export.build(
        DrawnSource(description, run.supplied, description.variables), target, variables
    )
    has_brownian = description.brownian and not description.stages
    if has_brownian and variables is None and not target.encoding.holds_several:
        warnings.warn(
            "this format holds only the paths: write the Brownian motion to a second file, with "
            "the same seed and --variable brownian, or write both to one .nc file",
            stacklevel=1,
        )
    layout = Layout(description, job.schema.names, min(job.source.chunk, description.samples))
    return _Output(layout, name, export=job)


def _warn_of_bias(plan: "Plan", method: str) -> None:
    """Warn of each H at which the bias of a truncated series exceeds the Monte Carlo error."""
    for hurst, bias in plan.bias.items():
        if bias.dominates:
            print(
                f"warning: at H = {hurst:g} the bias of {method} will be larger than the noise: "
                f"{bias}. --method exact has none",
                file=sys.stderr,
            )


def _json_result(output: _Output, plan: "Plan") -> dict[str, Any]:
    """Return the entries that --json prints for every run: its store, description and plan."""
    return {
        "store": str(output.store.location) if output.store else None,
        **output.layout.description.attributes(),
        "plan": plan.to_dict(),
    }


def _print_plan(output: _Output, plan: "Plan", *, has_seed: bool, as_json: bool) -> None:
    """Print the result of --dry-run. It shows a seed only if the real run would have the same."""
    from dfbm.ensemble.plan import describe, plan_rows
    from dfbm.model.formatting import readable, text_table

    resumes = output.store is not None and not output.store.write_plan.fresh
    seeded = has_seed or resumes
    result = _json_result(output, plan)
    if not seeded:
        result["seed"] = None
    rows = describe(output.layout.description, seeded=seeded)
    if output.layout.is_mapped:
        rows.append(("functional", result["functional"]))
    rows += plan_rows(plan)
    if job := output.export:
        result |= {"file": str(job.target.output), "bytes": job.size}
        rows.append(("file", f"{output.name}, about {readable(job.size)}"))
    text = json.dumps(result, indent=2) if as_json else text_table(rows)
    print(text, file=message_stream(output.name))


def _check_before_drawing(output: _Output, verify: bool) -> None:
    """Refuse a run that cannot be verified or has no room, before a cluster takes time to start."""
    from dfbm.store.write import require_room

    if verify:
        from dfbm.verification.hypothesis import require_judgeable

        require_judgeable(output.layout.description.noise.kind, None)
    if output.store:
        require_room(output.store.location, output.store.write_plan)
    if output.export:
        output.export.require_room()


def _write(run: "Run", output: _Output, plan: "Plan", as_json: bool) -> dict[str, Any]:
    """Write the store or the file, if there is one, and return further entries for --json.

    Unless `as_json` is set, a line tells the user of the run's size and seed.
    """
    from dfbm.model.formatting import printable, readable
    from dfbm.store.write import write_store

    seed = run.settled().noise.seed
    asked = run.description.samples
    if output.export:
        return write_file(output.export, output.name, seed, as_json)
    if output.store:
        location, write_plan = output.store
        write_store(location, write_plan, run.supplied, progress=True)
    if not as_json:
        where = f"{printable(output.name)}:" if output.store else "streaming"
        samples = output.layout.description.samples
        line = f"{where} {samples:,} samples, {readable(plan.bytes)}, seed {seed}"
        if samples > asked:
            line += f" (more than the {asked:,} asked for; all are kept)"
        print(line, flush=True)
    return {}
