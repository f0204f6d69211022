"""The state estimate as Prometheus series."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from phasord.daemon._metrics import MAX_SERIES, Extremes, Labels, Metric, Series
from phasord.grid import ModelError, Network
from phasord.grid.state import Estimate, Observability

ESTIMATES = Metric("phasord_state_estimates_total", "counter", "Sets whose state was estimated.")
REJECTING = Metric("phasord_state_rejecting_sets_total", "counter", "Sets from which a reading was left out.")
INCONSISTENT = Metric(
    "phasord_state_inconsistent_sets_total", "counter", "Sets whose remaining readings still disagreed."
)
OBJECTIVE = Metric("phasord_state_objective", "gauge", "Weighted sum of squared residuals.")
FREEDOM = Metric("phasord_state_degrees_of_freedom", "gauge", "What the objective is on healthy data.")
REJECTED = Metric("phasord_state_rejected_phasors", "gauge", "Phasors left out of the latest estimate.")
MODEL_ERROR = Metric(
    "phasord_state_model_error_ratio",
    "gauge",
    "One sigma of the error that the network file is taken to have.",
    ("parameter",),
)
BUSES = Metric("phasord_state_buses", "gauge", "Buses by how their voltage is known.", ("observability",))
VOLTAGE = Metric("phasord_bus_voltage_pu", "gauge", "Estimated voltage magnitude.", ("bus",))
LOWEST = Metric("phasord_bus_voltage_min_pu", "gauge", "Its least in the last 15 to 30 s.", ("bus",))
HIGHEST = Metric("phasord_bus_voltage_max_pu", "gauge", "Its greatest in the last 15 to 30 s.", ("bus",))
SIGMA = Metric("phasord_bus_voltage_sigma_pu", "gauge", "Expected RMS error of the voltage.", ("bus",))
ANGLE = Metric(
    "phasord_bus_angle_radians",
    "gauge",
    "Voltage angle against the reference bus, or while that is unknown, against the mean.",
    ("bus",),
)
INJECTION = Metric("phasord_bus_injection_watts", "gauge", "Active power into the network.", ("bus",))
REACTIVE_INJECTION = Metric(
    "phasord_bus_injection_vars", "gauge", "Reactive power into the network.", ("bus",)
)
FLOW = Metric("phasord_branch_flow_watts", "gauge", "Active power into the from end.", ("branch",))
REACTIVE_FLOW = Metric("phasord_branch_flow_vars", "gauge", "Reactive power into the from end.", ("branch",))
LOADING = Metric("phasord_branch_loading_ratio", "gauge", "Apparent power over the rating.", ("branch",))
CLOSED = Metric("phasord_branch_closed", "gauge", "1 if the estimate takes it as closed.", ("branch",))


class StateMetrics:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._extremes = Extremes(len(network.buses))
        self._estimates = self._rejecting = self._inconsistent = 0

    def add(self, time_ns: int, estimate: Estimate) -> None:
        self._extremes.add(time_ns, np.abs(estimate.voltage_pu[:MAX_SERIES]))
        self._estimates += 1
        others = len(estimate.rejected_zero_injections) + len(estimate.rejected_branches)
        self._rejecting += bool(others or estimate.rejected.any())
        self._inconsistent += not estimate.consistent

    def collect(self, estimate: Estimate | None, model_error: ModelError) -> Iterable[Series]:
        yield ESTIMATES.one(self._estimates)
        yield REJECTING.one(self._rejecting)
        yield INCONSISTENT.one(self._inconsistent)
        if estimate is None:
            return
        yield OBJECTIVE.one(estimate.objective)
        yield FREEDOM.one(estimate.degrees_of_freedom)
        yield REJECTED.one(int(estimate.rejected.sum()))
        for parameter, percent in model_error._asdict().items():
            yield MODEL_ERROR.one(percent / 100, parameter=parameter)
        for level, count in zip(Observability, np.bincount(estimate.observability, minlength=5), strict=True):
            yield BUSES.one(count, observability=level.name.lower())
        buses, branches = self._labels
        voltage_pu = estimate.voltage_pu
        references = voltage_pu[self._network.buses.is_reference & (np.abs(voltage_pu) > 0.5)]
        reference = references[0] if len(references) else np.nansum(voltage_pu)
        yield VOLTAGE.many(buses, np.abs(voltage_pu))
        yield LOWEST.many(buses, self._extremes.lowest())
        yield HIGHEST.many(buses, self._extremes.highest())
        yield SIGMA.many(buses, estimate.sigma_pu)
        yield ANGLE.many(buses, np.angle(voltage_pu[:MAX_SERIES] * np.conj(reference)))
        yield INJECTION.many(buses, 1e6 * estimate.injections.power_mva.real)
        yield REACTIVE_INJECTION.many(buses, 1e6 * estimate.injections.power_mva.imag)
        yield FLOW.many(branches, 1e6 * estimate.flows.from_mva.real)
        yield REACTIVE_FLOW.many(branches, 1e6 * estimate.flows.from_mva.imag)
        yield LOADING.many(branches, estimate.flows.loading_percent / 100)
        yield CLOSED.many(branches, estimate.network.branches.in_service)

    @cached_property
    def _labels(self) -> tuple[Labels, Labels]:
        network = self._network
        return Labels(bus=network.buses.number[:MAX_SERIES]), Labels(branch=network.branch_names[:MAX_SERIES])
