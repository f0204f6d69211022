"""One set's result, and the flows that follow from it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from phasord.grid._core.incremental import Factorisation
from phasord.grid._network import Network
from phasord.kernels._branch_power import end_powers, known_currents
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

_UNKNOWN_FLOW_PU = 3.0
"""A flow whose sigma is larger says nothing."""


class Flows(NamedTuple):
    """Per branch, in MW + j Mvar into the branch. NaN where unknown, and 0 where it is open."""

    from_mva: Complexes
    to_mva: Complexes
    sigma_mva: Floats
    loading_percent: Floats
    """The apparent power at the busier end against the rating; NaN without one."""
    angle_deg: Floats
    """Across the branch, from end less to end, less any phase shift."""


class Injections(NamedTuple):
    """Per bus, in MW + j Mvar into the network. NaN where a flow at the bus is unknown."""

    power_mva: Complexes
    sigma_mva: Floats
    """As if the errors of its flows were independent."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """The state of the grid at one instant. Arrays are per bus, in the network's order, unless noted."""

    voltage_pu: Complexes
    """NaN where it cannot be known."""
    sigma_pu: Floats
    """The expected RMS size of the complex error."""
    observability: Ints
    """Values of `Observability`."""
    objective: float
    """The weighted sum of squared residuals, which is chi-square on healthy data."""
    degrees_of_freedom: int
    consistent: bool
    """The readings that were used pass both bad-data tests."""
    rejected: Bools
    """Per point of the channel map: it arrived, and was left out."""
    rejected_zero_injections: Ints
    """The positions of the buses that should inject nothing, but do."""
    _factor: Factorisation = field(repr=False)
    _unknowns: Complexes = field(repr=False)
    rejected_branches: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    """The positions of the branches whose impedance and ratio do not fit, and were left out."""

    @property
    def network(self) -> Network:
        """With the breakers and taps as they stood. It is a new object whenever one has moved."""
        return self._factor.model.network

    @cached_property
    def _series_pu(self) -> Complexes:
        """Each branch's series current; NaN where it is unknown."""
        model, branches = self._factor.model, self.network.branches
        series_pu = np.empty(len(branches), np.complex128)
        known_currents(
            self.voltage_pu,
            branches.from_position,
            branches.to_position,
            self._unknowns,
            self._factor.series_sigma_pu,
            model.structure.branch_column,
            model.current_unit_pu,
            _UNKNOWN_FLOW_PU,
            series_pu,
        )
        return series_pu

    @property
    def _series_sigma_pu(self) -> Floats:
        return self._factor.series_sigma_pu

    def _power_mva(self, side: int) -> Complexes:
        """Into each branch at its from end, which is side 0, or at its to end."""
        ends, branches = self._factor.model.ends, self.network.branches
        buses, power_mva = (
            branches.to_position if side else branches.from_position,
            np.empty_like(self._series_pu),
        )
        currents = self._series_pu, ends.by_current, ends.by_voltage
        end_powers(
            side,
            self.voltage_pu,
            buses,
            branches.in_service,
            *currents,
            float(self.network.base_mva),
            power_mva,
        )
        return power_mva

    @cached_property
    def _from_mva(self) -> Complexes:
        """The history stores this with every set, without the cost of all the `flows`."""
        return self._power_mva(0)

    @cached_property
    def flows(self) -> Flows:
        branches, base_mva = self.network.branches, self.network.base_mva
        start, end = self.voltage_pu[branches.from_position], self.voltage_pu[branches.to_position]
        from_mva, to_mva = self._from_mva, self._power_mva(1)
        apparent_mva = np.maximum(np.abs(from_mva), np.abs(to_mva))
        voltage_share = apparent_mva * self.sigma_pu[branches.from_position]
        sigma_mva = np.sqrt((base_mva * self._series_sigma_pu) ** 2 + voltage_share**2)
        angle_deg = np.degrees(np.angle(start * end.conj()) - branches.shift_rad)
        angle_deg -= 360 * np.round(angle_deg / 360)
        loading_mva = np.maximum(branches.loading_mva(from_mva, start), branches.loading_mva(to_mva, end))
        is_open = np.flatnonzero(~branches.in_service)
        for values in (sigma_mva, loading_mva):
            values[is_open] = 0
        return Flows(from_mva, to_mva, sigma_mva, 100 * loading_mva / branches.rating_mva, angle_deg)

    @cached_property
    def injections(self) -> Injections:
        network, flows = self.network, self.flows
        power_mva = network.base_mva * np.abs(self.voltage_pu) ** 2 * network.buses.shunt_pu.conj()
        ends = np.append(network.branches.from_position, network.branches.to_position)
        np.add.at(power_mva, ends, np.append(flows.from_mva, flows.to_mva))
        sigma_mva = np.sqrt(np.bincount(ends, np.tile(flows.sigma_mva**2, 2), len(power_mva)))
        return Injections(power_mva, np.where(np.isnan(power_mva), np.nan, sigma_mva))
