"""A recording put through the same screen, window and estimator as a live stream."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from phasord.grid._input.errors import InputError
from phasord.grid.lines._assessment import Assessment, Inquiry, assess
from phasord.grid.lines._baselines import METHODS, Baseline, Method, corrects, run_baseline
from phasord.grid.lines._correction_factors import CorrectionOptions, NotApplicable, filter_frames
from phasord.grid.lines._estimate import LineEstimate, estimate_window
from phasord.grid.lines._heat_balance import conductor_temperature
from phasord.grid.lines._line import TYPICAL_SURGE_OHM, Line, Recording, Samples, average_seconds
from phasord.grid.lines._temperature import ThermalDesign
from phasord.grid.lines._three_phase import estimate_phases
from phasord.grid.lines._weather import Weather
from phasord.grid.lines._windows import CAUSES, FrameLimits, LineChannels, LineWindow, Windows
from phasord.kernels._jit import Bools, Complexes, Floats

WHOLE_RECORDING = FrameLimits(window_s=np.inf)
_FEW_FRAMES = 100


class Screened(NamedTuple):
    window: LineWindow
    used: Bools
    """Per frame."""
    refused: dict[str, int]


def screen_recording(line: Line, recording: Recording, screen: FrameLimits = WHOLE_RECORDING) -> Screened:
    time_s = np.ascontiguousarray(recording.time_s, np.float64)
    count = len(time_s)
    phases, hz = recording.phases, recording.frequency_hz
    if recording.phasors.shape != (count, 4) or (phases is not None and phases.shape != (count, 4, 3)):
        raise InputError("a recording needs four channels for each of its times")
    if hz is not None and hz.shape != (count,):
        raise InputError("a recording needs one frequency for each of its times, or none at all")
    if not count or not (np.diff(time_s) > 0).all():
        raise InputError("a recording needs at least one frame, and times that rise")
    bases = np.array([line.nominal_volts] * 2 + [1.0] * 2)
    has_phases = np.full(4, phases is not None and np.isfinite(phases).any(axis=(0, 2)))
    wiring = LineChannels(np.arange(4)[None], np.zeros((1, 4), np.int64), has_phases[None], np.ones(1))
    windows = Windows([line], wiring, screen)
    verdicts = windows.add(
        time_s,
        np.ascontiguousarray(recording.phasors / bases, np.complex128),
        np.ascontiguousarray(
            np.empty((0, 4, 3)) if phases is None else phases / bases[:, None], np.complex128
        ),
        np.full((count, 1), np.nan) if hz is None else np.array(hz, np.float64).reshape(count, 1),
        np.zeros((count, 1)),
    )
    refused = dict(zip(CAUSES, windows.refused_frames().tolist(), strict=True))
    return Screened(windows.copy(0, time_s[-1]), verdicts[:, 0] == 0, refused)


def estimate_line(line: Line, recording: Recording, *, steady_errors: bool = False) -> LineEstimate:
    """Estimate a line's parameters from a whole recording, by the joint estimator.

    With `steady_errors`, the instruments' errors are taken to depend neither on time nor on current.
    That suits simulations; on real instruments it makes the intervals too narrow.
    """
    return estimate_window(line, screen_recording(line, recording).window, steady_errors)


def estimate_baseline(
    method: Method, line: Line, recording: Recording, options: CorrectionOptions | None = None
) -> Baseline:
    """Estimate a line's parameters by a published method, which is one of `METHODS`."""
    if method not in METHODS:
        raise InputError(f"there is no method {method!r}; the methods are {', '.join(METHODS)}")
    plan = Plan(methods=[method], correction=options or CorrectionOptions())
    return _baselines(line, recording, _samples(line, recording, screen_recording(line, recording)), plan)[
        method
    ]


