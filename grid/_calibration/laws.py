"""The laws that tie a few measured phasors to each other, so that no bus voltage need be an unknown.

With N a branch's complex ratio, its series current is known from either end:

    J_from = conj(N) I_from - y_from V_from / N        J_to = -I_to + y_to V_to

and with J the mean of those that are metered, the laws are:

    series   V_from / N - V_to - Z J = 0       both voltages and a current are metered
    shunt    J_from - J_to = 0                 both voltages and both currents
    bus      sum of currents + y V = injection all branches are metered, and the injection is too or is zero
    twin     one meter - another = 0           two meters at one place

Each is a sum of *terms*, a coefficient times a point's true phasor. Each is also divided by the mean gain of
its main terms, since the fit could otherwise shrink every residual by shrinking every gain.
"""

from collections import defaultdict
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import sparse

from phasord.grid._channels import PointKind, Points
from phasord.grid._core.meters import usable_points
from phasord.grid._network import Network
from phasord.kernels._jit import Bools, Complexes, Floats, Ints


class LawKind(IntEnum):
    SERIES = 0
    SHUNT = 1
    BUS = 2
    TWIN = 3


class BranchValues(NamedTuple):
    """Of the branches that have a law, by block. NaN while one was open."""

    impedance_pu: Complexes
    from_shunt_pu: Complexes
    """With half the charging."""
    to_shunt_pu: Complexes
    ratio: Complexes


class Laws:
    """The laws come in the order of `LawKind`, and the terms law by law."""

    def __init__(self, network: Network, points: Points, zero_injection: Bools) -> None:
        places, twins = _places(network, points)
        voltage, current, injection = places
        branches = network.branches
        table = np.column_stack([voltage[branches.from_position], voltage[branches.to_position], current])
        self.branches: Ints = np.flatnonzero((table[:, :2] >= 0).all(axis=1) & (current >= 0).any(axis=1))
        """Those with a series law."""
        table = table[self.branches]
        has_current = table[:, 2:] >= 0
        self._from_share = (has_current[:, 0] / has_current.sum(axis=1))[:, None]
        self.two_ended: Ints = np.flatnonzero(has_current.all(axis=1))
        """Which of `branches` have a shunt law."""
        # A current that is not metered is stood in for by the other, with a coefficient of zero.
        table[:, 2:] = np.where(has_current, table[:, 2:], table[:, :1:-1])
        self.branch_points: Ints = table
        """Per branch of `branches`: the from and to voltages, then the from and to currents."""
        sums = _bus_sums(network, places, zero_injection)
        self.buses: Ints = np.array(list(sums), np.int64)
        self.has_injection: Bools = injection[self.buses] >= 0
        """Per bus of `buses`: its injection is metered, rather than taken as zero."""
        signed = [*sums.values(), *({first: 1.0, second: -1.0} for first, second in twins)]
        counts = len(table), len(self.two_ended), len(sums), len(twins)
        self.kind: Ints = np.repeat(np.arange(len(LawKind)), counts)
        lengths = np.array([4] * (counts[0] + counts[1]) + list(map(len, signed)), np.int64)
        self.first_term: Ints = np.cumsum(lengths) - lengths
        self.law: Ints = np.repeat(np.arange(len(lengths)), lengths)
        """Per term, as are the next three."""
        summed = np.array([point for terms in signed for point in terms], np.int64)
        self.point: Ints = np.concatenate([table.ravel(), table[self.two_ended].ravel(), summed])
        is_voltage, kind = points.kind[self.point] == PointKind.VOLTAGE, self.kind[self.law]
        self.is_main: Bools = (kind == LawKind.TWIN) | (is_voltage == (kind == LawKind.SERIES))
        """It is of the law's own unit, and so has a coefficient of about 1."""
        self._signs = np.array([sign for terms in signed for sign in terms.values()])
        self.is_of_voltages: Bools = is_voltage[self.first_term] & np.isin(
            self.kind, [LawKind.SERIES, LawKind.TWIN]
        )
        """Per law."""
        self.has_moving_part: Bools = np.zeros(len(self), np.bool_)
        """Per law: a tap or a bank."""
        self.has_moving_part[self.kind <= LawKind.SHUNT] = branches.is_transformer[
            np.append(self.branches, self.branches[self.two_ended])
        ]
        self.has_moving_part[self.kind == LawKind.BUS] = network.buses.shunt_pu[self.buses] != 0
        terms = np.arange(len(self.law))
        self.by_law = sparse.csr_array((np.ones(len(terms)), (self.law, terms)), (len(self), len(terms)))
        """It sums the terms of each law."""
        self.by_point = sparse.csr_array(
            (np.ones(len(terms)), (self.point, terms)), (len(points), len(terms))
        )

    def __len__(self) -> int:
        return len(self.kind)

    def of_kind(self, kind: LawKind) -> Ints:
        return np.flatnonzero(self.kind == kind)

    def coefficients(self, values: BranchValues, bus_shunt_pu: Complexes) -> Complexes:
        """Shape (terms, blocks)."""
        z, from_shunt, to_shunt, ratio = values
        share, blocks = self._from_share, z.shape[1]
        series = [
            (1 + z * share * from_shunt) / ratio,
            -1 - z * (1 - share) * to_shunt,
            -z * share * ratio.conj(),
            z * (1 - share),
        ]
        shunt = [-from_shunt / ratio, -to_shunt, ratio.conj(), np.ones_like(z)]
        coefficients = np.concatenate(
            [
                np.stack(series, axis=1).reshape(-1, blocks),
                np.stack(shunt, axis=1)[self.two_ended].reshape(-1, blocks),
                np.repeat(self._signs[:, None], blocks, axis=1),
            ]
        )
        coefficients[self.first_term[self.kind == LawKind.BUS]] = bus_shunt_pu[:, None]
        return coefficients

    def parameter_slopes(self, values: BranchValues, phasor_pu: Complexes) -> Complexes:
        """Shape (3, laws, blocks): by the impedance, by the whole shunt admittance, and by the log of the ratio."""
        z, from_shunt, to_shunt, ratio = values
        from_voltage, to_voltage, from_current, to_current = phasor_pu[self.branch_points.T]
        from_voltage, from_current = from_voltage / ratio, from_current * ratio.conj()
        share, by_ratio = self._from_share, from_current + from_shunt * from_voltage
        slopes = np.zeros((3, len(self), z.shape[1]), complex)
        series, shunt, bus = map(self.of_kind, (LawKind.SERIES, LawKind.SHUNT, LawKind.BUS))
        slopes[0, series] = share * (from_shunt * from_voltage - from_current)
        slopes[0, series] += (1 - share) * (to_current - to_shunt * to_voltage)
        slopes[1, series] = z * (share * from_voltage - (1 - share) * to_voltage) / 2
        slopes[2, series] = -from_voltage - z * share * by_ratio
        slopes[1, shunt] = -(from_voltage + to_voltage)[self.two_ended] / 2
        slopes[2, shunt] = by_ratio[self.two_ended]
        slopes[1, bus] = phasor_pu[self.point[self.first_term[bus]]]
        return slopes

    def main_shares(self, size_pu: Floats) -> Floats:
        """Per term: its share in the mean gain by which its law is divided, from each point's usual size."""
        squares = self.is_main * (size_pu[self.point] ** 2 + 1e-12)
        return np.asarray(squares / (self.by_law @ squares)[self.law])


