"""The rows of H: how each meter's phasor follows from the bus voltages, and from the branches' parameters.

Every row is a sum of currents into branch ends, plus a multiple of its own bus's voltage. A voltage has
no end, a branch current has one, and an injection has all those at its bus, with the bus's shunt. `Rows`
holds that incidence, which no switching or tap changes. End 2k is the from end of branch k, and 2k + 1
its to end.
"""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from phasord.grid._core.meters import Meters
from phasord.grid._network import Branches, Network
from phasord.kernels._incidence import sum_currents
from phasord.kernels._jit import Bools, Complexes, Floats, Ints
from phasord.kernels._ldl import Scalars

Parameter: TypeAlias = Literal["r", "x", "b", "tap"]
PARAMETERS: tuple[Parameter, ...] = ("r", "x", "b", "tap")
ADMITTANCE_PARAMETERS = ("g", "b_series", "bs")
"""The published form: the series admittance g + jb, and the shunt susceptance of one end."""

JUMPER_PU = 1e-4
"""A *jumper* is a branch of no more impedance, such as a coupler. No meter could show the voltage across it."""
_LEAST_IMPEDANCE_PU = 1e-5
"""Normal equations in the bus voltages alone lose all their digits on a smaller one."""


def parameter_values(network: Network) -> Floats:
    """Shape (4, branches), in the order of `PARAMETERS`."""
    branches = network.branches
    return np.array([branches.resistance_pu, branches.reactance_pu, branches.charging_pu, branches.tap])


def with_parameters(network: Network, values: Floats) -> Network:
    resistance, reactance, charging, tap = values.reshape(len(PARAMETERS), -1)
    return network.with_branches(
        resistance_pu=resistance, reactance_pu=reactance, charging_pu=charging, tap=tap
    )


def impedance_pu(network: Network) -> Complexes:
    return network.branches.resistance_pu + 1j * network.branches.reactance_pu


def is_jumper(network: Network) -> Bools:
    return np.asarray(np.abs(impedance_pu(network)) <= JUMPER_PU)


def end_coefficients(network: Network) -> Complexes:
    """Shape (ends, 2): the current into each end, per unit of its branch's from and to voltages."""
    return np.column_stack(network.branch_admittances()).reshape(-1, 2)


class SeriesForm(NamedTuple):
    """Shape (branches, 2): the current into each end, from the series current and that end's own voltage."""

    by_current: Complexes
    by_voltage: Complexes


def series_form(branches: Branches) -> SeriesForm:
    """With N the complex ratio, I_f = I / conj(N) + y_f V_f / |N|^2 and I_t = -I + y_t V_t; 0 if it is open."""
    closed, ratio = branches.in_service[:, None], branches.tap * np.exp(1j * branches.shift_rad)
    half_charging = 0.5j * branches.charging_pu
    shunts = (half_charging + branches.from_shunt_pu) / branches.tap**2, half_charging + branches.to_shunt_pu
    return SeriesForm(
        closed * np.column_stack([1 / ratio.conj(), -np.ones_like(ratio)]),
        np.where(closed, np.column_stack(shunts), 0j),
    )


def with_jumpers_lengthened(network: Network) -> Network:
    stretch = np.maximum(1.0, _LEAST_IMPEDANCE_PU / np.abs(impedance_pu(network)))
    branches = network.branches
    return network.with_branches(
        resistance_pu=branches.resistance_pu * stretch, reactance_pu=branches.reactance_pu * stretch
    )


def auditable(network: Network) -> Bools:
    """Shape (4, branches): the parameters that could be wrong. A line has no tap, and the shortest jumpers nothing."""
    real = network.branches.in_service & (np.abs(impedance_pu(network)) > 1.001 * _LEAST_IMPEDANCE_PU)
    return np.array([real, real, real, real & network.branches.is_transformer])


