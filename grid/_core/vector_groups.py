"""The multiples of 30 degrees that a file omits from its transformers, as voltage angles suggest them.

Planning files leave out the shift of a delta-wye transformer, since it changes no flow. PMUs see it.

A *zone* is what lines join. It turns as a whole, since the shifts around a loop must add up to none. Each
measured voltage is compared with the file's own power flow. That difference changes slowly across a grid, so
between two *witnesses* that are close to each other it should be about the same. If they stand in different
zones and it is about a multiple of 30 degrees, that multiple lies between the zones.

A zone without a witness goes with its neighbour of the highest voltage, which puts the shift on the
transformer that faces the lower one, where delta windings are. A shift that no witness stands behind cannot
be seen, and the buses there keep the file's convention.

This only suggests. Each estimator tries the shifts on its own readings before it adopts them.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from phasord.grid._arithmetic import wrapped_rad
from phasord.grid._core.rows import impedance_pu
from phasord.grid._network import Network
from phasord.grid._power_flow import solve_power_flow
from phasord.grid._topology import zones
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

STEP_RAD, STEPS = np.pi / 6, 12
_TOLERANCE_STEPS = 0.4
"""12 degrees, for a plant that runs at another output than the file's."""
_STATED_STEPS = 0.01
"""A shift this close to an odd multiple is a vector group, not the setting of a phase shifter."""
_MOST_DELTA_KV = 70.0
"""Higher levels are joined by autotransformers, which turn nothing."""


