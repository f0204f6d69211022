from pathlib import Path
from typing import Annotated

import typer

from phasord.cli._options import with_option_groups
from phasord.cli._output import JsonOption, naming_from, print_json, progress
from phasord.cli._recording_options import RecordingOptions


@with_option_groups
def oscillations(
    files: Annotated[list[Path], typer.Argument(help="Recordings of any kind, or folders of them.")],
    config: Annotated[
        Path | None, typer.Option(help="The daemon's configuration. With its network, sources are named.")
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(help="Draw the spectra, the modes' shapes and the energy flows into this file."),
    ] = None,
    as_json: JsonOption = False,
    *,
    recording: RecordingOptions,
) -> None:
    """Find a recording's sustained oscillations and their sources, and the modes of its last 20 minutes."""
    from phasord.cli._oscillations_report import draw, print_study
    from phasord.daemon._loading import load_site
    from phasord.daemon._tools.oscillation_study import study_oscillations

    site = load_site(config)
    with progress("Reading") as show:
        show(0, None)
        study = study_oscillations(site, recording.arrivals(files))
    with naming_from(site.grid.network if site.grid else None):
        if plot:
            draw(plot, study)
        if as_json:
            print_json(study.report)
        else:
            print_study(study)
