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
    is_of_the_grid=True,
)
OVERLOAD = AlarmKind(
    "overload",
    "A branch's estimated apparent power, in per cent of its rating in the network file, is above the limit "
    "by more than twice its sigma. With `lines.use_ampacity`, a line's current is held against its ampacity instead",
    hold_off_s=2.0,
    high=100.0,
    deadband=2.0,
    is_of_the_grid=True,
)
ANGLE_DIFFERENCE = AlarmKind(
    "angle_difference",
    "The size of the angle across a closed branch, in degrees and less any phase shift, is above the limit",
    hold_off_s=1.0,
    high=45.0,
    deadband=1.0,
    is_of_the_grid=True,
)
_LEAST_VOLTAGE_PU = 0.01


class LimitAlarms:
    def __init__(self, context: Context, network: Network) -> None:
        buses, names = network.buses, network.branch_names
        assert context.live
        self._live, self._network, self._branches = context.live, network, network.branches
        self._base_amperes = network.base_amperes()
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
        self._loading = Limits(context.alarms.watch(OVERLOAD, "state"), subjects, self._word_overload)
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
        loading_percent, margin_percent = flows.loading_percent, 200 * flows.sigma_mva / branches.rating_mva
        if ampacity_a := self._live.ampacity_a:
            rated, loading_percent = np.array(list(ampacity_a)), loading_percent.copy()
            ends = np.array([branches.from_position[rated], branches.to_position[rated]])
            amperes_per_mva = self._base_amperes[ends] / self._network.base_mva
            # A conductor that the sun alone takes to its limit may carry nothing.
            percent_per_mva = 100 * amperes_per_mva / np.maximum(list(ampacity_a.values()), 1.0)
            percent_per_mva /= np.maximum(np.abs(estimate.voltage_pu[ends]), _LEAST_VOLTAGE_PU)
            power_mva = np.abs([flows.from_mva[rated], flows.to_mva[rated]])
            loading_percent[rated] = (power_mva * percent_per_mva).max(axis=0)
            margin_percent[rated] = 2 * flows.sigma_mva[rated] * percent_per_mva[0]
        self._loading.check_within(time_ns, loading_percent, margin_percent)
        is_dead = estimate.observability[branches.from_position] == Observability.DEAD
        is_loaded = estimate.network.branches.in_service & ~is_dead
        self._angle.check(time_ns, np.where(is_loaded, np.abs(flows.angle_deg), 0.0))

    def forget_pending(self) -> None:
        for limits in (self._voltage, self._loading, self._angle):
            limits.forget_pending()

    def _word_overload(self, branch: int, value: float, limit: float) -> str:
        rating = f"rating of {self._branches.rating_mva[branch]:g} MVA in the network file"
        if branch in self._live.ampacity_a:
            rating = f"weather-based ampacity of {self._live.ampacity_a[branch]:.0f} A"
        return (
            f"Branch {self._network.branch_names[branch]} carries {unlike(value, limit, 0)} % of its {rating}"
        )