class _FirstMeters(NamedTuple):
    """The first point at each place, or -1."""

    voltage: Ints
    current: Ints
    """Shape (branches, 2)."""
    injection: Ints


def _places(network: Network, points: Points) -> tuple[_FirstMeters, list[tuple[int, int]]]:
    """The first meters, and each further meter with the first at its place."""
    buses, branches = len(network.buses), len(network.branches)
    place = np.select(
        [points.kind == PointKind.VOLTAGE, points.kind == PointKind.CURRENT],
        [points.bus_position, 2 * buses + 2 * points.branch_position + ~points.at_from_end],
        buses + points.bus_position,
    )
    usable = np.flatnonzero(usable_points(network, points))
    first = np.full(2 * buses + 2 * branches, -1)
    taken, index = np.unique(place[usable], return_index=True)
    first[taken] = usable[index]
    twins = [(int(first[place[point]]), point) for point in np.setdiff1d(usable, first).tolist()]
    return _FirstMeters(first[:buses], first[2 * buses :].reshape(-1, 2), first[buses : 2 * buses]), twins


def _bus_sums(network: Network, meters: _FirstMeters, zero_injection: Bools) -> dict[int, dict[int, float]]:
    """By bus: the sign of each point in its law. The voltage comes first."""
    currents = defaultdict(list)
    ends = np.column_stack([network.branches.from_position, network.branches.to_position])
    for bus, point in zip(ends.ravel().tolist(), meters.current.ravel().tolist(), strict=True):
        currents[bus].append(point)
    sums = {}
    for bus in np.flatnonzero((meters.voltage >= 0) & (zero_injection | (meters.injection >= 0))).tolist():
        injected = {int(meters.injection[bus]): -1.0} if meters.injection[bus] >= 0 else {}
        if len(currents[bus]) + len(injected) > 1 and min(currents[bus]) >= 0:
            sums[bus] = {int(meters.voltage[bus]): 0.0, **dict.fromkeys(currents[bus], 1.0), **injected}
    return sums
