from collections import Counter
from pathlib import Path
from typing import Annotated, Any

import typer

from phasord.cli._options import with_option_groups
from phasord.cli._output import JsonOption, naming_from, print_json, print_table, print_text, progress
from phasord.cli._recording_options import RecordingOptions

_MOST_SHOWN = 10


@with_option_groups
def calibrate(
    files: Annotated[
        list[Path] | None, typer.Argument(help="Recordings. Default: the record that the daemon has saved.")
    ] = None,
    *,
    config: Annotated[Path, typer.Option(help="The daemon's configuration.")],
    write_corrected: Annotated[
        Path | None,
        typer.Option(
            help="Write a corrected channel map and network, and the list of changes, in this folder."
        ),
    ] = None,
    recording: RecordingOptions,
    as_json: JsonOption = False,
) -> None:
    """Find every instrument transformer's error and every metered branch's R, X and B together."""
    from phasord.daemon._loading import load_site
    from phasord.daemon._tools.site_calibration import calibrate_site
    from phasord.grid import InputError
    from phasord.grid._calibration.corrected_files import CorrectedFiles, write_corrected_files

    site = load_site(config)
    if not (site.grid and site.settings.grid):
        raise InputError(f"{config} has no [grid] table, which names the network and the channel map")
    grid, source = site.grid, site.settings.grid.network
    targets = write_corrected and CorrectedFiles.within(write_corrected, source)
    with progress("Calibrating") as show:
        show(0, None)
        message, followed = calibrate_site(site, recording.arrivals(files) if files else None)
    if as_json:
        print_json(message)
    else:
        with naming_from(grid.network):
            _print(message)
    if targets:
        changes = write_corrected_files(targets, message, source, grid.network, grid.channels, followed)
        if not as_json:
            left = sum(change.outcome != "changed" for change in changes)
            written = " and ".join(str(path) for path in targets[:2] if path.exists())
            print_text(
                f"Wrote {written}: {len(changes) - left} values changed, {left} left; see {targets.changes}."
            )


def _print(message: dict[str, Any]) -> None:
    hours = f"{message['window_s'] / 3600:.1f} hours of data"
    if message["status"] != "ok":
        print_text(f"There is no calibration from {hours}: {message['reason']}.", "bold")
        return
    fitted = [channel for channel in message["channels"] if channel["status"] == "fitted"]
    branches = Counter(branch["status"] for branch in message["branches"])
    print_text(
        f"Calibrated {len(fitted):,} of {len(message['channels']):,} channels and {branches['fitted']:,} of "
        f"{branches.total():,} metered branches, from {hours}.",
        "bold",
    )
    print_text(
        "The misfit is {misfit:.2f}; about 1 or less is sound. All gains share an error of {sigma_percent:.2f} % and "
        "{sigma_deg:.2f} deg, one sigma, that no data can reveal.".format(**message, **message["common"])
    )
    fitted.sort(key=lambda channel: -abs(abs(channel["gain"]["value"]) - 1))
    rows = (
        (
            _label(channel),
            *channel["gain"].values(),
            *(round(value, 3) for value in channel["shift_deg"].values()),
        )
        for channel in fitted[:_MOST_SHOWN]
    )
    print_table(
        "The gains furthest from 1", ("Channel", "Gain", "Low", "High", "Shift deg", "Low", "High"), rows
    )
    if left_out := [_label(channel) for channel in message["channels"] if channel["status"] == "left_out"]:
        print_text(f"Left out, as they seem wrongly wired or mapped: {', '.join(left_out)}.")
    for visit in message["visits"]:
        print_text(f"{visit['message']}.")


def _label(channel: dict[str, Any]) -> str:
    return f"{channel['pmu']}/{channel['channel']}"
