"""Oscillation modes on a sliding window of frequency and voltage. See docs/methods/events.md."""

import math
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, ClassVar, Final, Self

import numpy as np
from pydantic import Field, model_validator

from phasord.daemon._alarms.alarm import Selector
from phasord.daemon._alarms.engine import Finding
from phasord.daemon._alarms.rules import AlarmKind
from phasord.daemon._analytic import Context, Report, Sample
from phasord.daemon._analytics.events.screening import make_screen, read_frames, warm_up_screen
from phasord.daemon._concentrator.layout import Layout, Pmu
from phasord.daemon._jobs import job
from phasord.daemon._messages import four_digits
from phasord.daemon._metrics import Labels, Metric, Series
from phasord.daemon._signals import SignalTable
from phasord.daemon._table import AnalyticSettings
from phasord.daemon._windowed import Schedule, WindowedAnalytic
from phasord.grid._arithmetic import wrapped_deg
from phasord.grid._core.learnt import Learnt
from phasord.grid.events import Mode, ModeFit
from phasord.grid.events._oscillations import Window, window_modes
from phasord.grid.events._window import SignalWindow
from phasord.grid.oscillations._sustained import is_same_frequency

OSCILLATION = AlarmKind(
    "oscillation",
    "A mode that is large enough to matter has too little damping, in per cent. The subject is `system`; "
    "the message says where it is strongest.",
    hold_off_s=4.0,
    clear_after_s=6.0,
    low=3.0,
    deadband=1.0,
    is_of_the_grid=True,
)

MODES = Metric("phasord_oscillation_modes", "gauge", "Modes found in the latest window that could be fitted.")
FREQUENCY = Metric(
    "phasord_oscillation_frequency_hertz", "gauge", "A mode's frequency; rank 1 is the largest.", ("rank",)
)
DAMPING = Metric("phasord_oscillation_damping_ratio", "gauge", "A mode's damping ratio.", ("rank",))
SWING = Metric(
    "phasord_oscillation_amplitude_hertz", "gauge", "A mode's greatest amplitude in frequency.", ("rank",)
)
VOLTAGE_SWING = Metric(
    "phasord_oscillation_voltage_amplitude_ratio",
    "gauge",
    "A mode's greatest amplitude in voltage.",
    ("rank",),
)
_RANKS = Labels(rank=range(1, 6))
_MOST_PLACES = 10
_STEADY_PERCENT = 1.0
"""While a forced oscillation settles, its fitted damping strays this far from zero."""
_MODES = SignalTable(
    "oscillations",
    "oscillations",
    [f"mode:{rank}" for rank in range(1, 6)],
    (
        "frequency_hz",
        "frequency_sigma_hz",
        "damping_percent",
        "damping_sigma_percent",
        "voltage_amplitude_pu",
    ),
)


class OscillationsSettings(AnalyticSettings):
    window_s: float = Field(20, ge=6, le=120, description="The longest stretch that is fitted")
    every_s: float = Field(2, ge=0.5, description="The time between fits")
    lowest_hz: float = Field(0.1, gt=0, description="The lowest frequency of a mode")
    highest_hz: float = Field(6, gt=0, le=50, description="The highest; at most 0.4 of the rate is seen")
    max_pmus: int = Field(32, ge=2, le=256, description="The most PMUs whose signals are fitted together")
    alarm_amplitude_hz: float = Field(0.005, gt=0, description="The least swing in frequency for an alarm")
    alarm_amplitude_pu: float = Field(0.003, gt=0, description="Or the least swing in voltage")

    @model_validator(mode="after")
    def _band_is_not_empty(self) -> Self:
        if self.lowest_hz >= self.highest_hz:
            raise ValueError("lowest_hz must be under highest_hz")
        return self


@job("fit_oscillations")
def fit_oscillations(window: Window) -> ModeFit:
    return window_modes(window)


