"""The command line. Heavy libraries are imported inside the commands that need them."""

import atexit
import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import gridbazaar
from gridbazaar.environment.errors import InputError, suggest
from gridbazaar.simulation.catalogue import bundled_scenarios, headline
from gridbazaar.simulation.overrides import parse_assignment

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
def run(
    scenario: ScenarioArgument,
    out: Annotated[Path | None, typer.Option(help="A new or empty folder for the results.")] = None,
    seed: Annotated[int | None, typer.Option(help="Replaces the scenario's seed.")] = None,
    assignments: SetOption = None,
    no_report: Annotated[
        bool, typer.Option("--no-report", help="Write no HTML report. This version writes none.")
    ] = False,
) -> None:
    """Run a scenario and print its summary."""
    overrides = _overrides(assignments) | ({} if seed is None else {"seed": seed})
    from gridbazaar.api import _run

    _simulate(partial(_run, scenario, out, overrides))


@app.command()
def resume(run: RunArgument) -> None:
    """Finish a run that was stopped, killed or out of disk."""
    from gridbazaar.api import _resume

    _simulate(partial(_resume, run))


@app.command("list")
def list_scenarios() -> None:
    """List the bundled scenarios."""
    for name, path in bundled_scenarios().items():
        print(f"{name:<10} {headline(path)}")


@app.command()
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
def check(scenario: ScenarioArgument, assignments: SetOption = None) -> None:
    """Validate a scenario and read its inputs, without running it."""
    model = gridbazaar.build(scenario, _overrides(assignments))
    environment = model.world.environment
    clock, prices = environment.clock, environment.wholesale_per_mwh
    outdoor_c, factor = (
        environment.weather.outdoor_c,
        environment.load_shape * environment.load_scale,
    )
    counts = (f"{each.count:,} {name}" for name, each in model.world.populations.items())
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
    for notice in model.table("events").detail:
        print(f"Note: {notice}.")


@app.command()
def inspect(
    run: RunArgument,
    agent: Annotated[str | None, typer.Option(help="An agent's id, such as hvac-0.")] = None,
    round_: Annotated[int | None, typer.Option("--round", help="A round, from 0.")] = None,
) -> None:
    """Show a run, a round, or an agent's state, bids, messages and money."""
    from gridbazaar.analysis import inspection

    print(inspection.inspect(gridbazaar.open_run(run), agent, round_))


@app.command()
def audit(run: RunArgument) -> None:
    """Replay a run in pandapower and check its physics, prices and money. Exit 1 on a failure."""
    opened = gridbazaar.open_run(run)
    from gridbazaar.analysis.audit.audit import audit as audit_run

    with _progress("Auditing") as show:
        findings = audit_run(opened, show)
    print(findings.describe())
    raise typer.Exit(0 if findings.passed else 1)


def _simulate(start: Callable[[Callable[[Path, int, int], None]], "gridbazaar.Run"]) -> None:
    from gridbazaar.analysis.summary import describe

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
    manifest, time = result.manifest, result.scenario["time"]
    print(
        f"{manifest['name']}: {manifest['rounds']} rounds of {time['step_minutes']} minutes from "
        f"{time['start'].isoformat()}, seed {manifest['seed']}"
    )
    for section in ("prices", "load"):
        if result.scenario[section]["source"] == "synthetic_summer":
            print(f"The {section} profile is synthetic.")
    for notice in result.table("events", where={"kind": ["notice", "gap_filled"]}).detail.unique():
        print(f"Note: {notice}.")
    print(f"\n{describe(result.summary)}\n\nResults: {next(iter(folders), result.path)}")


def _overrides(assignments: list[str] | None) -> dict[str, Any]:
    return dict(map(parse_assignment, assignments or []))


@contextmanager
def _progress(title: str) -> Iterator[Callable[[int, int], None]]:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task(title, total=None)
        yield lambda done, total: progress.update(task, completed=done, total=total)


def main() -> None:
    # Importing the scientific libraries makes a million objects. Searching them for garbage, again
    # and again and once more at exit, would take seconds.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    try:
        app()
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        print(f"{error.filename or 'gridbazaar'}: {error.strerror or error}", file=sys.stderr)
        sys.exit(1)
