"""The `haarcast` command. The list of stages arrives as the Typer context's `obj`."""

import gc
import io
import json
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from pipeline.catalog import read_catalog
from pipeline.cli import listing
from pipeline.execution import runner
from pipeline.execution.compiler import compiling_shared
from pipeline.execution.executor import limit_blas_threads
from pipeline.execution.resources import WAIT_SECONDS, Resources, parse_size
from pipeline.execution.staleness import find_reasons, select
from pipeline.exits import Status, diagnose, fail, short_errors, stop_on_signals
from pipeline.reporter import compiling_reported, say
from pipeline.store import Store
from stages.contract import InputError
from stages.readers.paths import require_local

DEFAULT_CATALOG = Path("catalog.yaml")

CatalogOption = Annotated[Path, typer.Option("--catalog", metavar="PATH", help="The catalog.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]

_OBJECTS_PER_COLLECTION = 50_000
"""At Python's own pace, collections take a good share of the time to import and to compile."""

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def main() -> None:
    limit_blas_threads()
    stop_on_signals()
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    try:
        from stages import STAGES

        app(obj=STAGES)
    except KeyboardInterrupt as stop:
        os._exit(diagnose(stop)[0])
    except SystemExit as stop:
        if stop.code in (Status.INTERRUPTED, Status.TERMINATED):
            os._exit(int(stop.code))  # Python would wait for the tasks still running.
        gc.freeze()  # A last search for cycles would only delay the exit.
        raise


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"haarcast {version('haarcast')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    """Kriged maps and forecasts from yearly measurements at scattered places."""


@app.command()
@short_errors()
def init(
    files: Annotated[
        list[str], typer.Argument(metavar="FILE...", help="Files, folders or patterns.")
    ],
    keys: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="Give the column for x, y, value, year or site (or none), or any other key of the "
            "catalog, such as crs, sites.site or where.COLUMN. Commas part the items of a list.",
        ),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing catalog.")] = False,
    path: CatalogOption = DEFAULT_CATALOG,
) -> None:
    """Look at data files, write a catalog for them, and say what was guessed."""
    from pipeline.init import init_catalog

    require_local(path)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A console may lack a column name's letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    ask = _ask_for_column if sys.stdin and sys.stdin.isatty() and sys.stdout.isatty() else None
    told, open_roles = init_catalog(files, path, keys or (), force, ask)
    typer.echo(told)
    flag = "" if path == DEFAULT_CATALOG else f" --catalog {path}"
    task = "Check the guesses"
    if open_roles:
        again = " ".join(f"--set {role}=NAME" for role in open_roles)
        task = f"Choose {' and '.join(open_roles)} there, or repeat with --force {again}"
    say(f"Wrote {path}. {task}, then: haarcast run{flag}")


def _ask_for_column(role: str, candidates: tuple[str, ...]) -> str | None:
    choices = {str(number): name for number, name in enumerate(candidates, start=1)}
    listed = {**choices, **({"0": "none of them"} if role == "year" else {})}
    typer.echo("\n".join(f"{number:>3}  {name}" for number, name in listed.items()))
    while (
        reply := typer.prompt(f"Which column holds the {role}?", prompt_suffix=" ")
    ) not in listed:
        if reply in candidates:
            return str(reply)
    return choices.get(reply)


@app.command()
@short_errors()
def run(
    context: typer.Context,
    names: Annotated[
        list[str] | None, typer.Argument(metavar="STAGE", help="Default: all stages.")
    ] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Rebuild the named stages from scratch.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would run, and write nothing.")
    ] = False,
    workers: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Tasks at once. Default: the cores.")
    ] = None,
    memory_limit: Annotated[
        str | None,
        typer.Option(metavar="SIZE", help="For the whole run, like 3GB. Default: half the memory."),
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS", help="A Dask cluster, or its scheduler file. Default: threads here."
        ),
    ] = None,
    wait: Annotated[
        float, typer.Option(min=0, metavar="SECONDS", help="For a cluster that has no worker.")
    ] = WAIT_SECONDS,
    path: CatalogOption = DEFAULT_CATALOG,
) -> None:
    """Bring stages, and what they need, up to date."""
    resources = Resources(workers, None if memory_limit is None else parse_size(memory_limit), wait)
    stages = select(context.obj, names or ())
    catalog = read_catalog(path, context.obj)
    forced = (names or [stage.name for stage in stages]) if force else []
    if dry_run:
        reasons = find_reasons(stages, catalog, Store(catalog.output), forced)
        typer.echo(listing.format_stages(listing.stage_entries(reasons)))
        return
    with compiling_reported(), compiling_shared(resources):
        built = runner.run(stages, catalog, resources, forced, scheduler)
    say(f"Results are in {catalog.output}" if built else "Nothing to do.")


@app.command("compile")
@short_errors()
def fill_cache(context: typer.Context) -> None:
    """Compile the kernels now, as when building a container, so that no run has to."""
    from pipeline.cli.warm_up import compile_kernels

    with compiling_reported(), compiling_shared(Resources()):
        compile_kernels(context.obj)
    say("The kernels are compiled.")


@app.command()
@short_errors()
def status(
    context: typer.Context, as_json: JsonOption = False, path: CatalogOption = DEFAULT_CATALOG
) -> None:
    """Say which stages are stale, and why."""
    catalog = read_catalog(path, context.obj)
    entries = listing.stage_entries(find_reasons(context.obj, catalog, Store(catalog.output)))
    typer.echo(_json({"stages": entries}) if as_json else listing.format_stages(entries))


@app.command("catalog")
@short_errors()
def list_datasets(
    context: typer.Context,
    dataset: Annotated[str | None, typer.Argument(help="Show this one in full.")] = None,
    verify: Annotated[
        bool, typer.Option("--verify", help="Read every file and check its hash.")
    ] = False,
    as_json: JsonOption = False,
    path: CatalogOption = DEFAULT_CATALOG,
) -> None:
    """List the datasets built, with their rows, columns, units, files and lineage."""
    store = Store(read_catalog(path, context.obj).output)
    entries = listing.dataset_entries(store, dataset, verify=verify)
    if as_json:
        typer.echo(_json({"datasets": entries}))
    elif dataset is None:
        typer.echo(listing.format_datasets(entries))
    else:
        typer.echo(listing.format_dataset(dataset, entries[dataset]))
    if verify:
        _conclude_verification(entries)


@app.command()
@short_errors()
def export(
    context: typer.Context,
    dataset: Annotated[str, typer.Argument(help="One that `haarcast catalog` lists.")],
    file: Annotated[Path, typer.Argument(help="Ends in .csv, .parquet, .gpkg, .nc or .tif.")],
    path: CatalogOption = DEFAULT_CATALOG,
) -> None:
    """Write a dataset as one CSV, GeoParquet, GeoPackage, NetCDF or GeoTIFF file."""
    from pipeline.export import export_dataset

    rows = export_dataset(dataset, file, path, context.obj)
    say(f"Wrote {rows:,} rows to {file}")


@app.command("simulate")
@short_errors()
def write_example(
    folder: Annotated[Path, typer.Argument(help="Where to write. Created if need be.")],
    sites: Annotated[int, typer.Option(min=1, metavar="N", help="Number of sites.")] = 600,
    years: Annotated[int, typer.Option(min=1, metavar="N", help="Number of years.")] = 8,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="The random seed.")] = 0,
    family: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="For a survey in place of prices: poisson, negative_binomial, binomial, tweedie.",
        ),
    ] = "gaussian",
    messy: Annotated[
        bool,
        typer.Option(
            "--messy", help="Write the tutorial's flawed spreadsheet and districts, and no catalog."
        ),
    ] = False,
) -> None:
    """Write a simulated panel of prices or a survey, with its catalog. No file is overwritten."""
    from pipeline.cli.simulate import CATALOG_NAME, write_panel

    require_local(folder)
    if messy and family != "gaussian":
        raise InputError("--messy writes prices, so it takes no --family. Leave one of them out.")
    if messy:
        from pipeline.cli.messy import WORKBOOK, write_messy

        rows = write_messy(folder, sites, years, seed)
        say(f"Wrote {rows:,} simulated rows. Next, in {folder}: haarcast init {WORKBOOK}")
        return
    rows = write_panel(folder, sites, years, seed, family)
    say(f"Wrote {rows:,} simulated rows. Next: haarcast run --catalog {folder / CATALOG_NAME}")


def _json(value: object) -> str:
    return json.dumps(value, indent=2)


def _conclude_verification(entries: dict[str, listing.Entry]) -> None:
    if not entries:
        fail(Status.FAILED, "There is nothing on record to verify.")
    if problems := [problem for entry in entries.values() for problem in entry["problems"]]:
        strays = sum(len(entry["strays"]) for entry in entries.values())
        remedies = ["Run `haarcast run` to rebuild."] if len(problems) > strays else []
        if strays:
            remedies.append(
                "Move each file that is not on record out of its dataset's folder, since pandas "
                "and other tools read its rows as part of the dataset."
            )
        fail(Status.FAILED, "\n".join([*problems, *remedies]))
    say(f"All {sum(len(entry['files']) for entry in entries.values()):,} files match their hashes.")
