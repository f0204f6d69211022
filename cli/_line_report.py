"""What `phasord line` shows."""

from pathlib import Path
from typing import Any

import numpy as np

from phasord.cli._output import figure, print_table, print_text
from phasord.grid.lines import Interval
from phasord.grid.lines._formulas import per_sample
from phasord.grid.lines._line import CHANNELS
from phasord.grid.lines._recorded import RecordedLine
from phasord.grid.lines._study import LineStudy
from phasord.grid.lines._temperature import Temperature
from phasord.grid.lines._three_phase import PhaseEstimate, PhaseMethod

_HEADINGS = ("R (ohm)", "X (ohm)", "G (uS)", "B (uS)")


def as_object(subject: RecordedLine, study: LineStudy) -> dict[str, Any]:
    """The fields of a `lines` message, and a few that only a whole recording has."""
    fields = study.assessment.as_json()
    for method, result in study.assessment.baselines.items():
        if result.factors is not None:
            fields["baselines"][method] |= {
                "factors": {
                    "magnitude": np.abs(result.factors),
                    "angle_deg": np.angle(result.factors, deg=True),
                },
                "r_at_25_c_ohm": result.r_at_25_c_ohm,
            }
    return {
        "branch": subject.name,
        **fields,
        **({} if subject.has_design else {"design": None}),
        "refused_frames": study.refused,
        "mean_temperature_c": study.mean_temperature_c,
    }


def print_study(subject: RecordedLine, study: LineStudy) -> None:
    found, line = study.assessment, subject.line
    estimate = found.estimate
    refused = ", ".join(f"{count:,} {cause}" for cause, count in study.refused.items() if count)
    print_text(f"{subject.name}: {estimate.status}", "bold")
    for sentence in filter(None, (estimate.reason, estimate.equipment)):
        print_text(f"{sentence[0].upper()}{sentence[1:]}.")
    print_text(f"{found.frames:,} frames over {found.window_s / 60:.1f} min; refused: {refused or 'none'}.")
    print_text("")
    joint = estimate.r_ohm, estimate.x_ohm, estimate.g_us, estimate.b_us
    rows: list[tuple[object, ...]] = [
        (label, *(interval and interval[bound] for interval in joint), "")
        for bound, label in enumerate(("joint", "  95 % low", "  95 % high"))
    ]
    if subject.has_design:
        rows.append(("design", line.r_ohm, line.x_ohm, None, line.b_us, ""))
    for method, result in found.baselines.items():
        at_25 = "" if result.r_at_25_c_ohm is None else f"R at 25 C: {result.r_at_25_c_ohm:.5g} ohm"
        rows.append((method, *(result.pi or (None,) * 4), result.reason or at_25))
    print_table("Equivalent pi of the whole line", ("Method", *_HEADINGS, ""), rows)
    _print_factors(study)
    if found.three_phase:
        _print_phases(found.three_phase)
    _print_temperature(found.temperature, study.mean_temperature_c)


def _span(interval: Interval | None, form: str = ".5g") -> str | None:
    return interval and f"{interval.value:{form}} ({interval.low:{form}} to {interval.high:{form}})"


def _print_factors(study: LineStudy) -> None:
    estimate = study.assessment.estimate
    rows: list[tuple[object, ...]] = [
        (
            "joint",
            f"receiving over sending {kind}",
            _span(factor.magnitude, ".4f"),
            _span(factor.angle_deg, ".3f"),
        )
        for kind, factor in (("voltage", estimate.voltage_factor), ("current", estimate.current_factor))
        if factor
    ]
    for method, result in study.assessment.baselines.items():
        for channel, value in zip(CHANNELS, () if result.factors is None else result.factors, strict=False):
            rows.append((method, channel, f"{abs(value):.4f}", f"{np.angle(value, deg=True):.3f}"))
    if rows:
        print_table("Correction factors", ("Method", "Of", "Magnitude", "Angle (deg)"), rows)


def _print_phases(results: dict[PhaseMethod, PhaseEstimate]) -> None:
    for method, result in results.items():
        if result.r_ohm and result.x_ohm and result.b_us:
            rows = [
                (key, *(_span(of[key]) for of in (result.r_ohm, result.x_ohm, result.b_us)))
                for key in result.r_ohm
            ]
            print_table(f"Three phases, {method}", ("Entry", "R (ohm)", "X (ohm)", "B (uS)"), rows)
        elif method != "hybrid":
            print_text(f"Three phases, {method}: {result.status}; {result.reason}.")


def _print_temperature(found: Temperature, mean_c: float | None) -> None:
    rows = [
        ("Temperature from R (C)", _span(found.temperature_from_r_c, ".1f")),
        ("Temperature from the weather (C)", _span(found.temperature_from_weather_c, ".1f")),
        ("  its mean over the recording (C)", None if mean_c is None else f"{mean_c:.1f}"),
        ("Ampacity (A)", _span(found.ampacity_a, ".0f")),
    ]
    if rows := [row for row in rows if row[1]]:
        print_text("")
        print_table("At the end of the recording", ("", "Value (95 % interval)"), rows)
    if found.weather == "stale":
        print_text(
            f"The weather is stale: the nearest observation is {(found.weather_age_s or 0) / 3600:.1f} h away."
        )
    if found.temperature_reason:
        print_text(f"Temperature: {found.temperature_reason}.")


def draw(path: Path, subject: RecordedLine, study: LineStudy) -> None:
    time_s, phasors = study.samples
    minutes = (time_s - subject.recording.time_s[0]) / 60
    estimate = study.assessment.estimate
    curves: dict[str, Any] = {
        **{str(method): result.factors for method, result in study.assessment.baselines.items()},
        "direct": np.ones(4),
        "joint": study.joint_factors(),
    }
    with figure(path, 11, 9) as drawing, np.errstate(all="ignore"):
        drawing.suptitle(f"{subject.name}: {estimate.status}")
        voltage, current, *panels = drawing.subplots(3, 2, sharex=True).ravel()
        for end, (label, colour) in enumerate((("sending", "black"), ("receiving", "tab:purple"))):
            voltage.plot(
                minutes, np.abs(phasors[:, end]) * 3**0.5 / 1e3, label=label, color=colour, linewidth=0.8
            )
            current.plot(minutes, np.abs(phasors[:, 2 + end]), color=colour, linewidth=0.8)
        voltage.set_ylabel("V, line to line (kV)")
        current.set_ylabel("I (A)")
        voltage.legend()
        for label, factors in curves.items():
            if factors is not None:
                z, y = per_sample(phasors * factors)
                for panel, values in zip(panels, (z.real, z.imag, y.real * 1e6, y.imag * 1e6), strict=True):
                    panel.plot(minutes, values, label=label, linewidth=0.8, alpha=0.8)
        intervals = estimate.r_ohm, estimate.x_ohm, estimate.g_us, estimate.b_us
        for panel, heading, interval in zip(panels, _HEADINGS, intervals, strict=True):
            panel.set_ylabel(heading)
            if interval:
                panel.axhspan(interval.low, interval.high, color="grey", alpha=0.25, label="joint, 95 %")
        for panel in panels[2:]:
            panel.set_xlabel("Minutes")
        drawing.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
