"""Alarms on what the state estimator finds wrong with the data and the topology."""

from collections.abc import Sequence

import numpy as np

from phasord.daemon._alarms.alarm import Selector
from phasord.daemon._alarms.engine import Finding
from phasord.daemon._alarms.rules import AlarmKind
from phasord.daemon._analytic import Context
from phasord.daemon._analytics.state.equipment import describe_equipment, describe_status
from phasord.daemon._channel_names import ChannelNames
from phasord.daemon._site import Grid
from phasord.grid import PointKind
from phasord.grid._wording import listed
from phasord.grid.state import Diagnosis
from phasord.grid.state._faults import Faults, Rivals, StrayInjection, WrongLaw
from phasord.kernels._jit import Ints

BAD_DATA = AlarmKind(
    "bad_data",
    "A channel keeps disagreeing with the others and is left out, with its normalised residual as `value`; "
    "likewise a branch whose impedance does not fit; or a bus without load or generation injects `value` pu "
    "of current",
    hold_off_s=2.0,
    pause_s=0.5,
)
WIRING_ERROR = AlarmKind(
    "wiring_error",
    "Like `bad_data`, but the error is one that wiring or settings make: reversed polarity, rotated or "
    "swapped phases, a factor such as sqrt(3) or 1000, two swapped bays, or a clock offset. "
    "`details` proposes the cure",
    hold_off_s=2.0,
    pause_s=0.5,
)
TOPOLOGY_ERROR = AlarmKind(
    "topology_error",
    "The phasors show that a branch is open, or closed, against its breaker bits or the network file; "
    "or that it has a phase shift, a bypass or reactors that the file does not",
    caused_by=("incident",),
    hold_off_s=0.2,
    clear_after_s=0.5,
)

_DIAGNOSIS_AGE_NS = 500_000_000
_DIAGNOSES_AT_ONCE = 20
_MOST_SYMPTOMS = 100
"""An error on more branches than this is taken to explain every line's alarm."""


