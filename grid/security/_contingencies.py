"""What each outage does to one operating point, by warm-started AC power flows."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from phasord.grid._input.errors import InputError
from phasord.grid._network import Generators, Network
from phasord.grid._outages import Outage
from phasord.grid._power_flow import FlowEquations, FlowPoint
from phasord.grid._topology import radial_branches
from phasord.grid._wording import listed
from phasord.grid.security._continuation import Tracing, pv_curve
from phasord.grid.security._violations import LimitCheck, Violations
from phasord.kernels._jit import Bools, Floats, Ints

_TOLERANCE_PU = 1e-6
_MARGIN_PRECISION = 1e-4


@dataclass(frozen=True)
class Contingency:
    """The result of one outage. Numbers that do not apply are NaN."""

    outage: Outage
    status: Literal["solved", "did_not_converge", "islands"]
    """Of the power flow without reactive limits. An outage that splits the grid is not solved."""
    rsi: float = np.nan
    """The reactive support index: minus the extra reactive output, in generator capacities."""
    rsi_normalised: float = np.nan
    extra_reactive_mvar: float = np.nan
    exhausts_reactive_reserve: bool = False
    """There is a solution only if generators go beyond their reactive limits."""
    violations: Violations = field(default_factory=Violations)
    islanded_buses: tuple[int, ...] = ()
    lost_load_mw: float = 0.0
    """In the islands that have no generator."""
    load_factor: float = np.nan
    """At the nose of the PV curve after the outage. Found for the worst few only."""

    @property
    def severity(self) -> float:
        """That of its violations, or infinite if there is no solution."""
        collapses = self.status == "did_not_converge" or self.exhausts_reactive_reserve
        return np.inf if collapses else self.violations.severity

    @property
    def is_insecure(self) -> bool:
        return self.severity > 0

    def consequence(self) -> str:
        """In a few words; empty if nothing is amiss."""
        if self.status == "islands":
            count = len(self.islanded_buses)
            buses = f"bus {self.islanded_buses[0]}" if count == 1 else f"{count} buses"
            return f"cuts off {buses}" + (
                f" and {self.lost_load_mw:.4g} MW of load" if self.lost_load_mw else ""
            )
        if self.status == "did_not_converge":
            return "no power flow solution"
        if self.exhausts_reactive_reserve:
            return "no solution within the reactive limits"
        total, worst, _ = self.violations
        return listed(worst, 1, total=total)


class OutageSolver:
    """The RSI is defined on flows without reactive limits. Violations come from flows with them.

    `rated` gives the capacities that weight the RSI, where the network's limits have been widened.
    Raises `InputError` if the intact grid has no solution.
    """

    def __init__(
        self, network: Network, reactive_limits: bool = True, rated: Generators | None = None
    ) -> None:
        self.network = network
        self._equations = equations = FlowEquations(network)
        if not equations.alive.any():
            raise InputError("no generator is in service, so there is no power flow to study")
        self._unlimited = equations.start()
        if not equations.solve(self._unlimited, False):
            raise InputError(
                "the power flow of the intact grid does not converge; check its loads and generation"
            )
        self._intact_output_pu = equations.reactive_output_pu()
        self.voltage_pu = equations.voltage_pu()
        self._limited = self._unlimited.copy()
        self.reactive_limits = reactive_limits and equations.solve(self._limited, True)
        if self.reactive_limits:
            self.voltage_pu = equations.voltage_pu()
        self._weights = _reactive_weights(equations, rated or network.generators)
        self._check = LimitCheck(network, self.voltage_pu)
        self.violations = self._check.intact
        self.lost_load_mw = float(network.buses.load_pu.real @ (network.buses.in_service & ~equations.alive))
        self.lost_load_mw *= network.base_mva

    def solve(self, outage: Outage) -> Contingency:
        equations, opened = self._equations, self._positions(outage)
        if (len(opened) > 1 or self._radial[opened].any()) and (split := self._split(outage, opened)):
            return split
        equations.jacobian.take_out(opened)
        point = self._unlimited.copy()
        if not equations.solve(point, False, _TOLERANCE_PU):
            return Contingency(outage, "did_not_converge")
        extra_pu = equations.reactive_output_pu() - self._intact_output_pu
        holds = not self.reactive_limits or self._solve_within_limits(point)
        return Contingency(
            outage,
            "solved",
            rsi=-float(self._weights @ extra_pu),
            extra_reactive_mvar=float(extra_pu.sum()) * self.network.base_mva,
            exhausts_reactive_reserve=not holds,
            violations=self._check.after(equations.jacobian.voltage_pu, opened) if holds else Violations(),
        )

    def with_load_factor(self, result: Contingency) -> Contingency:
        """The RSI is only a screen; the PV margin after the outage confirms it."""
        if result.status != "solved" or result.exhausts_reactive_reserve:
            return result
        tracing = Tracing(self.reactive_limits, precision=_MARGIN_PRECISION)
        curve = pv_curve(self._without(self._positions(result.outage)), tracing, self.voltage_pu)
        return replace(result, load_factor=curve.load_factor) if curve and curve.reaches_nose else result

    def _solve_within_limits(self, unlimited: FlowPoint) -> bool:
        """Start from the intact grid's limited solution, moved as the outage moved the unlimited one."""
        point = self._limited.copy()
        point.polar += unlimited.polar - self._unlimited.polar
        return self._equations.solve(point, True, _TOLERANCE_PU)

    def _positions(self, outage: Outage) -> Ints:
        return np.array(sorted({*map(self.network.find_named_branch, outage.branches)}), np.int64)

    def _without(self, opened: Ints) -> Network:
        in_service = self.network.branches.in_service.copy()
        in_service[opened] = False
        return self.network.with_branches(in_service=in_service)

    def _split(self, outage: Outage, opened: Ints) -> Contingency | None:
        network, before, after = self.network, self._islands, self._without(opened).islands()
        if after.max() == before.max():
            return None
        by_size = np.argsort(-np.bincount(after)[after], kind="stable")
        mainland = after[by_size[np.unique(before[by_size], return_index=True)[1]]]
        generators = network.generators
        dark = ~np.isin(after, after[generators.bus_position[generators.in_service]]) & self._equations.alive
        return Contingency(
            outage,
            "islands",
            islanded_buses=tuple(network.buses.number[after != mainland[before]].tolist()),
            lost_load_mw=float(network.buses.load_pu.real @ dark) * network.base_mva,
        )

    @cached_property
    def _radial(self) -> Bools:
        return radial_branches(self.network)

    @cached_property
    def _islands(self) -> Ints:
        return self.network.islands()


def _reactive_weights(equations: FlowEquations, generators: Generators) -> Floats:
    """Per bus: 1 / Qmax of its generators together. Where that is unusable, their rating stands in."""
    capacity_pu = equations.per_bus(generators.maximum_reactive_pu)
    rating_pu = equations.per_bus(generators.base_mva / equations.network.base_mva)
    for fallback_pu in (rating_pu, 1.0):
        capacity_pu = np.where(np.isfinite(capacity_pu) & (capacity_pu > 0), capacity_pu, fallback_pu)
    return 1 / capacity_pu
