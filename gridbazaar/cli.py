"""The command line. Heavy libraries are imported inside the commands that need them."""

import atexit
import gc
import io
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

import typer

import gridbazaar
from gridbazaar.environment.errors import InputError, suggest
from gridbazaar.simulation.scenario.catalogue import bundled_scenarios, headline
from gridbazaar.simulation.scenario.overrides import parse_assignment, parse_variation
from gridbazaar.terminal import escaping, printable, unescaped

app = typer.Typer(
    help="Simulate transactive energy markets. Start with: gridbazaar run lem",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

ScenarioArgument = Annotated[str, typer.Argument(help="A bundled name or a TOML file.")]
RunArgument = Annotated[Path, typer.Argument(help="A run folder.")]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change one scenario key. May be repeated."),
]


NoReportOption = Annotated[bool, typer.Option("--no-report", help="Write no HTML report.")]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"gridbazaar {gridbazaar.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
@escaping()
def run(
    scenario: ScenarioArgument,
    out: Annotated[Path | None, typer.Option(help="A new or empty folder for the results.")] = None,
    seed: Annotated[int | None, typer.Option(help="Replaces the scenario's seed.")] = None,
    assignments: SetOption = None,
    no_report: NoReportOption = False,
) -> None:
    """Run a scenario and print its summary."""
    overrides = _overrides(assignments) | ({} if seed is None else {"seed": seed})
    from gridbazaar.api import _run

    _simulate(partial(_run, scenario, out, overrides), not no_report)


@app.command()
@escaping()
def resume(run: RunArgument, no_report: NoReportOption = False) -> None:
    """Finish a run that was stopped, killed or out of disk."""
    from gridbazaar.api import _resume

    _simulate(partial(_resume, run), not no_report)


@app.command("list")
@escaping()
def list_scenarios() -> None:
    """List the bundled scenarios."""
    for name, path in bundled_scenarios().items():
        print(f"{name:<10} {headline(path)}")


@app.command()
@escaping()
def init(
    name: Annotated[str, typer.Argument(help="A bundled scenario.")],
    out: Annotated[Path | None, typer.Option(help="The file to write, if not NAME.toml.")] = None,
) -> None:
    """Copy a bundled scenario, to edit."""
    bundled = bundled_scenarios()
    if name not in bundled:
        raise InputError(f"{name}: there is no such bundled scenario. {suggest(name, bundled)}")
    target = out or Path(f"{name}.toml")
    try:
        with target.open("xb") as file:
            file.write(bundled[name].read_bytes())
    except OSError as error:
        raise InputError(f"{target}: {error.strerror}. Name another file with --out.") from None
    print(f"Wrote {target}. Edit it, then: gridbazaar run {target}")


@app.command()
@escaping()
def check(scenario: ScenarioArgument, assignments: SetOption = None) -> None:
    """Validate a scenario and read its inputs, without running it."""
    model = gridbazaar.build(scenario, _overrides(assignments))
    environment = model.environment
    clock, prices = environment.clock, environment.wholesale_per_mwh
    outdoor_c, factor = (
        environment.weather.outdoor_c,
        environment.load_shape * environment.load_scale,
    )
    counts = (f"{each.count:,} {name}" for name, each in model.populations.items())
    print(
        f"{scenario} is valid.\n"
        f"Time     {clock.rounds} rounds of {clock.step_minutes} minutes from "
        f"{clock.start.isoformat()}\n"
        f"Grid     {environment.grid.buses.size} buses; loads at {factor.min():.3g} to "
        f"{factor.max():.3g} of nominal\n"
        f"Prices   {prices.min():g} to {prices.max():g} per MWh, starting at {prices[0]:g}\n"
        f"Weather  {outdoor_c.min():.1f} to {outdoor_c.max():.1f} °C\n"
        f"Markets  {', '.join(model.study.scenario.markets) or 'none'}\n"
        f"Agents   {', '.join(counts) or 'none'}"
    )
    if disturbances := model.study.scenario.disturbances:
        print(f"Disturbed by {', '.join(disturbances)}")
    for key, account in _accounts(model.study.scenario, environment.files):
        print(f"Read {key} {account}.")
    for notice in model.table("events").detail:
        print(f"Note: {notice}.")


