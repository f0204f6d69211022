"""Alarms on the estimated voltages, loadings and angles."""

import numpy as np

from phasord.daemon._alarms.limits import Limits
from phasord.daemon._alarms.rules import AlarmKind
from phasord.daemon._analytic import Context
from phasord.grid import Network
from phasord.grid._wording import unlike
from phasord.grid.state import Estimate, Observability

VOLTAGE_LIMIT = AlarmKind(
    "voltage_limit",
    "A bus's estimated voltage, in pu, is outside its limits by more than twice its sigma. "
    "The limits are the network file's, or 0.9 and 1.1 where it has none",
    hold_off_s=2.0,
    deadband=0.005,
)
OVERLOAD = AlarmKind(
    "overload",
    "A branch's estimated apparent power, in per cent of its rating in the network file, is above the limit "
    "by more than twice its sigma",
    hold_off_s=2.0,
    high=100.0,
    deadband=2.0,
)
ANGLE_DIFFERENCE = AlarmKind(
    "angle_difference",
    "The size of the angle across a closed branch, in degrees and less any phase shift, is above the limit",
    hold_off_s=1.0,
    high=45.0,
    deadband=1.0,
)


class LimitAlarms:
    def __init__(self, context: Context, network: Network) -> None:
        buses, names = network.buses, network.branch_names
        self._branches = network.branches
        has_limits = buses.maximum_voltage_pu > buses.minimum_voltage_pu
        self._voltage = Limits(
            context.alarms.watch(VOLTAGE_LIMIT, "state"),
            [f"bus:{number}" for number in buses.number.tolist()],
            lambda bus, value, limit: (
                f"Bus {buses.number[bus]} is at {unlike(value, limit)} pu, "
                f"{'below' if value < limit else 'above'} its limit of {limit:g} pu"
            ),
            np.where(has_limits, buses.minimum_voltage_pu, 0.9),
            np.where(has_limits, buses.maximum_voltage_pu, 1.1),
        )
        subjects = [f"branch:{name}" for name in names]
        self._loading = Limits(
            context.alarms.watch(OVERLOAD, "state"),
            subjects,
            lambda branch, value, limit: (
                f"Branch {names[branch]} carries {unlike(value, limit, 0)} % of its rating of "
                f"{network.branches.rating_mva[branch]:g} MVA"
            ),
        )
        self._angle = Limits(
            context.alarms.watch(ANGLE_DIFFERENCE, "state"),
            subjects,
            lambda branch, value, limit: (
                f"The angle across branch {names[branch]} is {unlike(value, limit, 1)} deg; its limit is {limit:g} deg"
            ),
        )

    def check_voltages(self, time_ns: int, estimate: Estimate) -> None:
        is_dead = estimate.observability == Observability.DEAD
        magnitude_pu = np.where(is_dead, np.nan, np.abs(estimate.voltage_pu))
        self._voltage.check_within(time_ns, magnitude_pu, 2 * estimate.sigma_pu)

    def check_flows(self, time_ns: int, estimate: Estimate) -> None:
        flows, branches = estimate.flows, self._branches
        self._loading.check_within(
            time_ns, flows.loading_percent, 200 * flows.sigma_mva / branches.rating_mva
        )
        is_dead = estimate.observability[branches.from_position] == Observability.DEAD
        is_loaded = estimate.network.branches.in_service & ~is_dead
        self._angle.check(time_ns, np.where(is_loaded, np.abs(flows.angle_deg), 0.0))

    def forget_pending(self) -> None:
        for limits in (self._voltage, self._loading, self._angle):
            limits.forget_pending()