class Zones:
    def __init__(self, file: Network) -> None:
        self._file, self.of_bus = file, zones(file)
        self.ends = self.of_bus[file.branches.from_position], self.of_bus[file.branches.to_position]
        """Per branch: the zones of its from end, and of its to end."""
        self._borders = np.flatnonzero(self.ends[0] != self.ends[1])

    def known_turns(self, network: Network) -> Ints:
        """Per zone: the steps by which `network` already has it lead the file."""
        steps = np.rint((network.branches.shift_rad - self._file.branches.shift_rad) / STEP_RAD).astype(
            np.int64
        )
        links = zip(*(each[self._borders].tolist() for each in (*self.ends, steps)), strict=True)
        return _spread(len(self._kv), list(links), np.argsort(-self._kv))

    def turns(
        self, network: Network, buses: Ints, voltage_pu: Complexes, is_new: Bools | None = None
    ) -> Ints:
        """Per zone: the steps by which it leads what `network` has, by the voltages measured at `buses`.

        Between two witnesses of which neither `is_new`, the network is taken to be right.
        """
        if len(witnessed := np.unique(self.of_bus[buses])) < 2:
            return np.zeros(len(self._kv), np.int64)
        lead = np.angle(voltage_pu / self.file_voltage_pu[buses]) / STEP_RAD
        lead -= self.known_turns(network)[self.of_bus[buses]]
        votes: dict[tuple[int, int], Floats] = {}
        for one, other, distance in self._neighbours(network, buses):
            pair = int(self.of_bus[buses[one]]), int(self.of_bus[buses[other]])
            difference = lead[one] - lead[other] if is_new is None or is_new[one] or is_new[other] else 0.0
            if pair[0] != pair[1] and abs(difference - (steps := round(difference))) < _TOLERANCE_STEPS:
                steps = steps if pair[0] < pair[1] else -steps
                votes.setdefault((min(pair), max(pair)), np.zeros(STEPS))[steps % STEPS] += 1 / distance
        strongest = sorted(votes, key=lambda pair: -votes[pair].max())
        roots = witnessed[np.argsort(-self._kv[witnessed], kind="stable")]
        turns = _spread(len(self._kv), [(*pair, int(votes[pair].argmax())) for pair in strongest], roots)
        return self.with_unwitnessed(turns, witnessed) if turns.any() else turns

    def without(self, turns: Ints, is_refused: Bools, buses: Ints) -> Ints:
        """`turns` less those of some zones, and of the zones that only went with them, having no witness in `buses`."""
        kept = self.with_unwitnessed(turns * ~is_refused, np.unique(self.of_bus[buses]))
        return np.where(kept == turns, kept, 0) * ~is_refused

    def shifts(self, network: Network, turns: Ints) -> tuple[Ints, Floats]:
        """The branches whose shifts these `turns` change, and their new shifts in radians."""
        steps = (turns[self.ends[0]] - turns[self.ends[1]]) % STEPS
        changed = np.flatnonzero(steps)
        return changed, wrapped_rad(network.branches.shift_rad + STEP_RAD * steps)[changed]

    def unwitnessed_deltas(self, witnesses: Ints) -> Bools:
        """Per bus: it may well lie behind a shift that the file omits and that no voltage at `witnesses` shows.

        That is so if the file gives no vector group at all, and its zone is one that delta windings face: a
        generator's own bus, or a network of a low voltage.
        """
        steps = self._file.branches.shift_rad / STEP_RAD
        has_vector_groups = (np.abs(steps % 2 - 1) < _STATED_STEPS).any()
        is_plant = np.isin(np.arange(len(self._kv)), self.of_bus[self._file.generators.bus_position])
        is_doubted = (is_plant & (np.bincount(self.of_bus) == 1)) | (np.floor(self._kv) <= _MOST_DELTA_KV)
        is_doubted[self.of_bus[witnesses]] = is_doubted[self._kv.argmax()] = False
        return np.asarray(is_doubted[self.of_bus] & ~has_vector_groups)

    def _neighbours(self, network: Network, buses: Ints) -> list[tuple[int, int, float]]:
        """The witnesses whose surroundings touch, as places in `buses`, and the impedance between them."""
        closed, size = network.branches.in_service, len(network.buses)
        start, end = network.branches.from_position[closed], network.branches.to_position[closed]
        length = np.abs(impedance_pu(network))[closed] + 1e-6
        graph = sparse.csr_array((length, (start, end)), (size, size))
        distance, _, nearest = csgraph.dijkstra(graph, False, np.unique(buses), True, min_only=True)
        place = np.zeros(size, np.int64)
        place[buses] = np.arange(len(buses))
        meets = np.flatnonzero(
            (nearest[start] >= 0) & (self.of_bus[nearest[start].clip(0)] != self.of_bus[nearest[end].clip(0)])
        )
        apart = distance[start[meets]] + length[meets] + distance[end[meets]]
        return list(
            zip(
                place[nearest[start[meets]]].tolist(),
                place[nearest[end[meets]]].tolist(),
                apart.tolist(),
                strict=True,
            )
        )

    def with_unwitnessed(self, turns: Ints, witnessed: Ints) -> Ints:
        is_settled = np.isin(np.arange(len(turns)), witnessed)
        start, end = (each[self._borders] for each in self.ends)
        giver, taker = np.append(start, end), np.append(end, start)
        while len(open_links := np.flatnonzero(is_settled[giver] & ~is_settled[taker])):
            kv = self._kv[giver[open_links]]
            chosen = open_links[kv == kv.max()]
            turns[taker[chosen]], is_settled[taker[chosen]] = turns[giver[chosen]], True
        return turns

    @cached_property
    def _kv(self) -> Floats:
        kv = np.zeros(self.of_bus.max() + 1)
        np.maximum.at(kv, self.of_bus, self._file.buses.base_kv)
        # Where the file gives one base to all, the largest zone is the transmission grid.
        return np.asarray(kv + 1e-6 * np.bincount(self.of_bus))

    @cached_property
    def file_voltage_pu(self) -> Complexes:
        flow = solve_power_flow(self._file)
        voltage_pu = flow.voltage_pu if flow.converged else self._file.buses.voltage_pu
        return np.where(np.abs(voltage_pu) > 0, voltage_pu, 1)


def _spread(count: int, links: list[tuple[int, int, int]], roots: Ints) -> Ints:
    """Each zone's steps from the first root that reaches it. A link says by how many its first zone leads its
    second; of links that close a loop, the earlier hold."""
    group, steps = np.arange(count), np.zeros(count, np.int64)
    for one, other, lead in links:
        if group[one] != group[other]:
            joined = group == group[other]
            steps[joined] += steps[one] - lead - steps[other]
            group[joined] = group[one]
    firsts = roots[np.unique(group[roots], return_index=True)[1]]
    of_root = np.zeros(count, np.int64)
    of_root[group[firsts]] = steps[firsts]
    return np.asarray((steps - of_root[group]) % STEPS)
