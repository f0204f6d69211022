"""Alarms on what the state estimator finds wrong with the data and the topology."""

import numpy as np

from phasord.daemon._alarms.engine import Finding
from phasord.daemon._alarms.rules import AlarmKind
from phasord.daemon._analytic import Context
from phasord.daemon._analytics.state.names import ChannelNames
from phasord.daemon._site import Grid
from phasord.grid._wording import listed
from phasord.grid.state import Diagnosis
from phasord.grid.state._faults import Faults, StrayInjection, WrongStatus

BAD_DATA = AlarmKind(
    "bad_data",
    "A channel keeps disagreeing with the others and is left out, with its normalised residual as `value`; "
    "or a bus without load or generation injects `value` pu of current",
    hold_off_s=2.0,
    pause_s=0.5,
)
WIRING_ERROR = AlarmKind(
    "wiring_error",
    "Like `bad_data`, but the error is one that wiring or settings make: reversed polarity, rotated or "
    "swapped phases, a factor such as sqrt(3) or 1000, or a clock offset. `details` proposes the cure",
    hold_off_s=2.0,
    pause_s=0.5,
)
TOPOLOGY_ERROR = AlarmKind(
    "topology_error",
    "The phasors show that a branch is open, or closed, against its breaker bits or the network file",
    hold_off_s=0.2,
    clear_after_s=0.5,
)

_DIAGNOSIS_AGE_NS = 500_000_000
_DIAGNOSES_AT_ONCE = 20


class FaultAlarms:
    def __init__(self, context: Context, grid: Grid, faults: Faults, names: ChannelNames) -> None:
        self._network, self._points = grid.network, grid.channels.points
        self._faults, self._names = faults, names
        self._bad_data, self._wiring, self._topology = (
            context.alarms.watch(kind, "state") for kind in (BAD_DATA, WIRING_ERROR, TOPOLOGY_ERROR)
        )
        self._diagnoses: dict[int, tuple[int, str, Diagnosis, Finding]] = {}
        """By point: when it was made, its subject, and what it says."""
        self._is_excused = np.zeros(len(grid.network.buses), np.bool_)

    def excuse(self, branches: frozenset[int]) -> None:
        """Wrong parameters of these branches explain what is rejected at their ends."""
        self._is_excused[:] = False
        for ends in (self._network.branches.from_position, self._network.branches.to_position):
            self._is_excused[ends[list(branches)]] = True

    def check(self, time_ns: int) -> None:
        bad_data: dict[str, Finding] = {}
        wiring: dict[str, Finding] = {}
        self._diagnose(time_ns)
        for point, (_, subject, diagnosis, finding) in self._diagnoses.items():
            watch, findings = (self._wiring, wiring) if diagnosis.is_wiring else (self._bad_data, bad_data)
            # A channel that went silent soon after its rejection has not been seen to be wrong for long.
            has_lasted = diagnosis.last_ns - diagnosis.since_ns >= watch.rule(subject).hold_off_s * 0.5e9
            is_excused = self._is_excused[self._points.bus_position[point]]
            if (has_lasted or watch.stands(subject)) and not is_excused:
                findings[subject] = finding
        for stray in self._faults.injections():
            if not self._is_excused[stray.bus_position]:
                bad_data[f"bus:{self._network.buses.number[stray.bus_position]}"] = self._stray(stray)
        for watch, findings, others in ((self._bad_data, bad_data, wiring), (self._wiring, wiring, bad_data)):
            for subject in others.keys() - findings.keys():  # the other diagnosis has replaced this one
                watch.end(subject, time_ns)
            watch.report(time_ns, findings)
        names = self._network.branch_names
        wrong = {f"branch:{names[x.branch_position]}": self._status(x) for x in self._faults.branches()}
        self._topology.report(time_ns, wrong)

    def _diagnose(self, time_ns: int) -> None:
        """Bring the oldest diagnoses up to date."""
        points, known = self._faults.points().tolist(), self._diagnoses
        self._diagnoses = {point: known[point] for point in points if point in known}
        ages_ns = {point: time_ns - known[point][0] if point in known else time_ns for point in points}
        for point in sorted(points, key=lambda point: -ages_ns[point])[:_DIAGNOSES_AT_ONCE]:
            if ages_ns[point] < _DIAGNOSIS_AGE_NS:
                break
            diagnosis = self._faults.diagnose(point)
            subject = f"channel:{self._names.label(diagnosis.channel_row)}"
            # As flows move a cause may pass out of sight, but a wire does not move.
            if point in known and self._wiring.stands(known[point][1]) and not diagnosis.is_wiring:
                self._diagnoses[point] = time_ns, *known[point][1:]
            else:
                self._diagnoses[point] = time_ns, subject, diagnosis, self._finding(diagnosis)

    def _finding(self, diagnosis: Diagnosis) -> Finding:
        names, cures = self._names, diagnosis.cures
        message = f"Channel {names.label(diagnosis.channel_row)} is left out: {diagnosis.explanation}."
        details: dict[str, object] = {"explanation": diagnosis.cause}
        if cures:
            alike = len({cure[1:] for cure in cures}) == 1
            groups = [cures] if alike else [(cure,) for cure in cures[:3]]
            proposals = [
                f"gain = {group[0].gain:g} and shift_deg = {group[0].shift_deg:g} for "
                + listed([names.label(cure.channel_row) for cure in group], 3)
                for group in groups
            ]
            message += f" In the channel map, {'; '.join(proposals)} would cure it."
            details |= {"gain": cures[0].gain, "shift_deg": cures[0].shift_deg}
            details["cures"] = [
                {**names.entry(cure.channel_row), "gain": cure.gain, "shift_deg": cure.shift_deg}
                for cure in cures
            ]
        if group := self._group(diagnosis.rival_points, diagnosis.rival_buses):
            message += f" The fault could as well lie with {listed(group)}."
            details["group"] = group
        return Finding(message, diagnosis.normalised_residual, since_ns=diagnosis.since_ns, details=details)

    def _stray(self, stray: StrayInjection) -> Finding:
        message = (
            f"Bus {self._network.buses.number[stray.bus_position]} has no load or generator in the network file, "
            f"but injects about {stray.current_pu * self._network.base_mva:.3g} MVA; its zero injection is left out."
        )
        if group := self._group(stray.rival_points, ()):
            message += f" The fault could as well lie with {listed(group)}."
        return Finding(
            message, stray.current_pu, since_ns=stray.since_ns, details={"group": group} if group else {}
        )

    def _status(self, wrong: WrongStatus) -> Finding:
        names = self._network.branch_names
        found, told = ("closed", "open") if wrong.is_closed else ("open", "closed")
        message = (
            f"Branch {names[wrong.branch_position]} is {found} by the phasors, but {told} by "
            f"{'its breaker bits' if wrong.has_breaker else 'the network file'}; the estimate takes it as {found}."
        )
        details: dict[str, object] = {"closed": wrong.is_closed}
        if wrong.rival_branches:
            message += f" It could as well be {listed([names[branch] for branch in wrong.rival_branches])}."
            details["group"] = [f"branch:{names[branch]}" for branch in wrong.rival_branches]
        return Finding(message, details=details)

    def _group(self, points: tuple[int, ...], buses: tuple[int, ...]) -> list[str]:
        return [
            *(f"channel:{self._names.point_label(point)}" for point in points),
            *(f"bus:{self._network.buses.number[bus]}" for bus in buses),
        ]
