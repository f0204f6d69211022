from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from phasord.cli._options import option, with_option_groups
from phasord.cli._output import JsonOption, figure, naming_from, print_json, print_table, print_text, progress
from phasord.cli._recording_options import RecordingOptions

if TYPE_CHECKING:
    from phasord.grid.generators._validation import Validation

_HISTORY = "From the history, instead of recordings"
_MOST_DRAWN = 6


@with_option_groups
def validate(
    files: Annotated[
        list[Path] | None, typer.Argument(help="Recordings of a disturbance, of any kind.")
    ] = None,
    *,
    config: Annotated[Path, typer.Option(help="The daemon's configuration.")],
    generator: Annotated[
        list[str] | None, typer.Option(help="Which, such as 3-1. Repeatable. Default: all that are metered.")
    ] = None,
    machines: Annotated[
        Path | None, typer.Option(help="Other machine data than the configuration's.")
    ] = None,
    incident: Annotated[str | None, option(_HISTORY, "The incident's id. Or give --from and --to.")] = None,
    history: Annotated[Path | None, option(_HISTORY, "Its folder. Default: the configuration's.")] = None,
    recording: RecordingOptions,
    plot: Annotated[Path | None, typer.Option(help="Draw measured against predicted into this file.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Check generators' data against a recorded disturbance, and propose H, xq, xd, x'd and T'd0."""
    from phasord.cli._export import HistoryOptions
    from phasord.daemon._loading import load_site
    from phasord.daemon._tools.terminal_records import SiteMachines, incident_span
    from phasord.grid import InputError

    if bool(files) == bool(incident or history or (not files and (recording.start or recording.end))):
        raise InputError("give either recordings, or from the history an --incident or --from and --to")
    site = SiteMachines(load_site(config), machines, generator or ())
    if plot and len(site.names) > _MOST_DRAWN:
        raise InputError(f"a plot has room for {_MOST_DRAWN} generators; choose them with --generator")
    with progress("Playing back") as show:
        show(0, None)
        if files:
            site.read_recordings(recording.arrivals(files))
        else:
            stored = HistoryOptions(history, config).open()
            span = incident_span(stored, incident) if incident else (recording.start, recording.end)
            site.read_history(stored, *span)
        results = {}
        for index, name in enumerate(site.names):
            show(index, len(site.names))
            results[name] = site.validate(index)
    with naming_from(site.network):
        if plot:
            _draw(plot, results, site.network.base_mva)
        if as_json:
            print_json({"generators": [_as_object(*each) for each in results.items()]})
        else:
            _print(results)


def _as_object(name: str, result: "Validation") -> dict[str, Any]:
    return {
        "generator": name,
        "verdict": result.verdict,
        "reason": result.reason,
        "swing_percent": result.swing_percent,
        "misfit": result.given and result.given.misfit,
        "fitted_misfit": result.fitted and result.fitted.misfit,
        "constants": {
            constant.name: {
                "given": constant.given,
                "estimate": constant.estimate and constant.estimate._asdict(),
                "is_wrong": constant.is_wrong,
                "reason": constant.reason,
            }
            for constant in result.constants
        },
    }


def _print(results: "dict[str, Validation]") -> None:
    from phasord.grid.generators._validation import PROPOSED

    for name, result in results.items():
        verb = "is not testable" if result.verdict == "not testable" else result.verdict
        print_text(f"Generator {name} {verb}: {result.reason}.", "bold")
        if not (result.given and result.fitted):
            continue
        print_text(
            f"Its power swung by {result.swing_percent:.1f} % of its rating. The misfit is {result.given.misfit:.2f} "
            f"with the given data and {result.fitted.misfit:.2f} with the best; about 1 or less is sound."
        )
        rows = (
            (
                PROPOSED[constant.name],
                constant.given,
                *(float(f"{value:.3g}") if value else None for value in constant.estimate or (0, 0, 0)),
                "; ".join(
                    filter(
                        None,
                        [constant.estimate and ("wrong" if constant.is_wrong else "agrees"), constant.reason],
                    )
                ),
            )
            for constant in result.constants
        )
        print_table("", ("Constant", "Given", "Estimate", "Low", "High", "Finding"), rows)
    if any(constant.is_wrong for result in results.values() for constant in result.constants):
        print_text("Before you adopt an estimate, try it on another disturbance with --machines.")


def _draw(path: Path, results: "dict[str, Validation]", base_mva: float) -> None:
    import numpy as np

    from phasord.cli._output import named

    with figure(path, 2 + 5 * len(results), 9) as drawing:
        columns = drawing.subplots(4, len(results), sharex="col", squeeze=False).T
        for (power, size, size_error, angle_error), (name, result) in zip(
            columns, results.items(), strict=True
        ):
            record = result.record
            time_s = record.time_s - record.time_s[:1]
            power.set(title=named(f"Generator {name}: {result.verdict}"), ylabel="Power, MW")
            power.plot(time_s, base_mva * record.power_pu.real, color="black", linewidth=1)
            size.plot(time_s, np.abs(record.voltage_pu), color="black", linewidth=1, label="measured")
            for playback, label, colour in (
                (result.given, "given data", "C3"),
                (result.fitted, "best data", "C0"),
            ):
                if playback:
                    style = {"color": colour, "linewidth": 0.8}
                    error = np.log(playback.voltage_pu / record.voltage_pu)
                    size.plot(time_s, np.abs(playback.voltage_pu), label=f"predicted, {label}", **style)
                    size_error.plot(time_s, 100 * error.real, **style)
                    angle_error.plot(time_s, np.degrees(error.imag), **style)
            size.set(ylabel="Voltage, pu")
            size.legend()
            size_error.set(ylabel="Predicted less measured, %")
            angle_error.set(ylabel="Predicted less measured, deg", xlabel="Seconds")