class OscillationsAnalytic(WindowedAnalytic):
    topic = "oscillations"
    settings_table = OscillationsSettings
    message_fields: ClassVar[Mapping[str, str]] = {
        "status": "`ok`, or `waiting` while too little data has come since the start, a gap or a switching",
        "window_s": "The length of the stretch that was fitted, which ends at `time`",
        "modes": "Those that stand out of the noise, the largest first",
        "modes.frequency_hz": "With its standard deviation in `frequency_sigma_hz`",
        "modes.damping_percent": "Negative if it grows; its standard deviation is `damping_sigma_percent`",
        "modes.amplitude": "The greatest at any PMU at `time`, from the mean to the peak",
        "modes.amplitude_unit": "`Hz`, or `pu` for a mode that shows in voltage alone",
        "modes.peak_amplitude": "The same, when it was greatest in the stretch",
        "modes.voltage_amplitude_pu": "The greatest in voltage, per unit of its mean; null if not seen there",
        "modes.where": "The ten PMUs that swing most: `source`, `pmu` (IDCODE), `station`, `amplitude`, and "
        "`angle_deg` against the first",
    }

    def __init__(self, context: Context, settings: OscillationsSettings) -> None:
        self._context = context
        self._settings = settings
        self._watch = context.alarms.watch(OSCILLATION, self.topic)
        self._layout = Layout([])
        self._window = SignalWindow(0, settings.max_pmus, 1.0, settings.window_s)
        self._learnt: Learnt = {}
        """What the window of the next layout starts with."""
        self.schedule = Schedule(settings.every_s, "on the clock")
        self._fitted_ns = 0
        self._modes: list[dict[str, Any]] | None = None

    def report(self) -> Report:
        settings = self._settings
        return Report(
            f"modes from {settings.lowest_hz:g} to {settings.highest_hz:g} Hz in the last "
            f"{settings.window_s:g} s, at up to {settings.max_pmus} PMUs"
        )

    def warm_up(self) -> None:
        warm_up_screen()
        SignalWindow(3, 2, 1.0, 1.0).add(0, np.zeros(3), np.zeros(3))

    def add(self, sample: Sample) -> None:
        if sample.frames.layout is not self._layout or sample.period_s != self._window.period_s:
            self._adopt(sample.frames.layout, sample.period_s)
        read_frames(self._screen, sample.frames)
        self._window.add(sample.time_ns, self._screen.deviation_hz, self._screen.mean_volts)

    def hand_over(self) -> Learnt:
        return self._learnt or self._window.hand_over(self._layout.pmu_keys)

    def take_back(self, learnt: Learnt) -> None:
        """Which PMUs there are is known only at the first set."""
        self._learnt = learnt

    def collect(self) -> Iterable[Series]:
        if (modes := self._modes) is None:
            return
        yield MODES.one(len(modes))
        yield FREQUENCY.many(_RANKS, [mode["frequency_hz"] for mode in modes])
        yield DAMPING.many(_RANKS, [mode["damping_percent"] / 100 for mode in modes])
        yield SWING.many(_RANKS, [_amplitude_hz(mode) for mode in modes])
        yield VOLTAGE_SWING.many(_RANKS, [mode["voltage_amplitude_pu"] for mode in modes])

    def _adopt(self, layout: Layout, period_s: float) -> None:
        learnt, self._learnt = self.hand_over(), {}
        self._window = SignalWindow(
            len(layout.pmus), self._settings.max_pmus, period_s, self._settings.window_s
        )
        self._window.take_back(layout.pmu_keys, learnt)
        self._layout, self._screen = layout, make_screen(layout)

    def fit(self, parts: list[int], is_last: bool) -> None:
        if self.time_ns == self._fitted_ns:
            return
        pmus, deviation_hz, volts = self._window.recorded()
        window = Window(
            deviation_hz,
            volts,
            1 / self._window.period_s,
            self._settings.lowest_hz,
            self._settings.highest_hz,
        )
        done = partial(self._publish, self.time_ns, [self._layout.pmus[pmu] for pmu in pmus])
        self._fitted_ns = self.time_ns
        self._context.jobs.submit(fit_oscillations, window, done)
        self._window.follow_activity()

    def _publish(self, time_ns: int, pmus: list[Pmu], fit: ModeFit) -> None:
        modes = sorted((_fields(mode, pmus) for mode in fit.modes), key=self._size, reverse=True)
        self._modes = modes if fit.duration_s else None
        columns = np.full((len(_MODES.quantities), len(_MODES.subjects)), np.nan)
        for column, mode in zip(columns.T, modes, strict=False):
            column[:] = [mode[quantity] for quantity in _MODES.quantities]
        self._context.signals.publish(_MODES, time_ns, columns)
        status = "ok" if fit.duration_s else "waiting"
        self._context.publisher.publish(
            self.topic, time_ns, {"status": status, "window_s": round(fit.duration_s, 2), "modes": modes}
        )
        if fit.duration_s:
            self._watch.report(time_ns, self._findings(modes))
        else:
            self._watch.forget_pending()

    def _size(self, mode: dict[str, Any]) -> float:
        """1 at the least amplitude for an alarm."""
        in_frequency = _amplitude_hz(mode) / self._settings.alarm_amplitude_hz
        return float(np.fmax(in_frequency, mode["voltage_amplitude_pu"] / self._settings.alarm_amplitude_pu))

    def _findings(self, modes: list[dict[str, Any]]) -> dict[str, Finding]:
        """An alarm is raised only on damping that is surely low, and stays while it may be."""
        rule, stands = self._watch.rule("system"), self._watch.stands("system")
        limit = rule.low or 0.0
        for mode in modes:
            damping, place = mode["damping_percent"], mode["where"][0]
            margin = -rule.deadband if stands else 2 * mode["damping_sigma_percent"]
            if damping + margin < limit and self._size(mode) >= (0.7 if stands else 1):
                message = (
                    f"Oscillation at {mode['frequency_hz']:.2f} Hz with {damping:.1f} % damping, "
                    f"strongest at PMU {place['pmu']} ({place['station']}): "
                    f"{mode['amplitude']:.3g} {mode['amplitude_unit']}"
                )
                return {"system": Finding(message, damping, limit, details=mode, causes=self._causes(mode))}
        return {}

    def _causes(self, mode: dict[str, Any]) -> list[Selector]:
        """The alarm for a sustained oscillation comes later, but names the plant, so it is the one to page.

        A swing that holds steady waits for it. One that grows or decays pages at once.
        """
        kind: Final = "forced_oscillation"
        if standing := [alarm for alarm in self._context.alarms.standing() if alarm.kind == kind]:
            return [(kind, alarm.subject) for alarm in standing if _is_part_of(mode, alarm.details)]
        if abs(mode["damping_percent"]) < _STEADY_PERCENT:
            return [(kind, "system"), (kind, "*:*")]  # any subject; under "*" the first would not wait
        return [(kind, "*")] if mode["damping_percent"] < 0 else []


