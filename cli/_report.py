from collections.abc import Collection
from pathlib import Path
from typing import Annotated

import typer

from phasord.cli._incidents import RECORDINGS_HELP, IncidentOptions
from phasord.cli._options import with_option_groups
from phasord.cli._output import print_text
from phasord.cli._recording_options import RecordingOptions


@with_option_groups
def report(
    incident: Annotated[
        str,
        typer.Argument(
            metavar="ID", help="As `phasord incidents` lists it, or its start; or `first` or `last`."
        ),
    ],
    files: Annotated[
        list[Path] | None, typer.Argument(metavar="[RECORDING]...", help=RECORDINGS_HELP)
    ] = None,
    *,
    out: Annotated[
        Path, typer.Option(help="An .html or .pdf file. A .cfg and a .dat are written beside it.")
    ],
    source: IncidentOptions,
    recording: RecordingOptions,
) -> None:
    """Write an incident's report: summary, timeline, map and plots, with the phasors as COMTRADE."""
    from phasord.daemon._incidents.report import check_report_path, write_report
    from phasord.daemon._loading import load_site
    from phasord.grid import InputError

    check_report_path(out)
    if Path(incident).exists() and incident not in ("first", "last"):
        raise InputError(f"{incident} is a file; put the incident's id, or `first` or `last`, before it")
    if files:
        records = source.replayed(files, recording)
        record = records[_chosen(incident, records.keys())]
    else:
        store = source.store()
        record = store.read(_chosen(incident, [message["id"] for message in store.messages()][::-1]))
    grid = load_site(source.config).grid
    written = write_report(record, grid.network if grid else None, out)
    print_text(record["incident"]["summary"])
    print_text(f"Wrote {', '.join(map(str, written))}")


def _chosen(wanted: str, ids: Collection[str]) -> str:
    """`ids` are in order of time."""
    from phasord.grid import InputError
    from phasord.grid._wording import listed

    if not (known := list(ids)):
        raise InputError("there is no incident to report on")
    if wanted in ("first", "last"):
        return known[0 if wanted == "first" else -1]
    fitting = [each for each in known if each.startswith(wanted.lower())]
    if len(fitting) > 1:
        raise InputError(f"{wanted!r} is the start of {listed(fitting)}; write more of the id")
    if not fitting:
        raise InputError(f"there is no incident {wanted!r}; the newest are {listed(known[::-1], 5)}")
    return fitting[0]
