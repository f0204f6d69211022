"""What the `lines` messages mean, and the metrics and alarms that follow from them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from phasord.daemon._alarms.engine import AlarmEngine, Finding
from phasord.daemon._alarms.rules import AlarmKind, KindName
from phasord.daemon._metrics import MAX_SERIES, Labels, Metric, Series
from phasord.grid.lines._estimate import STATUSES

MESSAGE_FIELDS = {
    "branch": "The line. Its sending end is the first bus of the name",
    "status": f"One of {', '.join(f'`{status}`' for status in STATUSES)}",
    "reason": "Why the status is not `ok`, with the likely cause",
    "r_ohm": "Interval: the equivalent pi's series resistance, as a mean over the window",
    "x_ohm": "Interval: its series reactance at nominal frequency",
    "b_us": "Interval: its shunt susceptance, both ends together",
    "g_us": "Interval: its shunt conductance, both ends together",
    "reactors_us": "Interval: reactors that the network file lacks, both ends together; usually null",
    "equipment": "Says so if reactors or a series capacitor seem to stand otherwise than in the network file",
    "latest_r_ohm": "Interval: the resistance now",
    "design": "`r_ohm`, `x_ohm` and `b_us` of the network file",
    "sigma_ratio": "For `r`, `x` and `b`: posterior over prior sigma. Near 1, the data have added nothing",
    "misfit": "The mean squared residual, in sigmas: about 1 or less when the model holds",
    "voltage_factor": "Intervals `magnitude` and `angle_deg` of the factor that would make the receiving "
    "end's voltage transformer agree with the sending end's; from `calibration`, once that has them",
    "current_factor": "The same for the current transformers",
    "window_s": "The time that the window covers",
    "frames": "The frames in the window",
    "last_ok": "While the status is not `ok`: `time`, `r_ohm`, `x_ohm` and `b_us` of the last that was",
    "temperature_c": "Interval: the conductor's mean temperature now; the narrower of the next two",
    "temperature_from_r_c": "Interval: from the resistance and a reference resistance",
    "temperature_from_weather_c": "Interval: from the heat balance",
    "temperature_reason": "Why `temperature_c` is null, or wide",
    "temperature_change_k": "Interval: the temperature now less its mean over the window; needs no reference",
    "ampacity_a": "Interval: the steady current that would bring the conductor to its limit in this weather",
    "weather": "`fresh`, `stale` or `none`",
    "weather_age_s": "From the nearest observation",
    "three_phase": "Where all phases are mapped, for `admittance`, `abcd` and `hybrid`: `status` (`ok` or "
    "`insufficient unbalance`), `reason`, and `r_ohm`, `x_ohm` and `b_us`, each with the intervals `a`, `b`, "
    "`c`, `ab`, `ac`, `bc`, `positive` and `zero`",
    "baselines": "For each published method asked for: plain `r_ohm`, `x_ohm`, `g_us`, `b_us`, and `reason`",
}

WIRING = AlarmKind(
    "wiring_error",
    "A line's readings fit its design values only if a channel is reversed, swapped or wrongly scaled.",
    clear_after_s=0.0,
)
HOT = AlarmKind(
    "conductor_temperature",
    "A line's conductor is hotter than `high`, in degrees Celsius; by default its `max_temperature_c`. An "
    "uncertain temperature counts as at most 10 K above the low end of its interval.",
    clear_after_s=0.0,
    deadband=2.0,
    is_of_the_grid=True,
)
_BENEFIT_OF_DOUBT_K = 10.0
_BRANCH_CAUSES: tuple[KindName, ...] = ("topology_error", "parameter_error", "bad_data")


def _gauge(name: str, meaning: str) -> Metric:
    text = f"{meaning}; `bound` is value, or low or high at 95 %."
    return Metric(f"phasord_line_{name}", "gauge", text, ("branch", "bound"))


RESISTANCE = _gauge("resistance_ohms", "A line's series resistance")
REACTANCE = _gauge("reactance_ohms", "A line's series reactance")
SUSCEPTANCE = _gauge("susceptance_siemens", "A line's shunt susceptance")
TEMPERATURE = _gauge("temperature_celsius", "A conductor's mean temperature")
AMPACITY = _gauge("ampacity_amperes", "A line's steady rating in the present weather")
LINES = Metric("phasord_lines", "gauge", "Lines, by the status of their latest estimate.", ("status",))
IS_OK = Metric("phasord_line_estimate_ok", "gauge", "1 if a line's status is ok, else 0.", ("branch",))
WEATHER_STALE = Metric(
    "phasord_line_weather_stale", "gauge", "1 if a line's weather is stale, 0 if fresh.", ("branch",)
)
REFUSED = Metric(
    "phasord_line_frames_refused_total", "counter", "Frames not used, over all lines.", ("cause",)
)
_GAUGES = {
    "r_ohm": (RESISTANCE, 1.0),
    "x_ohm": (REACTANCE, 1.0),
    "b_us": (SUSCEPTANCE, 1e-6),
    "temperature_c": (TEMPERATURE, 1.0),
    "ampacity_a": (AMPACITY, 1.0),
}
_BOUNDS = ("value", "low", "high")
_MOST_LINES_SHOWN = MAX_SERIES // len(_BOUNDS)


class LineMetrics:
    """Where there are too many lines for a series each, those in `first` have theirs."""

    def __init__(self, names: list[str], first: Iterable[int]) -> None:
        shown = list(dict.fromkeys([*first, *range(len(names))]))[:_MOST_LINES_SHOWN]
        self._rows = {index: row for row, index in enumerate(shown)}
        self._labels = Labels(branch=[names[index] for index in shown])
        self._bound_labels = Labels(
            branch=[names[index] for index in shown for _ in _BOUNDS], bound=_BOUNDS * len(shown)
        )
        self._intervals = np.full((len(_GAUGES), len(shown), len(_BOUNDS)), np.nan)
        self._flags = np.full((2, len(shown)), np.nan)
        self._statuses = np.full(len(names), STATUSES.index("no data"))

    def update(self, index: int, message: Mapping[str, Any]) -> None:
        self._statuses[index] = STATUSES.index(message["status"])
        if (row := self._rows.get(index)) is not None:
            self._intervals[:, row] = [
                [(message[name] or {}).get(bound, np.nan) for bound in _BOUNDS] for name in _GAUGES
            ]
            stale = {"fresh": 0, "stale": 1}.get(message["weather"], np.nan)
            self._flags[:, row] = message["status"] == "ok", stale

    def counts(self) -> dict[str, int]:
        return dict(zip(STATUSES, np.bincount(self._statuses, minlength=len(STATUSES)).tolist(), strict=True))

    def collect(self) -> Iterable[Series]:
        for status, count in self.counts().items():
            yield LINES.one(count, status=status)
        for (metric, scale), values in zip(_GAUGES.values(), self._intervals, strict=True):
            yield metric.many(self._bound_labels, values.ravel() * scale)
        yield IS_OK.many(self._labels, self._flags[0])
        yield WEATHER_STALE.many(self._labels, self._flags[1])


class LineAlarms:
    """A condition stands until a later estimate shows that it has gone; not knowing changes nothing."""

    def __init__(self, engine: AlarmEngine, names: list[str]) -> None:
        self._wiring, self._hot = engine.watch(WIRING, "lines"), engine.watch(HOT, "lines")
        self._miswired: dict[str, Finding] = {}
        self._too_hot: dict[str, Finding] = {}
        for watch in (self._wiring, self._hot):
            watch.keep_only([f"branch:{name}" for name in names])

    def update(self, time_ns: int, message: Mapping[str, Any], max_temperature_c: float | None) -> None:
        name, temperature = message["branch"], message["temperature_c"]
        subject = f"branch:{name}"
        if message["status"] == "wiring error":
            # The state's alarms on the line's channels claim this one themselves.
            causes = [(kind, subject) for kind in _BRANCH_CAUSES]
            self._miswired[subject] = Finding(f"Line {name}: {message['reason']}", causes=causes)
            self._wiring.begin(subject, time_ns)
        elif message["status"] in ("ok", "insufficient excitation"):
            self._miswired.pop(subject, None)
            self._wiring.end(subject, time_ns)
        rule = self._hot.rule(subject)
        limit_c = max_temperature_c if rule.high is None else rule.high
        if temperature and limit_c is not None:
            judged_c = min(temperature["value"], temperature["low"] + _BENEFIT_OF_DOUBT_K)
            if judged_c > limit_c:
                text = (
                    "The conductor of {} is at {value:.0f} C ({low:.0f} to {high:.0f}); its limit is {:g} C"
                )
                self._too_hot[subject] = Finding(
                    text.format(name, limit_c, **temperature), temperature["value"], limit_c
                )
                self._hot.begin(subject, time_ns)
            elif not self._hot.is_above(subject, judged_c, limit_c):
                self._hot.end(subject, time_ns)
        elif max_temperature_c is None or message["status"] == "switched out":
            self._hot.end(subject, time_ns)

    def miswired_count(self) -> int:
        return len(self._miswired)

    def advance(self, time_ns: int) -> None:
        self._wiring.advance(time_ns, self._miswired.get)
        self._hot.advance(time_ns, self._too_hot.get)
