from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from phasord.cli._options import with_option_groups
from phasord.cli._output import JsonOption, print_json, print_table, print_text, progress
from phasord.cli._recording_options import RecordingOptions

if TYPE_CHECKING:
    from phasord.grid import Network
    from phasord.grid._mapping.channel_sets import HeardPmu
    from phasord.grid._mapping.draft import Draft


@with_option_groups
def draft_channel_map(
    network: Annotated[Path, typer.Argument(help="The network file.")],
    recordings: Annotated[
        list[Path] | None,
        typer.Argument(
            help="Recordings of the PMUs, or folders of them. Without any, the sources of --config are heard."
        ),
    ] = None,
    *,
    out: Annotated[Path, typer.Option(help="The channel map to write. An earlier one is kept as FILE.1.")],
    config: Annotated[
        Path | None, typer.Option(help="A configuration, for its sources. Its channel map need not exist.")
    ] = None,
    duration: Annotated[float, typer.Option(min=0.01, help="Seconds of data to use.")] = 5.0,
    default_base_kv: Annotated[
        float, typer.Option(min=0, help="For the buses to which the file gives none.")
    ] = 0.0,
    as_json: JsonOption = False,
    recording: RecordingOptions,
) -> None:
    """Draft the channel map from what the PMUs read, and list the rows that a person should check."""
    from dataclasses import replace

    from phasord.cli._loop import run_until_stopped
    from phasord.daemon._loading import load_settings, load_site
    from phasord.daemon._sources.checks import check_sources
    from phasord.daemon._tools.survey import Survey
    from phasord.grid import InputError, read_network
    from phasord.grid._mapping.draft import draft_map, write_draft

    if not (recordings or config):
        raise InputError("give recordings of the PMUs, or --config to hear the sources that it names")
    if out.is_dir() or out.resolve() in {
        path.resolve() for path in (network, config, *(recordings or ())) if path
    }:
        raise InputError(f"--out {out} is a folder or one of the inputs; name a file such as channels.csv")
    site = load_site(None)
    if config:
        site = replace(site, settings=load_settings(config), path=config)
    base_kv = default_base_kv or (site.settings.grid.default_base_kv if site.settings.grid else 0)
    grid = read_network(network, default_base_kv=base_kv)
    if not (grid.buses.base_kv > 0).any():
        raise InputError(f"{network} gives its buses no base kV; set them there, or give --default-base-kv")
    survey = Survey(site, duration)
    with progress("Mapping") as show:
        show(0, None)
        if recordings:
            survey.read(recording.arrivals(recordings))
        else:
            check_sources(site.settings.source, config)
            run_until_stopped(survey.listen)
        heard, identities = survey.heard()
        draft = draft_map(grid, heard)
    out.parent.mkdir(parents=True, exist_ok=True)
    earlier = _set_aside(out)
    with out.open("w", encoding="utf-8", newline="") as file:
        write_draft(file, grid, draft, identities)
    report = _report(grid, heard, identities, draft) | {"out": str(out), "earlier": earlier and str(earlier)}
    if as_json:
        print_json(report)
    else:
        _print(report)


def _set_aside(path: Path) -> Path | None:
    """A map that is there may hold a person's corrections."""
    if not (path.is_file() and path.stat().st_size):
        return None
    names = (path.with_name(f"{path.name}.{number}") for number in count(1))
    return path.rename(next(name for name in names if not name.exists()))


def _report(
    network: "Network", heard: list["HeardPmu"], identities: list[tuple[str, str]], draft: "Draft"
) -> dict[str, Any]:
    from phasord.grid._names import bus_name

    pmus: list[dict[str, Any]] = [
        {
            "pmu": identity,
            "station": pmu.station,
            "bus": int(network.buses.number[bus]) if bus >= 0 else None,
            "name": bus_name(network, bus) if bus >= 0 else None,
            "confidence": confidence,
            "rows": 0,
            "doubtful_rows": 0,
        }
        for pmu, (_, identity), (bus, confidence) in zip(heard, identities, draft.buses, strict=True)
    ]
    for point in draft.points:
        pmus[point.pmu]["rows"] += len(point.channels)
        pmus[point.pmu]["doubtful_rows"] += len(point.channels) * bool(point.doubt)
    return {
        "rows": sum(pmu["rows"] for pmu in pmus),
        "doubtful_rows": sum(pmu["doubtful_rows"] for pmu in pmus),
        "unplaced_rows": sum(len(point.channels) for point in draft.points if not point.is_placed),
        "pmus": pmus,
        "doubtful": [
            {
                "pmu": identities[point.pmu][1],
                "channels": point.channels,
                "place": point.place,
                "confidence": point.confidence,
                "doubt": point.doubt,
            }
            for point in draft.points
            if point.doubt
        ],
        "left_out": [f"{identities[pmu][1]}/{channel}" for pmu, channel in draft.left_out],
        "notes": draft.notes,
    }


def _print(report: dict[str, Any]) -> None:
    from phasord.grid._wording import counted, listed

    def percent(confidence: float) -> str:
        return f"{min(int(100 * confidence), 99)} %"

    print_table(
        "Where the PMUs are",
        ["PMU", "Station", "Bus", "Name", "Sure", "Rows", "To check"],
        (
            [
                *(pmu[key] for key in ("pmu", "station", "bus", "name")),
                percent(pmu["confidence"]),
                pmu["rows"],
                pmu["doubtful_rows"],
            ]
            for pmu in report["pmus"]
        ),
    )
    if report["doubtful"]:
        print_table(
            "Doubtful rows",
            ["PMU", "Channels", "Taken as", "Sure", "Why"],
            (
                [
                    row["pmu"],
                    ", ".join(row["channels"]),
                    row["place"] or None,
                    percent(row["confidence"]),
                    row["doubt"],
                ]
                for row in report["doubtful"]
            ),
        )
    if report["left_out"]:
        print_text(
            f"Left out, as other sequences or repeats of a mapped channel: {listed(report['left_out'])}."
        )
    for note in report["notes"]:
        print_text(note, "yellow")
    if report["earlier"]:
        print_text(f"The earlier map is kept as {report['earlier']}.")
    print_text(
        f"Wrote {counted(report['rows'], 'row')} for {counted(len(report['pmus']), 'PMU')} to {report['out']}.",
        "bold green",
    )
    if report["doubtful_rows"]:
        print_text(
            f"Check the {counted(report['doubtful_rows'], 'row')} with an entry in the column `doubt`."
        )
    if report["unplaced_rows"]:
        print_text(
            f"The daemon will pass over {report['unplaced_rows']:,} of them until you fill in where they measure."
        )