def guess_design(kv: float, recording: Recording) -> Line:
    """Loose design values for a line that comes without any, from sizes that no reversal can change."""
    phasors = recording.phasors[np.isfinite(recording.phasors).all(axis=1)]
    current_a = np.abs(phasors[:, 2:]).mean(axis=1)
    loaded = current_a > 0
    drop_volts = np.abs(phasors[loaded, 0] - phasors[loaded, 1])
    if not drop_volts.any():
        raise InputError("no frame shows a current with a voltage drop, so the design values must be given")
    x_ohm = float(drop_volts.sum() / current_a[loaded].sum())
    b_us = 1e6 * x_ohm / TYPICAL_SURGE_OHM**2
    return Line(kv, x_ohm / 8, x_ohm, b_us, design_sigmas=(1.0, 0.3, 1.0))


@dataclass(frozen=True)
class Plan:
    methods: Sequence[Method] = METHODS
    correction: CorrectionOptions = field(default_factory=CorrectionOptions)
    screen: FrameLimits = WHOLE_RECORDING
    thermal: ThermalDesign = field(default_factory=ThermalDesign)
    weather: Weather = field(default_factory=Weather)
    progress: Callable[[int, int], None] = lambda done, total: None


class LineStudy(NamedTuple):
    assessment: Assessment
    samples: Samples
    """One-second means of the frames that were used."""
    refused: dict[str, int]
    mean_temperature_c: float | None
    """From the weather, over the whole recording."""

    def joint_factors(self) -> Complexes | None:
        """Per channel, up to a factor common to all four."""
        estimate = self.assessment.estimate
        if not (estimate.voltage_factor and estimate.current_factor):
            return None
        dv, di = (
            factor.magnitude.value * np.exp(1j * np.radians(factor.angle_deg.value))
            for factor in (estimate.voltage_factor, estimate.current_factor)
        )
        k = estimate.common_factor
        return np.asarray(np.sqrt([k / dv, k * dv, 1 / (k * di), di / k]))


def study_line(line: Line, recording: Recording, plan: Plan) -> LineStudy:
    """Every method on one recording, side by side."""
    screened = screen_recording(line, recording, plan.screen)
    inquiry = Inquiry(line, screened.window, float(recording.time_s[-1]), (), plan.thermal, plan.weather)
    assessment, samples = assess(inquiry), _samples(line, recording, screened)
    if assessment.three_phase and recording.phases is not None and len(recording.time_s) < _FEW_FRAMES:
        assessment = replace(assessment, three_phase=estimate_phases(line, recording.phases))
    if assessment.estimate.status == "wiring error":
        return LineStudy(assessment, samples, screened.refused, None)
    assessment = replace(assessment, baselines=_baselines(line, recording, samples, plan))
    temperature_c = _temperatures_c(samples, plan)
    return LineStudy(
        assessment, samples, screened.refused, None if temperature_c is None else float(temperature_c.mean())
    )


def _samples(line: Line, recording: Recording, screened: Screened) -> Samples:
    return average_seconds(recording.time_s, line.without_end_shunts(recording.phasors), screened.used)


def _baselines(line: Line, recording: Recording, samples: Samples, plan: Plan) -> dict[Method, Baseline]:
    results = {}
    for method in plan.methods:
        if not corrects(method):
            results[method] = run_baseline(method, samples, plan.correction)
            continue
        try:
            own = filter_frames(line, recording, plan.correction)
        except NotApplicable as refusal:
            results[method] = Baseline(None, str(refusal))
        else:
            results[method] = run_baseline(
                method, own, plan.correction, _temperatures_c(own, plan), plan.progress
            )
    return results


def _temperatures_c(samples: Samples, plan: Plan) -> Floats | None:
    time_s, span = samples.time_s, plan.thermal.span
    if (
        not (span and len(time_s))
        or max(map(plan.weather.age_s, time_s[[0, -1]])) > plan.thermal.weather_stale_s
    ):
        return None
    return np.asarray(
        conductor_temperature(span, plan.weather, time_s, np.abs(samples.phasors[:, 2:]).mean(axis=1))[0]
    )