def _is_part_of(mode: dict[str, Any], forced: Mapping[str, Any]) -> bool:
    lines_hz = forced.get("frequency_hz", 0.0), *forced.get("harmonics_hz", ())
    return any(is_same_frequency(mode["frequency_hz"], line_hz) for line_hz in lines_hz)


def _identity(pmu: Pmu) -> tuple[str, int, str]:
    return pmu.source, pmu.configuration.idcode, pmu.configuration.station


def _amplitude_hz(mode: dict[str, Any]) -> float:
    return float(mode["amplitude"]) if mode["amplitude_unit"] == "Hz" else math.nan


def _fields(mode: Mode, pmus: list[Pmu]) -> dict[str, Any]:
    in_frequency, in_voltage = mode.shape.reshape(2, -1)
    shape, unit = (in_voltage, "pu") if np.isnan(in_frequency).all() else (in_frequency, "Hz")
    order = np.argsort(-np.abs(shape))[: min(np.isfinite(shape).sum(), _MOST_PLACES)]  # NaN sorts last
    largest = complex(shape[order[0]])
    where = [
        {
            **dict(zip(("source", "pmu", "station"), _identity(pmus[index]), strict=True)),
            "amplitude": four_digits(abs(shape[index])),
            "angle_deg": int(wrapped_deg(round(np.angle(shape[index] * largest.conjugate(), deg=True)))),
        }
        for index in order
    ]
    return {
        "frequency_hz": four_digits(mode.frequency_hz),
        "frequency_sigma_hz": four_digits(mode.frequency_sigma_hz),
        "damping_percent": four_digits(mode.damping_percent),
        "damping_sigma_percent": four_digits(mode.damping_sigma_percent),
        "amplitude": four_digits(abs(largest)),
        "amplitude_unit": unit,
        "peak_amplitude": four_digits(abs(largest) * mode.peak_ratio),
        "voltage_amplitude_pu": four_digits(np.fmax.reduce(np.abs(in_voltage))),
        "where": where,
    }