@app.command()
@escaping()
def inspect(
    run: RunArgument,
    agent: Annotated[str | None, typer.Option(help="An agent's id, such as hvac-0.")] = None,
    round_: Annotated[int | None, typer.Option("--round", help="A round, from 0.")] = None,
) -> None:
    """Show a run, a round, or an agent's state, bids, messages and money."""
    from gridbazaar.analysis import inspection

    print(inspection.inspect(gridbazaar.open_run(run), agent, round_))


@app.command()
@escaping()
def audit(run: RunArgument) -> None:
    """Replay a run in pandapower and check its physics, prices and money. Exit 1 on a failure."""
    opened = gridbazaar.open_run(run)
    from gridbazaar.analysis.audit.audit import audit as audit_run

    with _progress("Auditing") as show:
        findings = audit_run(opened, show)
    print(findings.describe())
    raise typer.Exit(0 if findings.passed else 1)


@app.command()
@escaping()
def explain(
    run: RunArgument,
    bus: Annotated[int, typer.Option(help="A bus's index.")],
    round_: Annotated[int, typer.Option("--round", help="A round, from 0.")],
) -> None:
    """Say why a bus had its price: the parts, the limits that bound and the marginal bids."""
    from gridbazaar.analysis import explanation

    print(explanation.explain(gridbazaar.open_run(run), bus, round_))


@app.command()
@escaping()
def report(
    run: RunArgument,
    out: Annotated[Path | None, typer.Option(help="A new file, if not RUN/report.html.")] = None,
    round_: Annotated[
        int | None, typer.Option("--round", help="The round to detail, if not the dearest.")
    ] = None,
) -> None:
    """Write a run's HTML report, which works offline."""
    if out is not None and out.exists():
        raise InputError(f"{out}: already exists. Name a new file.")
    print(f"Report: {gridbazaar.open_run(run).report(out, round_)}")


@app.command()
@escaping()
def view(
    run: RunArgument,
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 picks a free one.")] = 8050,
    host: Annotated[str, typer.Option(help="Any other lets others read the run.")] = "127.0.0.1",
) -> None:
    """Browse any agent, bus or round of a run, finished or still going."""
    if find_spec("dash") is None:
        raise InputError('The viewer needs Dash: pip install "gridbazaar[view]".')
    from gridbazaar.analysis.viewer import serve

    serve(run, host, port)


@app.command()
@escaping()
def compare(runs: Annotated[list[Path], typer.Argument(help="Two or more run folders.")]) -> None:
    """Set runs side by side: the settings that differ, the results and the money."""
    from gridbazaar.analysis import comparison

    if len(runs) < 2:
        raise InputError("compare needs two or more runs. For one, use inspect.")
    names = [run.name for run in runs]
    names = names if len(set(names)) == len(names) else list(map(str, runs))
    print(comparison.compare([gridbazaar.open_run(run) for run in runs], names))


@app.command()
@escaping()
def export(
    run: RunArgument,
    out: Annotated[Path | None, typer.Option(help="A new or empty folder, if not RUN/csv.")] = None,
    table: Annotated[list[str] | None, typer.Option(help="Only this. May be repeated.")] = None,
) -> None:
    """Write a run's tables as CSV."""
    from gridbazaar.analysis.export import export as export_run

    written = export_run(gridbazaar.open_run(run), out or run / "csv", table or [])
    print(f"Wrote {len(written)} CSV files to {written[0].parent}")


