"""The tables and the plot of `phasord oscillations`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from phasord.cli._output import figure, named, print_table, print_text
from phasord.daemon._analytics.modes.forced import source_in_words, subject_in_words
from phasord.daemon._analytics.modes.natural import place_in_words
from phasord.daemon._tools.oscillation_study import OscillationStudy
from phasord.grid._wording import listed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DENSITY_UNITS = {"frequency": "Hz/√Hz", "voltage": "pu/√Hz", "power": "MW/√Hz"}
_COLUMNS, _LABELLED_PLACES = 3, 4
_LEAST_SWING = 0.15


def print_study(study: OscillationStudy) -> None:
    report = study.report
    if report["status"] == "waiting" or not report["modes"]:
        too_short = report["window_s"] < 300
        reason = (
            "that needs five minutes without gaps or switchings"
            if too_short
            else "the PMUs show none clearly"
        )
        print_text(f"No mode was estimated from ambient data: {reason}.")
    else:
        columns = "Mode", "Frequency, Hz", "Damping, %", "95 % interval", "Swings most at", "Against"
        title = f"Modes in {report['window_s'] / 60:.0f} minutes of ambient data, up to {_short(report['time'])} UTC"
        print_table(title, columns, map(_mode_row, report["modes"]))
    if not (forced := report["forced"]):
        print_text("No sustained oscillation was found.")
        return
    amplitudes = "amplitude_mw", "amplitude_mvar", "amplitude_pu", "amplitude_hz"
    rows = (
        (
            each["frequency_hz"],
            _short(each["since"]),
            _short(each["until"]),
            *(each[key] for key in amplitudes),
            "large" if each["is_large"] else "small",
        )
        for each in forced
    )
    columns_of_forced = (
        "Frequency, Hz",
        "Since",
        "Last reported",
        "MW",
        "Mvar",
        "Voltage, pu",
        "Swing, Hz",
        "Size",
    )
    print_table("Sustained oscillations", columns_of_forced, rows)
    for each in forced:
        print_text(f"{each['frequency_hz']:g} Hz: {source_in_words(each)}.")


def draw(path: Path, study: OscillationStudy) -> None:
    report = study.report
    modes = sorted(report["modes"], key=lambda mode: mode["damping_percent"]["value"])[:_COLUMNS]
    forced = [each for each in report["forced"] if each["energy_flows"]][:_COLUMNS]
    rows = 1 + bool(modes) + bool(forced)
    with figure(path, 14, 3.8 * rows) as drawing:
        bands = drawing.subfigures(rows, squeeze=False)[:, 0]
        for column, name in enumerate(study.spectra):
            _draw_spectrum(bands[0].add_subplot(1, _COLUMNS, column + 1), name, study)
        for column, mode in enumerate(modes):
            _draw_shape(bands[1].add_subplot(1, len(modes), column + 1, projection="polar"), mode)
        for column, each in enumerate(forced):
            _draw_flows(bands[-1].add_subplot(1, len(forced), column + 1), each)


def _short(time: str) -> str:
    return time[:19].replace("T", " ")


def _mode_row(mode: dict[str, Any]) -> tuple[object, ...]:
    damping = mode["damping_percent"]
    swinging = [place for place in mode["shape"] if place["amplitude"] > _LEAST_SWING]
    sides = (
        [place_in_words(place) for place in swinging if (abs(place["angle_deg"]) > 90) == is_against]
        for is_against in (False, True)
    )
    return (
        mode["subject"].removeprefix("mode:"),
        mode["frequency_hz"],
        f"{damping['value']:.1f}",
        f"{damping['low']:.1f} to {damping['high']:.1f}",
        *(listed(side, 2) or None for side in sides),
    )


def _draw_spectrum(axes: "Axes", name: str, study: OscillationStudy) -> None:
    """The fast samples take over where the slow ones end."""
    axes.set(title=f"Spectrum of {name}", xlabel="Hz", ylabel=_DENSITY_UNITS[name])
    reached_hz = 0.0
    for frequencies_hz, density in study.spectra[name]:
        if (is_new := (frequencies_hz > reached_hz) & (density > 0)).any():
            axes.loglog(frequencies_hz[is_new], density[is_new], color="C0", linewidth=0.8)
            reached_hz = frequencies_hz[-1]
    if not reached_hz:
        axes.text(0.5, 0.5, "not measured, or constant", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    axes.locator_params(subs=(1, 3))  # a spectrum may span less than a decade
    for key, colour, label in (("modes", "C2", "mode"), ("forced", "C3", "sustained")):
        for index, each in enumerate(study.report[key]):
            axes.axvline(each["frequency_hz"], color=colour, linestyle=":", label=None if index else label)
    if study.report["modes"] or study.report["forced"]:
        axes.legend(loc="lower left")


def _draw_shape(axes: "Axes", mode: dict[str, Any]) -> None:
    for index, place in enumerate(mode["shape"]):
        is_labelled = index < _LABELLED_PLACES or abs(place["angle_deg"]) > 90 > max(
            abs(each["angle_deg"]) for each in mode["shape"][:index]
        )
        axes.plot(
            [np.radians(place["angle_deg"])] * 2,
            [0, place["amplitude"]],
            marker="o",
            markevery=[1],
            color=None if is_labelled else "0.7",
            label=named(place_in_words(place)) if is_labelled else None,
        )
    axes.set(
        title=f"{mode['frequency_hz']:.2f} Hz, {mode['damping_percent']['value']:.1f} % damping",
        yticklabels=[],
    )
    axes.legend(loc="upper left", bbox_to_anchor=(1.05, 1), fontsize="small")


def _draw_flows(axes: "Axes", forced: dict[str, Any]) -> None:
    flows = forced["energy_flows"]
    axes.barh(
        range(len(flows)),
        [each["flow"] for each in flows],
        xerr=[2 * each["sigma"] for each in flows],
        color=["C3" if each["subject"] == forced["source"] else "C0" for each in flows],
        tick_label=[named(subject_in_words(each["subject"])) for each in flows],
    )
    axes.invert_yaxis()
    axes.set(title=f"Energy flow at {forced['frequency_hz']:g} Hz", xlabel="MW·rad/s; above 0, exported")
