"""The PMUs that a grid already has: which of them are critical, and where the next should go."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from phasord.grid._channels import ChannelMap, PointKind, Points
from phasord.grid._core.meters import usable_points
from phasord.grid._network import Network
from phasord.grid.placement._coverage import Adjacency, Loss, PmuChannels, Visibility
from phasord.grid.placement._programme import PlacementProblem, Programme
from phasord.grid.state import Observability, StateEstimator
from phasord.kernels._jit import Bools

_SITES_TRIED = 12
"""The most promising sites are judged exactly; the rest, only by what they see directly."""


class Addition(NamedTuple):
    bus: int
    buses_regained: int
    critical_pmus_relieved: int


@dataclass(frozen=True)
class Advice:
    """What the installed PMUs cannot see, and where to add more."""

    unobservable: tuple[int, ...]
    next_pmus: tuple[Addition, ...]
    """Alternatives for the next PMU, best first."""
    completion: tuple[int, ...]
    """The fewest further PMUs that were found to make every bus observable."""
    completion_lower_bound: int


class InstalledPmus:
    """The `points` of a channel map, or those that are `working`, on the network as it is switched."""

    def __init__(
        self, network: Network, points: Points, zero_injection: Bools, working: Bools | None = None
    ) -> None:
        self._numbers = network.buses.number
        self._adjacency = Adjacency(network)
        self._pmus = _readings(
            network, points, np.ones(len(points), np.bool_) if working is None else working
        )
        self._lasting = PmuChannels(
            injections=np.flatnonzero(zero_injection & network.buses.in_service).tolist()
        )
        self._coverage = Visibility(self._adjacency, self._pmus, self._lasting)
        self._blind = self._coverage.blind()
        self._coverage.give_up(self._blind)
        losses = {pmu: self._blinded_by(Loss(pmu=pmu)) for pmu in sorted(self._pmus)}
        self._critical = {pmu: buses for pmu, buses in losses.items() if buses}

    def critical_pmus(self) -> dict[int, tuple[int, ...]]:
        """The buses that would be blinded by the loss of a PMU, by its position in `ChannelMap.pmus`."""
        return {pmu: self._numbered(buses) for pmu, buses in self._critical.items()}

    def blinded_by(self, branches: Iterable[int]) -> tuple[int, ...]:
        """The buses that would be blinded if the branches at these positions opened."""
        return self._numbered(self._blinded_by(Loss(frozenset(branches))))

    def advise(self, too_noisy: Bools | None = None, time_limit_s: float = 5.0) -> Advice:
        """Order further PMUs by the buses they regain, then by the critical PMUs they relieve.

        The buses that are `too_noisy` count as unobservable until a PMU is at or next to them.
        """
        marked = [] if too_noisy is None else np.flatnonzero(too_noisy).tolist()
        noisy = frozenset(marked).intersection(self._adjacency.buses) - self._blind
        missing = self._blind | noisy
        completion, lower_bound = self._complete(noisy, time_limit_s) if missing else (set[int](), 0)
        relieves: dict[int, set[int]] = defaultdict(set)
        for pmu, buses in self._critical.items():
            for site in set().union(*map(self._adjacency.around, buses)):
                relieves[site].add(pmu)
        occupied = {bus for readings in self._pmus.values() for bus in readings.voltages}

        def promise(site: int) -> tuple[int, int, int, bool, int]:
            around = self._adjacency.around(site)
            surely = sum(self._critical[pmu] <= around for pmu in relieves.get(site, ()))
            return len(around & missing), surely, len(relieves.get(site, ())), site not in occupied, -site

        sites = sorted(completion or relieves, key=promise, reverse=True)[:_SITES_TRIED]
        coverage = Visibility(self._adjacency, self._pmus, self._lasting)
        additions = [self._judge(coverage, site, relieves.get(site, set()), noisy) for site in sites]
        additions.sort(key=lambda addition: addition[1:], reverse=True)
        return Advice(self._numbered(missing), tuple(additions), self._numbered(completion), lower_bound)

    def _blinded_by(self, loss: Loss) -> set[int]:
        return self._coverage.blind(loss) - self._blind

    def _complete(self, noisy: frozenset[int], time_limit_s: float) -> tuple[set[int], int]:
        size = len(self._numbers)
        others = {size + pmu: readings for pmu, readings in self._pmus.items()}
        allowed = np.isin(np.arange(size), self._adjacency.buses)
        programme = Programme(
            PlacementProblem(
                self._adjacency, self._lasting, np.ones(size), allowed, others=others, must_see=noisy
            ),
            time_limit_s,
        )
        solution = programme.break_ties(programme.minimise())
        return set(solution.sites), round(solution.lower_bound)

    def _judge(self, coverage: Visibility, site: int, helped: set[int], noisy: frozenset[int]) -> Addition:
        """By the clusters that the new PMU touches, before and after it is added."""
        around = self._adjacency.around(site)
        before = coverage.blind(near=around)
        with coverage.trying(self._adjacency.pmu_at(site)):
            regained = before - coverage.blind(near=before)
            relieved = sum(
                coverage.blind(Loss(pmu=pmu), self._critical[pmu]).isdisjoint(self._critical[pmu])
                for pmu in helped
            )
        return Addition(int(self._numbers[site]), len(regained | (around & noisy)), relieved)

    def _numbered(self, positions: set[int]) -> tuple[int, ...]:
        return tuple(sorted(int(self._numbers[position]) for position in positions))


def unobservable_to_estimator(
    network: Network, channels: ChannelMap, zero_injection: Bools, max_sigma_pu: float | None = None
) -> Bools:
    """Per bus. The estimator judges by variance as well as rank, so it also leaves out what is too noisy."""
    estimator = StateEstimator(network, channels, zero_injection=zero_injection, max_sigma_pu=max_sigma_pu)
    return np.asarray(estimator.coverage().observability == Observability.UNOBSERVABLE)


def _readings(network: Network, points: Points, working: Bools) -> dict[int, PmuChannels]:
    usable = working & network.buses.in_service[points.bus_position]
    usable &= usable_points(network, points)
    rows = np.column_stack([points.pmu_position, points.kind, points.bus_position, points.branch_position])
    voltages, currents, injections = defaultdict(list), defaultdict(list), defaultdict(list)
    for pmu, kind, bus, branch in rows[usable].tolist():
        if kind == PointKind.VOLTAGE:
            voltages[pmu].append(bus)
        elif kind == PointKind.CURRENT:
            currents[pmu].append((bus, branch))
        else:
            injections[pmu].append(bus)
    pmus = np.unique(points.pmu_position[usable]).tolist()
    return {pmu: PmuChannels(voltages[pmu], currents[pmu], injections[pmu]) for pmu in pmus}
