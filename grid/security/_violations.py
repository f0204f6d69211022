"""The limits of the network file that a solution breaks."""

from typing import Literal, NamedTuple

import numpy as np

from phasord.grid._network import Network
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

_OVERLOAD_STEP = 0.1
_VOLTAGE_STEP_PU = 0.03
_NOTICED = 0.05
"""In steps. A limit that was broken already counts against an outage only if it gets this much worse."""
_ROUNDING = 1e-4


class Violation(NamedTuple):
    kind: Literal["overload", "low_voltage", "high_voltage"]
    subject: str
    """As "bus:8" or "branch:7-8-2"."""
    value: float
    """In MVA for an overload, and per unit for a voltage."""
    limit: float

    def __str__(self) -> str:
        where = self.subject.replace(":", " ")
        if self.kind == "overload":
            return f"{where} at {self.value / self.limit:.1%} of its rating"
        return f"{where} at {self.value:.3f} pu"


class Violations(NamedTuple):
    total: int = 0
    worst: tuple[Violation, ...] = ()
    severity: float = 0.0
    """How far the worst goes beyond its limit, in steps of 10 % of a rating or 0.03 pu of voltage."""


class LimitCheck:
    """Judges solutions against the ratings and voltage limits, and against the intact grid's solution."""

    def __init__(self, network: Network, intact_pu: Complexes, most_listed: int = 5) -> None:
        self._network = network
        self._most_listed = most_listed
        branches, buses = network.branches, network.buses
        self._rated = np.flatnonzero(branches.in_service & np.isfinite(branches.rating_mva))
        self._ends = branches.from_position[self._rated], branches.to_position[self._rated]
        self._two_ports = [admittance[self._rated] for admittance in network.branch_admittances()]
        self._ratings_mva = branches.rating_mva[self._rated]
        has_range = (intact_pu != 0) & (buses.maximum_voltage_pu > buses.minimum_voltage_pu)
        self._lowest_pu = np.where(has_range, buses.minimum_voltage_pu, -np.inf)
        self._highest_pu = np.where(has_range, buses.maximum_voltage_pu, np.inf)
        values, excess = self._measure(intact_pu, np.zeros(0, np.int64))
        self.intact = self._summarise(values, excess, excess > _ROUNDING)
        self._tolerated = np.where(excess > _ROUNDING, excess + _NOTICED, _ROUNDING)

    def after(self, voltage_pu: Complexes, opened: Ints) -> Violations:
        """Those that an outage causes or makes worse."""
        values, excess = self._measure(voltage_pu, opened)
        return self._summarise(values, excess, excess > self._tolerated)

    def _measure(self, voltage_pu: Complexes, opened: Ints) -> tuple[Floats, Floats]:
        """The rated flows and then the voltages, and how many steps each is past its limit."""
        start, end = (voltage_pu[ends] for ends in self._ends)
        from_from, from_to, to_from, to_to = self._two_ports
        loading = self._network.branches.loading_mva
        flow_pu = np.maximum(
            loading(start * (from_from * start + from_to * end), start, self._rated),
            loading(end * (to_from * start + to_to * end), end, self._rated),
        )
        for branch in opened:
            flow_pu[self._rated == branch] = 0.0
        flow_mva, magnitude = flow_pu * self._network.base_mva, np.abs(voltage_pu)
        overload = (flow_mva / self._ratings_mva - 1) / _OVERLOAD_STEP
        outside = np.maximum(self._lowest_pu - magnitude, magnitude - self._highest_pu) / _VOLTAGE_STEP_PU
        return np.concatenate([flow_mva, magnitude]), np.concatenate([overload, outside])

    def _summarise(self, values: Floats, excess: Floats, broken: Bools) -> Violations:
        found = np.flatnonzero(broken)
        worst = found[np.argsort(-excess[found], kind="stable")[: self._most_listed]].tolist()
        listed = tuple(self._violation(index, float(values[index])) for index in worst)
        return Violations(len(found), listed, float(excess[found].max(initial=0.0)))

    def _violation(self, index: int, value: float) -> Violation:
        if index < len(self._rated):
            name = self._network.branch_names[self._rated[index]]
            return Violation("overload", f"branch:{name}", value, float(self._ratings_mva[index]))
        bus = index - len(self._rated)
        subject = f"bus:{self._network.buses.number[bus]}"
        if value < self._lowest_pu[bus]:
            return Violation("low_voltage", subject, value, float(self._lowest_pu[bus]))
        return Violation("high_voltage", subject, value, float(self._highest_pu[bus]))