class Rows:
    """One row per meter."""

    def __init__(self, network: Network, meters: Meters) -> None:
        self.bus = bus = meters.bus_position
        self._is_voltage, self._is_injection = meters.is_voltage, meters.is_injection
        branch, branches = meters.branch_position, network.branches
        self._end_buses = np.column_stack([branches.from_position, branches.to_position])
        degrees = np.bincount(self._end_buses.ravel(), minlength=len(network.buses))
        counts = np.where(self._is_injection, degrees[bus], branch >= 0)
        starts, row = np.append(0, np.cumsum(counts)), np.repeat(np.arange(len(bus)), counts)
        # Each entry as if its row were an injection; and then those of the flows.
        by_bus = np.argsort(self._end_buses.ravel(), kind="stable")
        ends = by_bus[((np.cumsum(degrees) - degrees)[bus] - starts[:-1])[row] + np.arange(len(row))]
        flows = np.flatnonzero(branch >= 0)
        ends[starts[flows]] = 2 * branch[flows] + (branches.from_position[branch[flows]] != bus[flows])
        self.ends = sparse.csr_array((np.ones(len(ends)), ends, starts), (len(bus), self._end_buses.size))
        """Rows by ends: 1 where the row holds the current into that end."""
        by_end = self.ends.tocsc()
        self.entry_rows: Ints = by_end.indices.astype(np.int64)
        """An *entry* is a row that holds the current of one branch end. They are sorted by branch."""
        self._entry_ends = np.repeat(np.arange(self._end_buses.size), np.diff(by_end.indptr))
        self.entry_branches: Ints = self._entry_ends // 2
        self._branch_starts = by_end.indptr[::2].astype(np.int64)

    def phasors(self, network: Network) -> sparse.csr_array:
        """The matrix that turns bus voltages into the rows' phasors. Each row has an entry for its own bus."""
        layout = self._summed(end_coefficients(network), self.own(network))
        return sparse.csr_array(layout, (len(self.bus), len(network.buses)))

    def own(self, network: Network) -> Complexes:
        """Per row: the multiple of its own bus's voltage that it holds besides the currents."""
        return np.asarray(self._is_voltage + self._is_injection * network.buses.shunt_pu[self.bus])

    def involving(self, branches: Ints) -> Bools:
        """Per row: it holds a current of one of `branches`."""
        is_chosen = np.zeros(self._end_buses.shape)
        is_chosen[branches] = 1
        return np.asarray(self.ends @ is_chosen.ravel() > 0)

    def buses_of_rows(self, network: Network) -> sparse.csr_array:
        """The pattern of `phasors`, whatever the parameters."""
        closed = np.repeat(network.branches.in_service, 4).reshape(-1, 2)
        values, buses, starts = self._summed(closed, np.ones(len(self.bus)))
        return sparse.csr_array((values.real.copy(), buses, starts), (len(self.bus), len(network.buses)))

    def rows_of_branches(self) -> sparse.csr_array:
        shape = len(self._end_buses), len(self.bus)
        return sparse.csr_array((np.ones(len(self.entry_rows)), self.entry_rows, self._branch_starts), shape)

    def derivatives(self, network: Network, voltage_pu: Complexes, as_admittance: bool = False) -> Complexes:
        """Shape (parameters, entries, states), for voltages of shape (buses, states).

        With N the complex ratio and drop = V_f / N - V_t, the series admittance y gives
        I_f = y drop / conj(N) and I_t = -y drop; and dy/dr = -y^2, dy/dx = -j y^2.
        """
        branches, two_port = network.branches, network.branch_admittances()
        start, end = voltage_pu[branches.from_position].T, voltage_pu[branches.to_position].T
        ratio, on = branches.tap * np.exp(1j * branches.shift_rad), branches.in_service
        drop = on * (start / ratio - end)
        by_series = np.array([drop / ratio.conj(), -drop])
        by_shunt = 1j * on * np.array([start / branches.tap**2, end])
        if as_admittance:
            changes = [by_series, 1j * by_series, by_shunt]
        else:
            by_resistance = -by_series / impedance_pu(network) ** 2
            by_tap = [2 * two_port.from_from * start + two_port.from_to * end, two_port.to_from * start]
            changes = [by_resistance, 1j * by_resistance, by_shunt / 2, -np.array(by_tap) / branches.tap]
        branch, side = np.divmod(self._entry_ends, 2)
        return np.array([change[side, :, branch] for change in changes])

    def columns(self, values: Scalars, rows: Ints, height: int) -> sparse.csc_array:
        """One column per parameter and branch, from values shaped like `derivatives` and their rows."""
        kinds, entries, states = values.shape
        starts = (self._branch_starts[:-1] + entries * np.arange(kinds)[:, None]).ravel() * states
        layout = values.ravel(), np.tile(rows.ravel(), kinds), np.append(starts, values.size)
        return sparse.csc_array(layout, (height, len(starts)))

    def _summed(self, by_end: Scalars, own: Scalars) -> tuple[Complexes, Ints, Ints]:
        starts, ends, end_buses, bus = (
            np.ascontiguousarray(each, np.int64)
            for each in (self.ends.indptr, self.ends.indices, self._end_buses, self.bus)
        )
        return sum_currents(starts, ends, end_buses, by_end + 0j, bus, own + 0j)
