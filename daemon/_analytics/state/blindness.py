"""The alarm on buses that the PMUs should see, but now do not."""

import numpy as np

from phasord.daemon._alarms.alarm import Selector
from phasord.daemon._alarms.engine import Finding
from phasord.daemon._alarms.rules import AlarmKind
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
_REACH = 4
"""How many branches away a missing channel can still be the reason."""


class BlindnessAlarms:
    def __init__(self, context: Context, grid: Grid, coverage: Coverage, names: ChannelNames) -> None:
        self._watch = context.alarms.watch(UNOBSERVABLE, "state")
        self._network, self._points = grid.network, grid.channels.points
        self._coverage, self._names = coverage, names

    def check(self, time_ns: int, estimate: Estimate, measurements: Measurements) -> None:
        """Give it only sets in which every source is due."""
        expected = self._coverage.observability
        is_lost = (estimate.observability == Observability.UNOBSERVABLE) & (
            expected <= Observability.INFERRED
        )
        if not (is_lost.any() or self._watch.subjects()):
            return
        missing = np.isnan(measurements.phasor_pu) & self._coverage.used
        unused = missing | estimate.rejected
        # With every channel at work, an inferred bus may still pass out of sight as the flows move.
        is_lost &= (expected < Observability.INFERRED) | around(
            self._network, self._points.bus_position[unused], _REACH
        )
        buses = np.flatnonzero(is_lost)
        lost = {"system": buses}
        if len(buses) <= _MOST_BUSES:
            lost = {f"bus:{self._network.buses.number[bus]}": np.array([bus]) for bus in buses}
        rejected = estimate.rejected.copy()
        self._watch.report_subjects(
            time_ns,
            lost,
            lambda subject: self._finding(lost[subject], missing, rejected) if subject in lost else None,
        )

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
        return Finding(
            f"{'Bus' if len(numbers) == 1 else 'Buses'} {listed(numbers)} cannot be observed: "
            f"{', and '.join(reasons) or 'the branches through which it was seen are open'}",
            len(numbers),
            causes=[
                *(("source_down", f"source:{source}") for source in sources),
                *(("frozen_data", f"pmu:{pmu}") for pmu in pmus),
                *(("unbalance", f"channel:{pmu}/*") for pmu in pmus),
                *switching,
            ],
            details={"buses": numbers, "missing_pmus": pmus, "rejected_channels": channels},
            explains=[("data_quality", f"pmu:{pmu}") for pmu in pmus],
        )
