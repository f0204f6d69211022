"""Which buses a set of PMUs leaves unobservable, asked quickly for each of thousands of losses.

A bus is *seen* if a PMU reads its voltage, or the voltage and current at the far end of one of its
branches. Eliminating those rows from the measurement matrix leaves its rank deficit unchanged, and
leaves only the *equations* (known injections, and currents without a voltage) on the unseen buses.
These fall apart into small clusters, and a loss touches few of them. Each cluster is tested by
matching buses to equations, and then by singular values, because counting equations is not rank.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple, TypeAlias

import numpy as np

from phasord.grid._core.rows import end_coefficients
from phasord.grid._network import Network
from phasord.kernels._jit import Complexes, Floats

_LEAST_SINGULAR_VALUE = 1e-10
"""Of equations that are scaled to unit norm."""
_LEAST_NULL_ENTRY = 1e-10
_LARGEST_REFINED = 50
_NO_BRANCH = -1
_NO_PMU = -1
_TRIAL_PMU = -2

_Row: TypeAlias = dict[int, complex]


class PmuChannels(NamedTuple):
    """What one PMU reads, by position."""

    voltages: Sequence[int] = ()
    currents: Sequence[tuple[int, int]] = ()
    """Each as (bus, branch)."""
    injections: Sequence[int] = ()


class Loss(NamedTuple):
    """Branches that open, or a PMU that fails."""

    branches: frozenset[int] = frozenset()
    pmu: int | None = None


INTACT = Loss()


class Adjacency:
    """The branches in service, as seen from each bus."""

    def __init__(self, network: Network) -> None:
        branches = network.branches
        self.buses: list[int] = np.flatnonzero(network.buses.in_service).tolist()
        self.ends = list(zip(branches.from_position.tolist(), branches.to_position.tolist(), strict=True))
        self.links: list[dict[int, int]] = [{} for _ in range(len(network.buses))]
        """Per bus: the far end of each of its branches."""
        for branch in np.flatnonzero(branches.in_service).tolist():
            start, end = self.ends[branch]
            self.links[start][branch], self.links[end][branch] = end, start
        self._coefficients = end_coefficients(network)
        self._shunts = network.buses.shunt_pu
        self._rows: dict[tuple[int, int], _Row] = {}

    def pmu_at(self, bus: int) -> PmuChannels:
        return PmuChannels([bus], [(bus, branch) for branch in self.links[bus]])

    def around(self, bus: int) -> set[int]:
        return {bus, *self.links[bus].values()}

    def row(self, bus: int, branch: int, opened: frozenset[int] = frozenset()) -> _Row:
        """A current into a branch, or with no branch the bus's injection, in voltages and of unit norm."""
        is_intact = opened.isdisjoint(self.links[bus])
        if is_intact and (bus, branch) in self._rows:
            return self._rows[bus, branch]
        row: _Row = defaultdict(complex, {bus: complex(self._shunts[bus]) if branch == _NO_BRANCH else 0j})
        for link in self.links[bus]:
            if branch in (link, _NO_BRANCH) and link not in opened:
                end = 2 * link + (self.ends[link][0] != bus)
                for at, coefficient in zip(self.ends[link], self._coefficients[end].tolist(), strict=True):
                    row[at] += coefficient
        norm = sum(abs(value) ** 2 for value in row.values()) ** 0.5
        row = {at: value / norm for at, value in row.items() if value}
        if is_intact:
            self._rows[bus, branch] = row
        return row


class _Cluster(NamedTuple):
    buses: list[int]
    rows: list[_Row]

    def matrix(self, buses: Sequence[int]) -> Complexes:
        columns = {bus: column for column, bus in enumerate(buses)}
        matrix = np.zeros((len(self.rows), len(buses)), np.complex128)
        for index, row in enumerate(self.rows):
            for bus in row.keys() & columns.keys():
                matrix[index, columns[bus]] = row[bus]
        return matrix


