"""The alarm `unbalance`, on the points that are mapped phase by phase. `grid/events/_phases.py` has the method."""

from collections.abc import Iterable

import numpy as np

from phasord.daemon._alarms.alarm import Selector
from phasord.daemon._alarms.engine import AlarmEngine, Finding
from phasord.daemon._alarms.rules import AlarmKind, KindName
from phasord.daemon._concentrator.layout import FrameSet, Layout
from phasord.daemon._metrics import MAX_SERIES, Labels, Metric, Series
from phasord.daemon._site import Grid
from phasord.grid import Measurements
from phasord.grid._core.mistakes import fitting_mistake
from phasord.grid.events._phases import PhaseWatch

UNBALANCE = AlarmKind(
    "unbalance",
    "Where three phases are mapped. On a `channel`: that phase is lost, or its voltage transformer departs "
    "from the other two by `value` per cent. On a `bus`: the negative-sequence voltage, in per cent of the "
    "positive, is over `high`",
    hold_off_s=1.5,  # longer than a pole stays open for a single-phase reclosing
    found_within_s=0.8,  # a lost phase is left out after 0.4 s, and the next check may be 0.3 s away
    pause_s=0.5,
    high=3.0,
    deadband=0.5,
)
NEGATIVE = Metric(
    "phasord_voltage_unbalance_ratio", "gauge", "Negative- over positive-sequence voltage.", ("channel",)
)
DEPARTURE = Metric(
    "phasord_phase_departure_ratio",
    "gauge",
    "How much larger a phase's voltage is than the mean of the other two.",
    ("channel",),
)
LOST = Metric(
    "phasord_phases_lost", "gauge", "Voltages and currents that are left out, as one phase is lost."
)
_MISTAKE_TOLERANCE = 0.05


