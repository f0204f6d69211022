from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from phasord.cli._line_options import FileOptions, HeatOptions, MethodOptions
from phasord.cli._options import option, with_option_groups
from phasord.cli._output import JsonOption, naming_from, print_json, progress

_SITE = "Recordings of a site"


@with_option_groups
def line(
    *,
    files: Annotated[
        list[Path], typer.Argument(help="One 25-column phasor file or, with --config, recordings or folders.")
    ],
    config: Annotated[Path | None, option(_SITE, "The daemon's configuration.")] = None,
    branch: Annotated[str | None, option(_SITE, "Which line, such as 7-8-2.")] = None,
    phasor_file: FileOptions,
    dry: Annotated[bool, typer.Option("--dry", help="There was no rain, so no corona; narrows R.")] = False,
    methods: MethodOptions,
    heat: HeatOptions,
    plot: Annotated[Path | None, typer.Option(help="Draw V, I, R, X, G and B into this file.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Estimate one line's parameters and temperature from a recording, by every method side by side."""
    from phasord.cli._line_report import as_object, draw, print_study
    from phasord.grid import InputError
    from phasord.grid.lines._study import study_line

    # The options are checked before the recording is read, which takes a while.
    with progress("Reading") as show:
        show(0, None)
        if config:
            from phasord.daemon._tools.line_recording import SiteLine

            phasor_file.refuse_beside_config()
            site_line = SiteLine(config, branch)
            plan = heat.apply(site_line.configure(methods.plan()), phasor_file.utc_offset_h)
            subject = site_line.read(files)
        else:
            plan = heat.apply(methods.plan(), phasor_file.utc_offset_h)
            if phasor_file.kv is None or branch or len(files) > 1:
                raise InputError(
                    "give one 25-column phasor file with --kv, or else recordings with --config and --branch"
                )
            subject = phasor_file.read(files[0], phasor_file.kv)
    if dry:
        subject = subject._replace(line=replace(subject.line, dry=True))
    with progress("Fitting correction factors") as show:
        study = study_line(subject.line, subject.recording, replace(plan, progress=show))
    if plot:
        draw(plot, subject, study)
    if as_json:
        print_json(as_object(subject, study))
    if fault := study.assessment.estimate.wiring:
        # A phasor file has no channel map in which to set a gain.
        hint = "; see --receiving-current" if not config and fault.is_one_current_reversed else ""
        raise InputError(f"{subject.name}: {fault.describe(with_advice=bool(config))}{hint}")
    if not as_json:
        with naming_from(site_line.network if config else None):
            print_study(subject, study)