class Visibility:
    """`pmus` have keys from 0 up. `lasting` is what no loss of a PMU takes away, such as zero injections."""

    def __init__(self, adjacency: Adjacency, pmus: Mapping[int, PmuChannels], lasting: PmuChannels) -> None:
        self._adjacency = adjacency
        self._sightings: dict[int, list[tuple[int, int]]] = defaultdict(list)  # by bus: (PMU, branch)
        self._equations: dict[int, list[tuple[int, int, int]]] = defaultdict(
            list
        )  # by bus: (PMU, bus, branch)
        self._reach: dict[int, set[int]] = defaultdict(set)  # by PMU: the buses in its readings
        self._add(_NO_PMU, lasting)
        for pmu, readings in pmus.items():
            self._add(pmu, readings)

    @contextmanager
    def trying(self, readings: PmuChannels) -> Iterator[None]:
        """With one more PMU, until the block ends."""
        self._add(_TRIAL_PMU, readings)
        yield
        for bus in self._reach.pop(_TRIAL_PMU):
            self._sightings[bus] = [entry for entry in self._sightings[bus] if entry[0] != _TRIAL_PMU]
            self._equations[bus] = [entry for entry in self._equations[bus] if entry[0] != _TRIAL_PMU]

    def equations_on(self, buses: Iterable[int]) -> set[tuple[int, int, int]]:
        return {equation for bus in buses for equation in self._equations.get(bus, ())}

    def is_seen(self, bus: int, loss: Loss = INTACT) -> bool:
        return any(
            pmu != loss.pmu and branch not in loss.branches for pmu, branch in self._sightings.get(bus, ())
        )

    def blind_groups(
        self, loss: Loss = INTACT, near: Iterable[int] | None = None
    ) -> Iterator[frozenset[int]]:
        """Sets of unobservable buses, each of which stays so until one of its members is seen.

        Only the clusters of the buses `near` are searched: by default, those that the loss touches.
        """
        for cluster in self._clusters(loss, self._touched(loss) if near is None else near):
            yield from _blind_groups(cluster)

    def blind(self, loss: Loss = INTACT, near: Iterable[int] | None = None) -> set[int]:
        """All the unobservable buses in those clusters."""
        blind: set[int] = set()
        for cluster in self._clusters(loss, self._touched(loss) if near is None else near):
            found = set[int]().union(*_blind_groups(cluster))
            if len(cluster.rows) > 1 and found and len(cluster.buses) <= _LARGEST_REFINED:
                # Equal impedances can cancel an unknown, and resolve a bus that counting gives up.
                found = found & _in_null_space(cluster) or found
            blind |= found
        return blind

    def give_up(self, blind: set[int]) -> None:
        """Drop the equations on buses that are already blind: they can resolve no other."""
        for equation in self.equations_on(blind):
            for member in self._adjacency.row(*equation[1:]):
                self._equations[member] = [other for other in self._equations[member] if other != equation]

    def noise_gains(self) -> Floats:
        """Per bus of an observable grid: its error, where each seen bus has an independent error of 1."""
        gains = np.full(len(self._adjacency.links), np.nan)
        gains[self._adjacency.buses] = 1.0
        for cluster in self._clusters(INTACT, self._adjacency.buses):
            seen = sorted(set().union(*cluster.rows).difference(cluster.buses))
            spread = np.linalg.lstsq(cluster.matrix(cluster.buses), cluster.matrix(seen), rcond=None)[0]
            gains[cluster.buses] = np.linalg.norm(spread, axis=1)
        return gains

    def _add(self, pmu: int, readings: PmuChannels) -> None:
        links, voltages = self._adjacency.links, set(readings.voltages)
        closed = [(bus, branch) for bus, branch in readings.currents if branch in links[bus]]
        seen = [(links[bus][branch], branch) for bus, branch in closed if bus in voltages]
        for bus, branch in seen + [(bus, _NO_BRANCH) for bus in voltages]:
            self._sightings[bus].append((pmu, branch))
            self._reach[pmu].add(bus)
        lone = [(bus, branch) for bus, branch in closed if bus not in voltages]
        for bus, branch in lone + [(bus, _NO_BRANCH) for bus in readings.injections]:
            for member in self._adjacency.row(bus, branch):
                self._equations[member].append((pmu, bus, branch))
                self._reach[pmu].add(member)

    def _touched(self, loss: Loss) -> Iterable[int]:
        if loss == INTACT:
            return self._adjacency.buses
        ends = {bus for branch in loss.branches for bus in self._adjacency.ends[branch]}
        members = (
            self._adjacency.row(bus, branch) for _, bus, branch in self.equations_on(ends) if bus in ends
        )
        return sorted(ends.union(*members, () if loss.pmu is None else self._reach[loss.pmu]))

    def _clusters(self, loss: Loss, seeds: Iterable[int]) -> Iterator[_Cluster]:
        visited: set[int] = set()
        used: set[tuple[int, int]] = set()
        for seed in seeds:
            if seed in visited or self.is_seen(seed, loss):
                continue
            visited.add(seed)
            cluster = _Cluster([seed], [])
            for bus in cluster.buses:  # which grows as we go
                for pmu, at, branch in self._equations.get(bus, ()):
                    if pmu == loss.pmu or (at, branch) in used:
                        continue
                    if bus in (row := self._adjacency.row(at, branch, loss.branches)):
                        used.add((at, branch))
                        cluster.rows.append(row)
                        fresh = [other for other in row if other not in visited]
                        visited.update(fresh)
                        cluster.buses.extend(other for other in fresh if not self.is_seen(other, loss))
            yield cluster


