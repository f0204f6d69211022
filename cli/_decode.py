import sys
from pathlib import Path
from typing import Annotated

import typer

from phasord.cli._options import with_option_groups
from phasord.cli._output import print_json
from phasord.cli._recording_options import ReadingOptions


@with_option_groups
def decode(
    file: Annotated[
        Path,
        typer.Argument(
            help="A capture, a raw C37.118 file, a table or a COMTRADE record, compressed or not."
        ),
    ],
    csv: Annotated[
        bool, typer.Option("--csv", help="Print the data as a table that `replay` can read.")
    ] = False,
    *,
    reading: ReadingOptions,
) -> None:
    """Print each frame of a recording as a JSON line."""
    from phasord.daemon._recordings.listing import decode_recording, describe_frame
    from phasord.daemon._recordings.table_writer import write_table_recording
    from phasord.daemon._timeline import Timeline
    from phasord.protocol import DataFrame

    decoded = decode_recording(file, reading.table_options())
    if csv:
        write_table_recording(sys.stdout, (frame for _, frame in decoded if isinstance(frame, DataFrame)))
        return
    timeline = Timeline()
    for recorded, frame in decoded:
        print_json(describe_frame(recorded, frame, timeline))
