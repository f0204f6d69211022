"""`phasord place`: the fewest PMUs that keep a grid observable."""

import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from phasord.cli._options import option
from phasord.cli._output import JsonOption, naming_from, progress

if TYPE_CHECKING:
    from phasord.grid import Network
    from phasord.grid._outages import Outage


class Survive(StrEnum):
    PMU = "pmu"
    BRANCH = "branch"


_Item = TypeVar("_Item")
_KNOWN, _SITES, _LOSSES, _REDUCE, _FILES = "What is known", "Sites", "What to survive", "Reduction", "Output"


def place(
    network: Annotated[
        Path, typer.Argument(help="A network file, or a table of edges: two bus numbers a row.")
    ],
    zero_injection: Annotated[
        bool, option(_KNOWN, "Use Kirchhoff's law at buses with no load and no generator.")
    ] = True,
    injections: Annotated[
        list[str] | None,
        option(_KNOWN, "Further buses whose injection is measured or zero.", metavar="BUS,..."),
    ] = None,
    flows: Annotated[
        list[str] | None,
        option(_KNOWN, "Branches whose flow is measured, such as 5-6.", metavar="BRANCH,..."),
    ] = None,
    installed: Annotated[
        list[str] | None, option(_SITES, "Buses that have a PMU.", metavar="BUS,...")
    ] = None,
    forbidden: Annotated[
        list[str] | None, option(_SITES, "Buses that cannot have one.", metavar="BUS,...")
    ] = None,
    sites: Annotated[
        Path | None, option(_SITES, "A table of `bus`, `cost` and `status` (installed or forbidden).")
    ] = None,
    survive: Annotated[
        list[Survive] | None,
        option(_LOSSES, "The loss of any one PMU, or of any one branch. Repeat for both."),
    ] = None,
    except_radial: Annotated[
        bool,
        option(_LOSSES, "With `--survive branch`: not the branches that split the grid.", "--except-radial"),
    ] = False,
    outage: Annotated[
        list[str] | None,
        option(_LOSSES, "An outage, such as 7-8-1+7-8-2. Repeat for more.", metavar="BRANCH+..."),
    ] = None,
    outages: Annotated[
        Path | None, option(_LOSSES, "A table of outages, as `phasord contingencies --write-worst` gives.")
    ] = None,
    worst: Annotated[int, option(_LOSSES, "This many of the worst single outages, by RSI.", min=0)] = 0,
    together: Annotated[
        bool, option(_LOSSES, "All those outages at once, rather than one at a time.", "--together")
    ] = False,
    merge_substations: Annotated[
        bool,
        option(_REDUCE, "Treat buses joined by transformers or couplers as one.", "--merge-substations"),
    ] = False,
    prune_radial: Annotated[bool, option(_REDUCE, "Leave out radial areas.", "--prune-radial")] = False,
    prune_below_kv: Annotated[float, option(_REDUCE, "Leave out buses under this voltage.", min=0)] = 0.0,
    time_limit: Annotated[
        float, typer.Option(min=0, help="Seconds after which the best answer so far is given.")
    ] = 300.0,
    plot: Annotated[Path | None, option(_FILES, "Draw the network and its PMUs: .png, .svg or .pdf.")] = None,
    channels: Annotated[Path | None, option(_FILES, "Write a draft channels.csv to this new file.")] = None,
    json: JsonOption = False,
) -> None:
    """Find the fewest, or cheapest, PMUs that keep every bus observable."""
    from phasord.cli import _place_report as report
    from phasord.grid import InputError
    from phasord.grid.placement import Requirements, place_pmus, read_sites
    from phasord.grid.placement._files import read_network_or_edges

    if except_radial and Survive.BRANCH not in (survive or ()):
        raise InputError("--except-radial needs --survive branch")
    if together and not (outage or outages or worst):
        raise InputError("--together needs --outage, --outages or --worst")
    if channels and channels.exists():
        raise InputError(f"{channels} exists, and a draft must not replace it; name a new file")
    grid, has_impedances = read_network_or_edges(network)
    if worst and not has_impedances:
        raise InputError("--worst needs a network file, because a list of edges has no power flow")
    listed = _outages(grid, outage or [], outages, worst)
    wanted = Requirements(
        zero_injection=zero_injection,
        measured_injections=_found(injections, "--injections", grid.bus_number),
        measured_flows=_found(flows, "--flows", grid.numbered_branch),
        installed=_found(installed, "--installed", grid.bus_number),
        forbidden=_found(forbidden, "--forbidden", grid.bus_number),
        outages=[one.branches for one in listed],
        outages_together=together,
        survive_pmu=Survive.PMU in (survive or ()),
        survive_branch=Survive.BRANCH in (survive or ()),
        except_radial=except_radial,
        merge_substations=merge_substations,
        prune_radial=prune_radial,
        prune_below_kv=prune_below_kv,
    )
    wanted = read_sites(sites, grid, wanted) if sites else wanted
    with progress("Closing the gap to the lower bound") as advance, _solver_output_to_stderr():
        placement = place_pmus(grid, wanted, time_limit_s=time_limit, progress=advance)
    with naming_from(grid):
        (report.print_as_json if json else report.print_as_text)(grid, placement, listed, has_impedances)
    if channels:
        report.write_draft(channels, grid, placement, has_impedances)
    if plot:
        report.draw(plot, grid, placement, listed)


def _found(values: list[str] | None, flag: str, find: Callable[[str], _Item]) -> list[_Item]:
    """Commas part the items. So do spaces, where they are not within a name."""
    from phasord.grid import InputError

    found, faults = [], []
    for item in (
        item.strip() for value in values or () for item in re.split(r"[,;](?! *(?i:circuit) )", value)
    ):
        try:
            found += [find(item)] if item else []
        except InputError as error:
            try:
                found += [find(word) for word in item.split()]
            except InputError:
                faults.append(f"{flag}: {error}")
    if faults:
        raise InputError(*faults)
    return found


def _outages(network: "Network", texts: list[str], path: Path | None, worst: int) -> list["Outage"]:
    from phasord.grid._outages import gather_outages
    from phasord.grid.security import rank_contingencies, worst_outages

    listed = gather_outages(network, texts, path)
    if worst:
        with progress("Ranking outages") as advance:
            ranking = rank_contingencies(network, reactive_limits=False, progress=advance)
        listed += [outage for outage, _ in worst_outages([ranking])[:worst]]
    return listed


@contextmanager
def _solver_output_to_stderr() -> Iterator[None]:
    """HiGHS now and then prints a line from C++, which would spoil the JSON."""
    import ctypes

    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        if os.name == "posix":
            ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)