def _blind_groups(cluster: _Cluster) -> Iterator[frozenset[int]]:
    blind: set[int] = set()
    for group in _short_of_equations(cluster):
        blind |= group
        yield group
    buses = [bus for bus in cluster.buses if bus not in blind]
    rest = _Cluster(buses, [row for row in cluster.rows if blind.isdisjoint(row)])
    if not buses:
        return
    if set(cluster.buses).issuperset(bus for row in rest.rows for bus in row):
        # An island without a PMU: its equations say only that it is dead.
        yield frozenset(cluster.buses)
    elif np.linalg.svd(rest.matrix(buses), compute_uv=False)[-1] < _LEAST_SINGULAR_VALUE:
        yield _in_null_space(rest)


def _in_null_space(cluster: _Cluster) -> frozenset[int]:
    _, values, vectors = np.linalg.svd(cluster.matrix(cluster.buses))
    weights = np.linalg.norm(vectors[np.count_nonzero(values >= _LEAST_SINGULAR_VALUE) :], axis=0)
    return frozenset(np.array(cluster.buses)[weights > _LEAST_NULL_ENTRY].tolist())


def _short_of_equations(cluster: _Cluster) -> Iterator[frozenset[int]]:
    """Match buses to equations by augmenting paths. A search that fails has found a set with one too few."""
    rows_of: dict[int, list[int]] = {bus: [] for bus in cluster.buses}
    for index, row in enumerate(cluster.rows):
        for bus in row.keys() & rows_of.keys():
            rows_of[bus].append(index)
    bus_of: dict[int, int] = {}
    row_of: dict[int, int] = {}
    for root in cluster.buses:
        reached, came_from, spare = [root], {}, None
        for bus in reached:
            fresh = [index for index in rows_of[bus] if index not in came_from]
            came_from.update(dict.fromkeys(fresh, bus))
            spare = next((index for index in fresh if index not in bus_of), None)
            if spare is not None:
                break
            reached.extend(bus_of[index] for index in fresh)
        else:
            yield frozenset(reached)
        while spare is not None:
            bus = bus_of[spare] = came_from[spare]
            row_of[bus], spare = spare, row_of.get(bus)
