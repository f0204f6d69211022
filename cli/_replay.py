import sys
from pathlib import Path
from typing import Annotated

import typer

from phasord.cli._options import with_option_groups
from phasord.cli._output import progress
from phasord.cli._recording_options import RecordingOptions


@with_option_groups
def replay(
    files: Annotated[
        list[Path],
        typer.Argument(help="Captures, raw C37.118 files, tables, COMTRADE records, or folders of them."),
    ],
    config: Annotated[Path | None, typer.Option(help="The daemon's configuration.")] = None,
    topic: Annotated[list[str] | None, typer.Option(help="Print only this topic. Repeatable.")] = None,
    nominal_volts: Annotated[
        float | None,
        typer.Option(min=1e-3, help="Line-to-neutral nominal of the voltages that no network file covers."),
    ] = None,
    history: Annotated[
        Path | None, typer.Option(help="Also write a history in this folder, or add to the one there.")
    ] = None,
    scada: Annotated[
        Path | None,
        typer.Option(
            help="Merge in this table of SCADA values by its times, in place of any that were recorded."
        ),
    ] = None,
    *,
    recording: RecordingOptions,
) -> None:
    """Run the pipeline on recorded data at full speed, and print its messages as JSON lines."""
    from dataclasses import replace

    from phasord.daemon._loading import load_site
    from phasord.daemon._replay import Replay
    from phasord.daemon._settings.scada import ScadaSettings
    from phasord.grid import InputError
    from phasord.grid._hybrid.scada_rows import read_scada

    site = load_site(config)
    known = [*site.analytics, "alarms"]
    if unknown := [name for name in topic or () if name not in known]:
        raise InputError(f"there is no topic {unknown[0]!r}; the topics are {', '.join(known)}")
    if nominal_volts:
        site = replace(site, settings=site.settings.model_copy(update={"nominal_volts": nominal_volts}))
    rows = None
    if scada:
        if site.grid is None:
            raise InputError("--scada needs a network; give a --config with a [grid] table")
        rows = read_scada(
            scada, recording.table_options().zone or (site.settings.scada or ScadaSettings()).zone
        )
    output = sys.stdout.buffer
    with progress("Replaying") as show:

        def write(_topic: str, message: bytes) -> None:
            output.write(message + b"\n")

        run = Replay(site, frozenset(topic or known), write, history_folder=history, scada=rows)
        for name, reason in run.pipeline.analytics.off.items():
            if name in (topic or ()):
                print(f"warning: there will be no {name} messages: {reason}", file=sys.stderr)
        show(0, None)
        run.run(recording.arrivals(files))
    output.flush()
    if any(running.failures for running in run.pipeline.analytics.running.values()):
        raise typer.Exit(1)
