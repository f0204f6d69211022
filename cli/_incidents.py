from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from phasord.cli._options import with_option_groups
from phasord.cli._output import JsonOption, print_json, print_table, print_text, progress
from phasord.cli._recording_options import RecordingOptions

if TYPE_CHECKING:
    from phasord.daemon._incidents.store import IncidentStore, Record

RECORDINGS_HELP = "Look in these recordings or clips, instead of in what the daemon has kept."


@dataclass(frozen=True)
class IncidentOptions:
    """Where the incidents are."""

    config: Annotated[Path | None, typer.Option(help="The daemon's configuration.")] = None
    state_dir: Annotated[
        Path | None, typer.Option(help="The daemon's state folder. Default: that of --config.")
    ] = None

    def store(self) -> "IncidentStore":
        from phasord.daemon._incidents.store import IncidentStore
        from phasord.daemon._loading import load_settings, state_folder
        from phasord.grid import InputError, Problem

        if not (
            folder := self.state_dir
            or (self.config and state_folder(load_settings(self.config), self.config))
        ):
            raise InputError("give --config or --state-dir for a daemon's incidents, or name some recordings")
        if not folder.is_dir():
            raise InputError(
                Problem(
                    "no daemon has run with this state folder; give --state-dir, or name some recordings",
                    folder,
                )
            )
        return IncidentStore(folder)

    def replayed(self, files: Sequence[Path], recording: RecordingOptions) -> dict[str, "Record"]:
        """The last revision of each incident in these recordings, by id."""
        from phasord.daemon._loading import load_site
        from phasord.daemon._replay import Replay
        from phasord.grid import InputError

        records: dict[str, Record] = {}
        run = Replay(load_site(self.config), {"incidents"}, lambda *_: None)
        if reason := run.pipeline.analytics.off.get("incidents"):
            raise InputError(f"incidents are off in this configuration: {reason}")
        run.pipeline.publisher.keepers.append(
            lambda _, record: records.update({record["incident"]["id"]: record})
        )
        with progress("Replaying") as show:
            show(0, None)
            run.run(recording.arrivals(files))
        if any(running.failures for running in run.pipeline.analytics.running.values()):
            raise typer.Exit(1)
        return records


@with_option_groups
def incidents(
    files: Annotated[
        list[Path] | None, typer.Argument(metavar="[RECORDING]...", help=RECORDINGS_HELP)
    ] = None,
    *,
    source: IncidentOptions,
    limit: Annotated[int, typer.Option(min=1, help="List this many of the newest.")] = 50,
    as_json: JsonOption = False,
    recording: RecordingOptions,
) -> None:
    """List the disturbances that the daemon has seen, or that recordings hold."""
    from phasord.daemon._alarms.alarm import utc_text
    from phasord.grid._input.times import parse_span

    if files:
        found: Any = reversed([record["incident"] for record in source.replayed(files, recording).values()])
    else:
        span = parse_span(recording.start, recording.end)
        start = utc_text(span.start_ns / 1e9) if recording.start else ""
        end = utc_text(span.end_ns / 1e9) if recording.end else "9"
        found = (message for message in source.store().messages() if start <= message["since"] < end)
    newest = list(islice(found, limit + 1))
    shown = newest[:limit][::-1]
    if as_json:
        print_json({"incidents": shown})
    elif shown:
        rows = [(x["id"], x["since"][:23].replace("T", " "), x["state"], x["summary"]) for x in shown]
        print_table("", ("Id", "Since (UTC)", "State", "What happened"), rows)
        if len(newest) > limit:
            print_text("There are earlier ones; raise --limit, or give --to.")
    else:
        print_text("No incident.")