class FaultAlarms:
    def __init__(self, context: Context, grid: Grid, faults: Faults, names: ChannelNames) -> None:
        self._network, self._points = grid.network, grid.channels.points
        self._faults, self._names = faults, names
        self._bad_data, self._wiring, self._topology = (
            context.alarms.watch(kind, "state") for kind in (BAD_DATA, WIRING_ERROR, TOPOLOGY_ERROR)
        )
        self._diagnoses: dict[int, tuple[int, str, Diagnosis, Finding]] = {}
        """By point: when it was made, its subject, and what it says."""
        self._equipment: tuple[object, dict[str, Finding]] = {}, {}
        """What was last found, and its words."""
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
        names, branches = self._network.branch_names, self._network.branches
        for law in self._faults.laws():
            if not self._is_excused[
                [branches.from_position[law.branch_position], branches.to_position[law.branch_position]]
            ].all():
                bad_data[f"branch:{names[law.branch_position]}"] = self._law(law)
        for watch, findings, others in ((self._bad_data, bad_data, wiring), (self._wiring, wiring, bad_data)):
            for subject in others.keys() - findings.keys():  # the other diagnosis has replaced this one
                watch.end(subject, time_ns)
            watch.report(time_ns, findings)
        if (equipment := self._faults.equipment()) != self._equipment[0]:
            self._equipment = equipment, dict(describe_equipment(self._network, equipment))
        wrong = {
            f"branch:{names[x.branch_position]}": describe_status(self._network, x)
            for x in self._faults.branches()
        }
        self._topology.report(time_ns, self._equipment[1] | wrong)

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
            is_clock = diagnosis.cause == "clock_offset"
            message += " Check the PMU's source of time. If that is sound, then in" if is_clock else " In"
            message += f" the channel map, {'; '.join(proposals)} would cure it."
            details |= {"gain": cures[0].gain, "shift_deg": cures[0].shift_deg}
            details["cures"] = [
                {**names.entry(cure.channel_row), "gain": cure.gain, "shift_deg": cure.shift_deg}
                for cure in cures
            ]
        finding = Finding(
            message,
            diagnosis.normalised_residual,
            since_ns=diagnosis.since_ns,
            details=details,
            explains=[
                *self._symptoms(np.array(diagnosis.points)),
                *self._currents_of(diagnosis.rival_branches),
            ],
        )
        return self._with_rivals(
            finding, Rivals(diagnosis.rival_points, diagnosis.rival_buses, diagnosis.rival_branches)
        )

    def _stray(self, stray: StrayInjection) -> Finding:
        network = self._network
        bus, mva = network.buses.number[stray.bus_position], stray.current_pu * network.base_mva
        details: dict[str, object] = {}
        if stray.shunt_pu is None:
            message = (
                f"Bus {bus} has no load or generator in the network file, but injects about {mva:.3g} MVA"
            )
        else:
            details = {
                "explanation": "shunt",
                "shunt_mvar": float(f"{stray.shunt_pu * network.base_mva:.3g}"),
            }
            state = (
                "a capacitor bank in service, or a reactor out"
                if stray.shunt_pu > 0
                else "a reactor in service, or a capacitor bank out"
            )
            message = (
                f"Bus {bus} has a shunt of about {abs(stray.shunt_pu) * network.base_mva:.3g} Mvar in another "
                f"state than the network file's: {state}"
            )
        finding = Finding(
            f"{message}; its zero injection is left out.",
            stray.current_pu,
            since_ns=stray.since_ns,
            details=details,
        )
        return self._with_rivals(finding, stray.rivals)

    def _law(self, law: WrongLaw) -> Finding:
        name = self._network.branch_names[law.branch_position]
        message = (
            f"The voltage across branch {name} is {law.error_pu:.2g} pu from what its current would give"
        )
        branches, likes = self._network.branches, []
        if law.reactance_pu is not None:
            told_pu = branches.reactance_pu[law.branch_position]
            likes.append(f"its reactance were {law.reactance_pu:.3g} pu, not {told_pu:.3g}")
        if law.tap is not None:
            likes.append(f"its ratio were {law.tap:.3f}")
        if likes:
            message += f", as if {', or '.join(likes)}"
        finding = Finding(
            f"{message}; its impedance and ratio are left out.",
            law.normalised_residual,
            since_ns=law.since_ns,
            causes=[("parameter_error", f"branch:{name}")],
            details={"explanation": "impedance"},
            explains=self._currents_of([law.branch_position]),
        )
        return self._with_rivals(finding, law.rivals)

    def _with_rivals(self, finding: Finding, rivals: Rivals) -> Finding:
        group = [
            *(f"channel:{self._names.point_label(point)}" for point in rivals.points),
            *(f"bus:{self._network.buses.number[bus]}" for bus in rivals.buses),
            *(f"branch:{self._network.branch_names[branch]}" for branch in rivals.branches),
        ]
        if not group:
            return finding
        message = f"{finding.message} The fault could as well lie with {listed(group)}."
        return finding._replace(message=message, details={**(finding.details or {}), "group": group})

    def _currents_of(self, branches: Sequence[int]) -> list[Selector]:
        """A wrong tap also fails the current at one end."""
        points = np.flatnonzero(np.isin(self._points.branch_position, branches)).tolist()
        return [("bad_data", f"channel:{self._names.point_label(point)}") for point in points]

    def _symptoms(self, points: Ints) -> list[Selector]:
        """What the lines say of the branches that these points measure, and the phases' watch of their rows."""
        branches, is_voltage = self._network.branches, self._points.kind[points] == PointKind.VOLTAGE
        buses = self._points.bus_position[points[is_voltage]]
        at_buses = np.flatnonzero(
            np.isin(branches.from_position, buses) | np.isin(branches.to_position, buses)
        )
        measured = np.setdiff1d(np.append(self._points.branch_position[points], at_buses), -1)
        if len(measured) > _MOST_SYMPTOMS:
            return [("wiring_error", "branch:*")]
        return [("wiring_error", f"branch:{self._network.branch_names[branch]}") for branch in measured]
