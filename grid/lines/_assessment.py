"""Everything that one window says about one line, and its form as JSON."""

from dataclasses import dataclass, field, is_dataclass, replace
from typing import Any

import numpy as np

from phasord.grid._core.uncertainty import Gains, Interval
from phasord.grid.lines._baselines import Baseline, Method, run_baseline
from phasord.grid.lines._correction_factors import CorrectionOptions
from phasord.grid.lines._estimate import LineEstimate, estimate_window, logarithmic_factor
from phasord.grid.lines._formulas import Pi
from phasord.grid.lines._line import Line, Samples
from phasord.grid.lines._temperature import Temperature, ThermalDesign, assess_temperature
from phasord.grid.lines._three_phase import PhaseEstimate, PhaseMethod, estimate_phase_products
from phasord.grid.lines._weather import Weather
from phasord.grid.lines._windows import LineWindow

_UNPUBLISHED = ("common_factor", "changed_at_s", "wiring")
_ON_BLOCKS = CorrectionOptions(most_subwindows=8)


@dataclass(frozen=True, eq=False)
class Inquiry:
    line: Line
    window: LineWindow
    time_s: float
    baselines: tuple[Method, ...] = ()
    """They are run on the window's block means."""
    thermal: ThermalDesign = field(default_factory=ThermalDesign)
    weather: Weather = field(default_factory=Weather)
    gains: Gains | None = None
    """Of the four channels, where the whole network has been calibrated."""


@dataclass(frozen=True, eq=False)
class Assessment:
    line: Line
    estimate: LineEstimate
    temperature: Temperature
    three_phase: dict[PhaseMethod, PhaseEstimate] | None
    baselines: dict[Method, Baseline]
    window_s: float
    frames: int

    def as_json(self) -> dict[str, Any]:
        line = self.line
        return {
            **{
                name: _plain(value) for name, value in vars(self.estimate).items() if name not in _UNPUBLISHED
            },
            "design": {"r_ohm": line.r_ohm, "x_ohm": line.x_ohm, "b_us": line.b_us},
            "window_s": self.window_s,
            "frames": self.frames,
            **_plain(self.temperature),
            "three_phase": _plain(self.three_phase),
            "baselines": {method: _baseline_fields(result) for method, result in self.baselines.items()},
        }


def assess(inquiry: Inquiry) -> Assessment:
    line, window = inquiry.line, inquiry.window
    blocks = window.blocks
    if inquiry.gains and inquiry.gains.is_fitted.all():
        estimate = _estimate_calibrated(line, window, inquiry.gains)
    else:
        estimate = estimate_window(line, window)
    # Unbalance that the positive sequence cannot bear is just what the three-phase estimators need.
    is_sound = estimate.status not in ("wiring error", "switched out")
    products = window.phase_products if is_sound else None
    samples = Samples(blocks.time_s, line.without_end_shunts(blocks.phasors, blocks.frequency_pu))
    return Assessment(
        line,
        estimate,
        assess_temperature(inquiry.thermal, estimate, blocks, inquiry.weather, inquiry.time_s),
        products and estimate_phase_products(line, products),
        {method: run_baseline(method, samples, _ON_BLOCKS) for method in inquiry.baselines if is_sound},
        round(float(blocks.end_s[-1] - blocks.start_s[0]), 3) if len(blocks.frames) else 0.0,
        int(blocks.frames.sum()),
    )


def _estimate_calibrated(line: Line, window: LineWindow, gains: Gains) -> LineEstimate:
    """From corrected readings. The factors are the calibration's, which has seen far more than this window."""
    factors = np.exp(gains.log_gain - 1j * gains.log_gain[0].imag)  # the sending voltage stays real
    blocks = window.blocks._replace(phasors=window.blocks.phasors * factors)
    line = replace(line, classes=tuple(gains.remaining_class.tolist()))
    estimate = estimate_window(line, window._replace(blocks=blocks))
    if not (estimate.voltage_factor and estimate.current_factor):
        return estimate
    ratios = gains.log_gain[1::2] - gains.log_gain[::2]
    sigmas = np.hypot(gains.own_sigma[1::2], gains.own_sigma[::2])
    voltage, current = map(logarithmic_factor, ratios, *sigmas.T)
    return replace(estimate, voltage_factor=voltage, current_factor=current)


def _baseline_fields(result: Baseline) -> dict[str, Any]:
    fields = result.pi._asdict() if result.pi else dict.fromkeys(Pi._fields)
    return {**fields, "reason": result.reason}


def _plain(value: Any) -> Any:
    if isinstance(value, Interval):
        return value._asdict()
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    return _plain(vars(value)) if is_dataclass(value) else value
