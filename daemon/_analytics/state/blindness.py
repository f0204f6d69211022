"""The alarm on buses that the PMUs should see, but now do not."""

import numpy as np

from phasord.daemon._alarms.alarm import Selector
from phasord.daemon._alarms.engine import Finding
from phasord.daemon._alarms.rules import AlarmKind, KindName
from phasord.daemon._analytic import Context
from phasord.daemon._channel_names import ChannelNames
from phasord.daemon._site import Grid
from phasord.grid import Measurements
from phasord.grid._topology import around
from phasord.grid._wording import listed
from phasord.grid.state import Estimate, Observability
from phasord.grid.state._observability import Coverage
from phasord.kernels._jit import Bools, Ints

UNOBSERVABLE = AlarmKind(
    "unobservable",
    "A bus that the mapped channels can see is no longer seen. When more than 100 are lost, one alarm on "
    "`system` stands for all, with their number as `value`",
    hold_off_s=2.4,
)

_MOST_BUSES = 100
_REJECTIONS: tuple[KindName, ...] = "wiring_error", "bad_data"
_REACH = 4
"""How many branches away a missing channel can still be the reason."""


class BlindnessAlarms:
    def __init__(self, context: Context, grid: Grid, coverage: Coverage, names: ChannelNames) -> None:
        self._watch = context.alarms.watch(UNOBSERVABLE, "state")
        self._network, self._points = grid.network, grid.channels.points
        self._coverage, self._names = coverage, names
        self._lost_ns = np.zeros(len(grid.network.buses), np.int64)
        """Since when each bus has been lost, or 0."""

    def check(self, time_ns: int, estimate: Estimate, measurements: Measurements) -> None:
        """Between the reports of a slower source, the buses that it may be needed for stay as they were."""
        expected = self._coverage.observability
        is_lost = (estimate.observability == Observability.UNOBSERVABLE) & (
            expected <= Observability.INFERRED
        )
        if not (is_lost.any() or self._watch.subjects()):
            self._lost_ns[:] = 0
            return
        is_due = measurements.due[self._points.pmu_position]
        missing = np.isnan(measurements.phasor_pu) & self._coverage.used & is_due
        is_inferred = expected == Observability.INFERRED
        is_waiting = is_lost & np.where(is_inferred, self._near(~is_due, _REACH), self._near(~is_due, 1))
        # With every channel at work, an inferred bus may still pass out of sight as the flows move.
        is_lost &= ~is_inferred | self._near(missing | estimate.rejected, _REACH)
        is_lost = np.where(is_waiting, self._lost_ns > 0, is_lost)
        self._lost_ns = np.where(self._lost_ns > 0, self._lost_ns, time_ns) * is_lost
        buses = np.flatnonzero(is_lost)
        lost = {"system": buses}
        if len(buses) <= _MOST_BUSES:
            lost = {self._subject(bus): np.array([bus]) for bus in buses.tolist()}
        rejected = estimate.rejected.copy()

        def describe(subject: str) -> Finding | None:
            is_seen = subject in lost and not is_waiting[lost[subject]].all()
            return self._finding(lost[subject], missing, rejected) if is_seen else None

        self._watch.report_subjects(time_ns, lost, describe)

    def _near(self, points: Bools, hops: int) -> Bools:
        return around(self._network, self._points.bus_position[points], hops if points.any() else 0)

    def _subject(self, bus: int) -> str:
        return f"bus:{self._network.buses.number[bus]}"

    def _finding(self, buses: Ints, missing: Bools, rejected: Bools) -> Finding:
        names, numbers = self._names, self._network.buses.number[buses].tolist()
        for hops in range(1, _REACH + 1):
            is_near = around(self._network, buses, hops)[self._points.bus_position]
            if (is_near & (missing | rejected)).any():
                break
        absent = np.flatnonzero(is_near & missing)
        firsts = absent[np.unique(self._points.pmu_position[absent], return_index=True)[1]]
        rows = self._points.channel_rows[firsts, 0].tolist()
        pmus = [names.pmu(row) for row in rows]
        channels = [names.point_label(point) for point in np.flatnonzero(is_near & rejected)[:_MOST_BUSES]]
        reasons = [f"data from PMU {listed(pmus)} is missing, flagged or left out"] * bool(pmus)
        reasons += [f"channel {listed(channels)} is rejected"] * bool(channels)
        sources = dict.fromkeys(filter(None, map(names.source, rows)))
        switching: list[Selector] = [] if pmus else [("incident", "*")]
        message = (
            f"{'Bus' if len(numbers) == 1 else 'Buses'} {listed(numbers)} cannot be observed: "
            f"{', and '.join(reasons) or 'the branches through which it was seen are open'}"
        )
        # Buses that are lost in one instant have one cause, so the first stands for them all.
        together = np.flatnonzero(self._lost_ns == self._lost_ns[buses[0]]) if len(buses) == 1 else buses[:1]
        first: list[Selector] = []
        if together[0] != buses[0]:
            first = [("unobservable", self._subject(together[0]))]
        elif others := self._network.buses.number[together[1:]].tolist():
            message += (
                f". {'Bus' if len(others) == 1 else 'Buses'} {listed(others)} went out of sight with it"
            )
        return Finding(
            message,
            len(numbers),
            causes=[
                *(("source_down", f"source:{source}") for source in sources),
                *(("frozen_data", f"pmu:{pmu}") for pmu in pmus),
                *(("unbalance", f"channel:{pmu}/*") for pmu in pmus),
                *((kind, f"channel:{channel}") for channel in channels for kind in _REJECTIONS),
                *switching,
                *first,
            ],
            details={"buses": numbers, "missing_pmus": pmus, "rejected_channels": channels},
            explains=[("data_quality", f"pmu:{pmu}") for pmu in pmus],
        )