@app.command()
@escaping()
def sweep(
    scenario: ScenarioArgument,
    out: Annotated[Path, typer.Option(help="The sweep's folder. Cases already there are kept.")],
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B,C", help="May be repeated.")
    ] = None,
    seeds: Annotated[int, typer.Option(min=1, help="From the scenario's seed upward.")] = 1,
    workers: Annotated[int, typer.Option(min=1, help="Local processes.")] = 1,
    scheduler: Annotated[str | None, typer.Option(help="A Dask scheduler's address.")] = None,
    assignments: SetOption = None,
) -> None:
    """Run a grid of settings by seeds. Exit 1 if a case failed."""
    grid = dict(map(parse_variation, vary or []))
    if len(grid) < len(vary or []):
        raise InputError("--vary names one key twice. Give all its values in one list.")
    from gridbazaar.analysis.sweep import RESULTS, describe_sweep

    with _progress("Sweeping") as show:
        results = gridbazaar.sweep(
            scenario,
            grid,
            out=out,
            seeds=seeds,
            workers=workers,
            scheduler=scheduler,
            overrides=_overrides(assignments),
            on_case=show,
        )
    print(f"{describe_sweep(results, list(grid))}\n\nResults: {out / RESULTS}")
    raise typer.Exit(int((results.status != "complete").any()))


@app.command()
@escaping()
def reproduce(
    name: Annotated[str | None, typer.Argument(help="A market; all five if left out.")] = None,
    out: Annotated[Path | None, typer.Option(help="A new or empty folder for the results.")] = None,
    seeds: Annotated[int, typer.Option(help="How many seeds each claim is tried on.")] = 5,
) -> None:
    """Run a paper's studies, and set its published figures beside ours."""
    from gridbazaar.analysis.studies.reproduction import reproduce as run_studies

    with _progress("Reproducing") as show:
        folder = run_studies(name, out, gridbazaar.run, print, show, seeds)
    print(f"Tables and figures: {folder}")


def _accounts(scenario: Any, files: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """How each of the user's tables was read, by its key."""
    from gridbazaar.agents.device_file import ListableSettings, describe_devices
    from gridbazaar.environment.inputs.cuts import first_of

    for section, read in files.items():
        more = len(read) - 1 if isinstance(read, tuple) else 0
        yield (
            section if "." in section else f"{section}.source",
            first_of(read).account + f"; {more} more columns alike" * bool(more),
        )
    for name, settings in scenario.agents.items():
        if isinstance(settings, ListableSettings) and settings.file:
            yield f"agents.{name}.file", describe_devices(settings)


def _simulate(
    start: Callable[[Callable[[Path, int, int], None]], "gridbazaar.Run"], with_report: bool
) -> None:
    from gridbazaar.analysis.labels import describe
    from gridbazaar.analysis.summary import caveats, opening

    folders = set()
    try:
        with _progress("Simulating") as show:

            def on_round(folder: Path, done: int, total: int) -> None:
                folders.add(folder)
                show(done, total)

            result = start(on_round)
    except BaseException:
        for folder in folders:
            print(
                f"Stopped early. The rounds so far are kept: gridbazaar resume {folder}",
                file=sys.stderr,
            )
        raise
    print(f"{result.manifest['name']}: {opening(result)}", *caveats(result), sep="\n")
    folder = next(iter(folders), result.path)
    print(f"\n{describe(result.summary)}\n\nResults: {folder}")
    if with_report:
        print(f"Report:  {folder / result.report().name}")


def _overrides(assignments: list[str] | None) -> dict[str, Any]:
    return dict(map(parse_assignment, assignments or []))


@contextmanager
def _progress(title: str) -> Iterator[Callable[[int, int], None]]:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(file=unescaped(sys.stderr))
    progress = Progress(console=console, transient=True, disable=not console.is_terminal)
    with progress, escaping():  # a bar that is showing takes over both streams
        task = progress.add_task(title, total=None)
        yield lambda done, total: progress.update(task, completed=done, total=total)


def _print_traceback(_kind: Any, error: BaseException, _trace: Any) -> None:
    print(printable("".join(traceback.format_exception(error))), end="", file=sys.stderr)


def main() -> None:
    # Importing the scientific libraries makes a million objects. Searching them for garbage, again
    # and again and once more at exit, would take seconds.
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):  # not every console can show °C
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app()
    except InputError as error:
        print(printable(str(error)), file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        message = f"{error.filename or 'gridbazaar'}: {error.strerror or error}"
        print(printable(message), file=sys.stderr)
        sys.exit(1)
    except Exception:
        sys.excepthook = _print_traceback
        raise
