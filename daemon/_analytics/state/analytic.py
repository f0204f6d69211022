"""The state estimate on every set: its message, and what `check` and the status page say of it."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from phasord.daemon._analytic import Analytic, Context, GridState, Report, Sample, SwitchedOff
from phasord.daemon._analytics.state.blindness import BlindnessAlarms
from phasord.daemon._analytics.state.faults import FaultAlarms
from phasord.daemon._analytics.state.hybrid import BASES, HybridState, bases, basis_series, describe_fill
from phasord.daemon._analytics.state.limits import LimitAlarms
from phasord.daemon._analytics.state.metrics import StateMetrics
from phasord.daemon._channel_names import ChannelNames
from phasord.daemon._messages import constant, six_decimals, to_polar
from phasord.daemon._metrics import Series
from phasord.daemon._signals import Columns, SignalTable, SignalValues
from phasord.daemon._table import AnalyticSettings
from phasord.grid import Measurements, PointKind, solve_power_flow
from phasord.grid._core.vector_groups import Zones
from phasord.grid._wording import listed
from phasord.grid.state import Estimate, Observability, StateEstimator
from phasord.kernels._jit import Bools, Floats

_CHECKS = ("faults", "voltages", "flows", "blindness")
_CHECK_EVERY_NS = 100_000_000
_GAP_NS = 1_500_000_000
_INJECTIONS = ("p_mw", "q_mvar", "sigma_mva")
_FLOWS = ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar", "sigma_mva", "loading_percent")
_LEVELS = np.array([level.name.lower() for level in Observability], object)


class StateSettings(AnalyticSettings):
    flows: bool = Field(
        False, description="Add every branch's flow and every bus's injection to each message"
    )
    assume_loads: bool = Field(
        False,
        description="Let the file's loads stand in, widely, at the buses that no PMU or SCADA reading fixes",
    )
    max_sigma_pu: float | None = Field(
        None,
        gt=0,
        le=0.1,
        description="An inferred bus with a larger sigma is unobservable; by default 0.009, or 1.5 times "
        "the sigma of a typical voltage channel if that is more. If it is set, it also holds for the "
        "buses that SCADA or assumed loads fill",
    )


class StateAnalytic(Analytic):
    topic = "state"
    settings_table = StateSettings
    reads = ("grid", "scada")
    proposes = is_per_set = is_urgent = True
    message_fields: ClassVar[Mapping[str, str]] = {
        "bus": "Bus numbers, in the order of the network file; the next three arrays are parallel to it",
        "vm_pu": "Voltage magnitudes, to six decimals; null where unobservable",
        "va_deg": "Voltage angles as the PMUs see them, turning when the frequency is off nominal",
        "sigma_pu": "The expected RMS size of each voltage's complex error",
        "unverified_angles": "The buses whose `va_deg` is in the network file's convention, and may be a multiple "
        "of 30 degrees from what a PMU there would read: the file gives no vector groups, and no voltage is "
        "measured behind their transformers",
        "basis": "With SCADA or assumed loads: what each voltage rests on, as `pmu`, `scada`, `assumed` or null",
        "objective": "Weighted sum of squared residuals of the readings used; chi-square on healthy data",
        "degrees_of_freedom": "Real equations less real unknowns, which is the objective's expected value",
        "consistent": "False if the readings used still fail a bad-data test, so that the sigmas are too hopeful",
        "rejected": "The channels that arrived and were left out, each as `pmu` (IDCODE) and `channel`",
        "rejected_zero_injections": "The buses whose zero injection was left out",
        "rejected_branches": "The branches whose impedance and ratio did not fit, and were left out",
        "dead": "The buses of islands that have no voltage, or nothing to give them one",
        "switched": "Branches that differ from the network file, as `branch` and `closed`",
        "injections": "With `flows = true`: arrays `p_mw`, `q_mvar` and `sigma_mva`, parallel to `bus`",
        "flows": "With `flows = true`: parallel arrays `branch`, `p_from_mw`, `q_from_mvar`, `p_to_mw`, "
        "`q_to_mvar` (each into the branch), `sigma_mva` and `loading_percent`",
    }

    def __init__(self, context: Context, settings: StateSettings) -> None:
        if (grid := context.site.grid) is None or (live := context.live) is None:
            raise SwitchedOff("it needs a [grid] table with a network and a channel map")
        if not len(grid.channels.points):
            raise SwitchedOff("the channel map has no voltage or current")
        self._context, self._settings, self._grid, self._live = context, settings, grid, live
        self._estimator = StateEstimator(
            grid.network,
            grid.channels,
            zero_injection=grid.zero_injection,
            max_sigma_pu=settings.max_sigma_pu,
            model_error=grid.model_error,
            _live=live,
        )
        self._names = ChannelNames(grid.channels)
        self._hybrid: HybridState | None = None
        if context.site.settings.scada or settings.assume_loads:
            options = {"assume_loads": settings.assume_loads, "max_sigma_pu": settings.max_sigma_pu}
            self._hybrid = HybridState(context, grid, live, self._names, **options)
        self._faults = FaultAlarms(context, grid, self._estimator.faults, self._names)
        self._blindness = BlindnessAlarms(context, grid, self._estimator.coverage(), self._names)
        self._limits = LimitAlarms(context, grid.network)
        self._metrics = StateMetrics(grid.network)
        self._buses = constant(grid.network.buses.number)
        points = grid.channels.points
        witnesses = points.bus_position[points.kind == PointKind.VOLTAGE]
        self._is_unverified = Zones(grid.network).unwitnessed_deltas(witnesses)
        self._branches = constant(grid.network.branch_names)
        buses = [f"bus:{number}" for number in grid.network.buses.number.tolist()]
        branches = [f"branch:{name}" for name in grid.network.branch_names]
        self._voltage_table = SignalTable(self.topic, "state", buses, ("vm_pu", "va_deg", "sigma_pu"), True)
        self._injection_table = SignalTable(self.topic, "injections", buses, _INJECTIONS, True, stored=0)
        self._flow_table = SignalTable(self.topic, "flows", branches, _FLOWS, True, stored=2)
        self._suspects: frozenset[int] = frozenset()
        self._latest: Estimate | None = None
        self._fields: dict[str, Any] = {}
        self._time_ns = 0
        self._intervals: dict[str, int] = {}
        self._unchecked: dict[str, Bools | None] = {}

    def report(self) -> Report:
        network, numbers = self._grid.network, self._grid.network.buses.number
        flow = solve_power_flow(network)
        coverage = self._estimator.coverage(flow.voltage_pu if flow.converged else None)
        buses = {
            level.name.lower(): numbers[coverage.observability == level].tolist() for level in Observability
        }
        critical, unused = (
            [self._names.point_label(point) for point in np.flatnonzero(chosen).tolist()]
            for chosen in (coverage.critical, ~coverage.used)
        )
        notes = {
            "unobservable buses": buses["unobservable"],
            "buses that nothing feeds": buses["dead"],
            "buses whose angle may be a multiple of 30 degrees off, as the file has no vector groups and no PMU "
            "stands behind their transformers": numbers[
                self._is_unverified & (coverage.sigma_pu > 0)
            ].tolist(),
            "critical channels, whose errors no other channel would show": critical,
            "generator currents not used, as their bus has another load or generator": unused,
        }
        counts = ", ".join(f"{len(found)} {level}" for level, found in buses.items() if found)
        return Report(
            f"{len(numbers)} buses: {counts}",
            tuple(f"{title}: {listed(names, 12)}" for title, names in notes.items() if names)
            + describe_fill(
                self._context.site.settings.scada, self._settings.assume_loads, len(buses["unobservable"])
            ),
            {
                "bus": numbers.tolist(),
                "observability": _LEVELS[coverage.observability].tolist(),
                "sigma_pu": coverage.sigma_pu.tolist(),
                "unobservable": buses["unobservable"],
                "critical_channels": critical,
            },
            can_compute=len(buses["unobservable"]) + len(buses["dead"]) < len(numbers),
        )

    def warm_up(self) -> None:
        self._estimator.warm_up()
        if self._hybrid:
            self._hybrid.tracker.warm_up()
        six_decimals(to_polar(np.ones(1, np.complex128))[0])

    def process(self, sample: Sample) -> None:
        assert sample.measurements is not None
        self._follow_doubts()
        self._names.follow(sample.frames)
        estimate = self._estimator.estimate(sample.time_ns, self._live.calibrated(sample.measurements))
        sample.state = GridState(estimate.voltage_pu, estimate.sigma_pu, estimate.network, estimate.rejected)
        if self._hybrid:
            estimate = self._hybrid.fill(sample.time_ns, sample.measurements, estimate)
            sample.state = sample.state._replace(whole=self._hybrid.tracker.whole)
        signals, publisher, time_ns = self._context.signals, self._context.publisher, sample.time_ns
        voltages = signals.publish(self._voltage_table, time_ns, partial(_voltages, estimate))
        if publisher.wants(self.topic):
            message = self._message(estimate, voltages)
            if self._settings.flows:
                message["injections"] = _lean_fields(_INJECTIONS, _injections(estimate))
                message["flows"] = {"branch": self._branches, **_lean_fields(_FLOWS, _flows(estimate))}
            publisher.publish(self.topic, time_ns, message)
        self._latest = estimate

    def follow_up(self, sample: Sample) -> None:
        if sample.state and sample.measurements and self._latest:
            signals = (
                self._context.signals
            )  # only now, so that the state's message need not wait for a reader
            signals.publish(self._injection_table, sample.time_ns, partial(_injections, self._latest))
            signals.publish(self._flow_table, sample.time_ns, partial(_flows, self._latest))
            self._metrics.add(sample.time_ns, self._latest)
            self._check(sample.time_ns, sample.period_s, self._latest, sample.measurements)
            self._time_ns = sample.time_ns
            if self._hybrid:
                self._hybrid.follow_up()

    def collect(self) -> Iterable[Series]:
        yield from self._metrics.collect(self._latest, self._estimator.model_error)
        yield from basis_series(self._latest) if self._latest else ()
        yield from self._hybrid.collect() if self._hybrid else ()

    def status(self) -> Mapping[str, Any]:
        if (estimate := self._latest) is None:
            return {}
        names = self._grid.network.branch_names
        return {
            "bus": self._buses,
            "observability": _LEVELS[estimate.observability].tolist(),
            "basis": BASES[bases(estimate)].tolist(),
            "fill": self._hybrid.status() if self._hybrid else None,
            "branch": self._branches,
            "p_from_mw": _lean(estimate.flows.from_mva.real),
            "loading_percent": _lean(estimate.flows.loading_percent),
            "open_branches": [names[k] for k in np.flatnonzero(~estimate.network.branches.in_service)],
        }

    def _follow_doubts(self) -> None:
        if self._live.doubted is not self._suspects:
            self._suspects = self._live.doubted
            self._estimator.excuse_branches(self._suspects)
            self._faults.excuse(self._suspects)

    def _message(self, estimate: Estimate, voltages: SignalValues) -> dict[str, Any]:
        self._renew_fields(estimate)
        numbers = self._grid.network.buses.number
        return {
            "bus": self._buses,
            "vm_pu": six_decimals(voltages.arrays["vm_pu"]),
            "va_deg": six_decimals(voltages.arrays["va_deg"]),
            "objective": estimate.objective,
            "degrees_of_freedom": estimate.degrees_of_freedom,
            "consistent": estimate.consistent,
            "rejected_zero_injections": numbers[estimate.rejected_zero_injections],
            "rejected_branches": [self._grid.network.branch_names[k] for k in estimate.rejected_branches],
            **self._fields,
        }

    def _renew_fields(self, estimate: Estimate) -> None:
        """Serialise the fields that seldom change only when they have."""
        last = self._latest if self._fields else None
        if last is None or estimate.sigma_pu is not last.sigma_pu:
            self._fields["sigma_pu"] = constant(_three_digits(estimate.sigma_pu))
            is_unverified = self._is_unverified & ~np.isnan(estimate.sigma_pu)
            self._fields["unverified_angles"] = constant(self._grid.network.buses.number[is_unverified])
        if self._hybrid and (last is None or not np.array_equal(bases(estimate), bases(last))):
            self._fields["basis"] = constant(BASES[bases(estimate)].tolist())
        if last is None or estimate.observability is not last.observability:
            is_dead = estimate.observability == Observability.DEAD
            self._fields["dead"] = constant(self._grid.network.buses.number[is_dead])
        if last is None or not np.array_equal(estimate.rejected, last.rejected):
            rows = self._grid.channels.points.channel_rows[np.flatnonzero(estimate.rejected)]
            self._fields["rejected"] = constant([self._names.entry(row) for row in rows[rows >= 0].tolist()])
        if last is None or estimate.network is not last.network:
            closed, network = estimate.network.branches.in_service, self._grid.network
            moved = np.flatnonzero(closed != network.branches.in_service)
            self._fields["switched"] = [
                {"branch": network.branch_names[k], "closed": bool(closed[k])} for k in moved
            ]

    def _check(self, time_ns: int, period_s: float, estimate: Estimate, measurements: Measurements) -> None:
        """Look for each sort of alarm about ten times a second."""
        if time_ns - self._time_ns > max(_GAP_NS, 2.5e9 * period_s):
            self._limits.forget_pending()
        if self._is_time("faults", time_ns):
            self._faults.check(time_ns)
            if self._hybrid:
                self._hybrid.check()
        if self._is_time_or_new("blindness", time_ns, measurements.due):
            self._blindness.check(time_ns, estimate, measurements)
        if self._is_time_or_new("voltages", time_ns, measurements.due):
            self._limits.check_voltages(time_ns, estimate)
        if self._is_time_or_new("flows", time_ns, measurements.due):
            self._limits.check_flows(time_ns, estimate)

    def _is_time_or_new(self, check: str, time_ns: int, due: Bools) -> bool:
        """Also for a set that has a source which this interval's checks have not, so that a slow one counts."""
        if self._is_time(check, time_ns):
            self._unchecked[check] = None if due.all() else ~due
            return True
        if (unchecked := self._unchecked[check]) is None or not (unchecked & due).any():
            return False
        unchecked &= ~due
        return True

    def _is_time(self, check: str, time_ns: int) -> bool:
        """Once in each interval, and each check at its own point in it, so that no set bears them all."""
        interval = (time_ns + _CHECKS.index(check) * _CHECK_EVERY_NS // len(_CHECKS)) // _CHECK_EVERY_NS
        is_time, self._intervals[check] = interval != self._intervals.get(check), interval
        return is_time


def _voltages(estimate: Estimate) -> Columns:
    return *to_polar(estimate.voltage_pu), estimate.sigma_pu


def _injections(estimate: Estimate) -> Columns:
    power_mva, sigma_mva = estimate.injections
    return power_mva.real, power_mva.imag, sigma_mva


def _flows(estimate: Estimate) -> Columns:
    yield from (estimate._from_mva.real, estimate._from_mva.imag)
    flows = estimate.flows
    yield from (flows.to_mva.real, flows.to_mva.imag, flows.sigma_mva, flows.loading_percent)


def _lean_fields(quantities: Iterable[str], columns: Columns) -> dict[str, NDArray[np.float32]]:
    return {name: _lean(np.asarray(column)) for name, column in zip(quantities, columns, strict=True)}


def _three_digits(values: Floats) -> NDArray[np.float32]:
    scale = 10 ** (2 - np.floor(np.log10(np.maximum(values, 1e-12))))
    return _lean(np.rint(values * scale) / scale)


def _lean(values: Floats) -> NDArray[np.float32]:
    """Seven digits are more than any PMU has, and half as long in JSON."""
    return values.astype(np.float32)