class PhaseScreen:
    def __init__(self, grid: Grid, alarms: AlarmEngine, owner: str) -> None:
        self._network, self._channels = grid.network, grid.channels
        self._phases = PhaseWatch(grid.network, grid.channels.points)
        self._rows = grid.channels.points.channel_rows[self._phases.points]
        buses = grid.network.buses.number[grid.channels.points.bus_position[self._phases.points]]
        self._buses = [f"bus:{number}" for number in buses.tolist()]
        self._shown = np.flatnonzero(self._phases.is_voltage)[: MAX_SERIES // 3]
        self._layout: Layout | None = None
        self._subjects: dict[int, str] = {}
        """By row of the map, for those that a stream has."""
        self._lead_labels = self._phase_labels = Labels()
        self._watch = alarms.watch(UNBALANCE, owner)
        rules = [self._watch.rule(bus) for bus in self._buses]
        self._limits_percent = np.array([rule.high for rule in rules], np.float64)
        self._well_below_percent = self._limits_percent - [rule.deadband for rule in rules]

    def warm_up(self) -> None:
        self._phases.warm_up()

    def screen(self, time_ns: int, frames: FrameSet, measurements: Measurements) -> None:
        """Blanks the phasors that have lost a phase."""
        if len(self._rows):
            if frames.layout is not self._layout:
                self._name_channels(frames)
            self._phases.read(time_ns, measurements)

    def check(self, time_ns: int, since_ns: int) -> None:
        """A point that has not been read since `since_ns` stays as it is."""
        if not len(self._rows):
            self._watch.report(time_ns, {})
            return
        phases, watch = self._phases, self._watch
        is_faulty, is_read = phases.faulty(), phases.states["looked_ns"] > since_ns
        faulty = np.flatnonzero(is_faulty & is_read).tolist()
        findings = {self._odd_subject(index): self._odd_phase(index, faulty) for index in faulty}
        percent = np.where(is_faulty | ~is_read, np.nan, 100 * phases.negative_sequence())
        for index in np.flatnonzero(percent > self._well_below_percent).tolist():
            subject, limit = self._buses[index], float(self._limits_percent[index])
            if watch.is_above(subject, percent[index], limit):
                findings.setdefault(subject, self._unbalanced_bus(index, float(percent[index]), limit))
        unread = np.flatnonzero(~is_read).tolist() if watch.subjects() else []
        unknown = {subject for index in unread for subject in (self._buses[index], *self._channels_of(index))}
        watch.report(time_ns, findings, unknown - findings.keys())

    def collect(self) -> Iterable[Series]:
        yield LOST.one(self._phases.states["is_left_out"].sum())
        if self._layout is None:
            return
        states, negative = self._phases.states, self._phases.negative_sequence()[self._shown]
        departures = np.abs(1 + states["departures"][self._shown]) - 1
        yield NEGATIVE.many(self._lead_labels, negative)
        yield DEPARTURE.many(
            self._phase_labels, np.where(np.isnan(negative)[:, None], np.nan, departures).ravel()
        )

    def _name_channels(self, frames: FrameSet) -> None:
        self._layout = layout = frames.layout
        phasors = np.flatnonzero(np.isin(frames.phasor_row, self._rows)).tolist()
        self._subjects = {int(frames.phasor_row[phasor]): layout.phasor_subject(phasor) for phasor in phasors}
        names = [name.removeprefix("channel:") for index in self._shown for name in self._channels_of(index)]
        self._lead_labels, self._phase_labels = Labels(channel=names[::3]), Labels(channel=names)

    def _channels_of(self, index: int) -> list[str]:
        rows = ((row, self._channels.channels[row]) for row in self._rows[index].tolist())
        return [self._subjects.get(row) or f"channel:{mapped.pmu}/{mapped.channel}" for row, mapped in rows]

    def _odd_subject(self, index: int) -> str:
        return self._channels_of(index)[int(self._phases.states["phase"][index])]

    def _odd_phase(self, index: int, faulty: list[int]) -> Finding:
        state, is_voltage = self._phases.states[index], bool(self._phases.is_voltage[index])
        departure, subject = complex(state["departures"][state["phase"]]), self._odd_subject(index)
        phase, name = "abc"[state["phase"]], subject.removeprefix("channel:")
        causes: list[Selector] = []
        explains = self._on_channels(index, "bad_data", "voltage_sag", "voltage_swell")
        if state["is_left_out"]:
            what = "voltage" if is_voltage else "current"
            cure = "the voltage transformer's fuse" if is_voltage else "the current transformer's circuit"
            message = (
                f"Phase {phase} of a {what} is lost: {name} reads {100 * abs(1 + departure):.0f} % of the other "
                f"two, so all three are left out. Check {cure}, and whether a pole or a conductor is open"
            )
            explains += self._on_channels(index, "wiring_error")
            # Until the phasor was left out, the state estimator may have blamed its branch.
            if (branch := self._channels.points.branch_position[self._phases.points[index]]) >= 0:
                explains.append(("bad_data", f"branch:{self._network.branch_names[branch]}"))
            causes = [
                ("unbalance", self._odd_subject(other)) for other in self._on_same_branch(index, faulty)
            ]
        else:
            mistake = fitting_mistake(1 + departure, _MISTAKE_TOLERANCE, is_voltage=True)
            message = f"Phase {phase} of a voltage is off: {name} {_worded(departure)} the other two. " + (
                f"That fits {mistake.words}" if mistake else "Check its voltage transformer and its `gain`"
            )
            causes = self._on_channels(index, "wiring_error")
        details = {"phase": phase, "left_out": bool(state["is_left_out"])}
        return Finding(message, 100 * abs(departure), details=details, causes=causes, explains=explains)

    def _unbalanced_bus(self, index: int, percent: float, limit: float) -> Finding:
        bus, name = (
            self._buses[index].removeprefix("bus:"),
            self._channels_of(index)[0].removeprefix("channel:"),
        )
        return Finding(
            f"The voltage of bus {bus} is unbalanced: by {name} and its other phases, the negative sequence is "
            f"{percent:.1f} % of the positive, over {limit:g} %. If the buses nearby do not show it, check its "
            "voltage transformers",
            percent,
            limit,
            causes=self._on_channels(index, "wiring_error"),
            explains=self._on_channels(index, "bad_data"),
        )

    def _on_channels(self, index: int, *kinds: KindName) -> list[Selector]:
        return [(kind, subject) for kind in kinds for subject in self._channels_of(index)]

    def _on_same_branch(self, index: int, faulty: list[int]) -> list[int]:
        """An open pole shows at both ends of its branch, and the first stands for both."""
        branches = self._channels.points.branch_position[self._phases.points[faulty]].tolist()
        own = branches[faulty.index(index)]
        return [
            other
            for other, branch in zip(faulty, branches, strict=True)
            if other < index and branch == own >= 0
        ]


def _worded(departure: complex) -> str:
    size, angle_deg = abs(1 + departure) - 1, float(np.degrees(np.angle(1 + departure)))
    if abs(size) > abs(np.radians(angle_deg)):
        return f"reads {100 * abs(size):.1f} % {'less' if size < 0 else 'more'} than"
    return f"is {abs(angle_deg):.1f} deg {'behind' if angle_deg < 0 else 'ahead of'} its place beside"
