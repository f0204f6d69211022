"""`phasord contingencies`: which outage hurts most, and how near the grid is to voltage collapse."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from phasord.cli._output import JsonOption, naming_from, progress

if TYPE_CHECKING:
    from phasord.grid import Network


def contingencies(
    networks: Annotated[list[Path], typer.Argument(help="Network files of one grid. Each is a scenario.")],
    load_scale: Annotated[
        list[float] | None,
        typer.Option(min=0, help="Multiply load and generation by this. Repeat for several scenarios."),
    ] = None,
    outage: Annotated[
        list[str] | None,
        typer.Option(metavar="BRANCH+...", help="A further outage, such as 7-8-1+7-8-2. Repeat for more."),
    ] = None,
    outages: Annotated[
        Path | None, typer.Option(help="A table of further outages: `outage`, `bus`, `to_bus`, `circuit`.")
    ] = None,
    only_listed: Annotated[bool, typer.Option("--only-listed", help="Leave out the N-1 outages.")] = False,
    reactive_limits: Annotated[
        bool,
        typer.Option(help="Keep generators within their limits for violations and margins. Never for RSI."),
    ] = True,
    top: Annotated[int, typer.Option(min=1, help="How many outages to show and write. JSON has all.")] = 15,
    confirm: Annotated[int, typer.Option(min=0, help="How many of the worst also get a PV margin.")] = 5,
    bus: Annotated[
        list[str] | None,
        typer.Option(help="A bus for PV and QV curves. Repeat for more. Default: the weakest."),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw the ranking, and the PV and QV curves: .png, .svg or .pdf.")
    ] = None,
    write_worst: Annotated[
        Path | None, typer.Option(help="Write the worst outages as a table for `phasord place --outages`.")
    ] = None,
    json: JsonOption = False,
) -> None:
    """Rank outages by reactive support index, and measure the margin to voltage collapse."""
    from phasord.cli import _contingencies_report as report
    from phasord.grid import InputError
    from phasord.grid._input.errors import Problem
    from phasord.grid._outages import gather_outages, with_single_outages, write_outages
    from phasord.grid.security import worst_outages
    from phasord.grid.security._scenario import study_scenario

    if only_listed and not (outage or outages):
        raise InputError("--only-listed needs --outage or --outages")
    studies = []
    for name, network in _scenarios(networks, load_scale or [1.0]):
        listed = gather_outages(network, outage or [], outages)
        chosen = listed if only_listed else with_single_outages(network, listed)
        try:
            buses = [network.bus_number(text) for text in bus or ()]
            with progress(name) as advance:
                studies.append(
                    study_scenario(name, network, chosen, buses, reactive_limits, confirm, advance)
                )
        except InputError as error:
            raise InputError(*(Problem(f"{name}: {problem}") for problem in error.problems)) from None
    worst = worst_outages(study.ranking for study in studies)[:top]
    with naming_from(studies[0].network):
        (report.print_as_json if json else report.print_as_text)(studies, worst, top)
    if write_worst:
        write_worst.parent.mkdir(parents=True, exist_ok=True)
        with write_worst.open("w", encoding="utf-8") as file:
            write_outages(file, [one for one, _ in worst])
    if plot:
        with naming_from(studies[0].network):
            report.draw(plot, studies, top)


def _scenarios(paths: list[Path], scales: list[float]) -> Iterator[tuple[str, "Network"]]:
    from phasord.grid import read_network
    from phasord.grid.security import scale_load

    names_differ = len({path.name for path in paths}) == len(paths)
    for path, network in [(path, read_network(path)) for path in paths]:
        for scale in scales:
            name = (path.name if names_differ else str(path)) + (f" x {scale:g}" if scale != 1 else "")
            yield name, scale_load(network, scale)
