"""The integer programme, solved by generating constraints.

Solve; look for buses that some loss leaves unobservable; require a PMU in or next to each such group;
repeat. Each solve bounds the optimum from below. Each failed answer is also patched greedily until it
holds, which finds further constraints cheaply and keeps a verified answer ready for the time limit.
"""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from phasord.grid.placement._coverage import INTACT, Adjacency, Loss, PmuChannels, Visibility
from phasord.kernels._jit import Bools, Floats

_LEAST_TIE_BREAK_S = 10.0
_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class PlacementProblem:
    """Everything is by position."""

    adjacency: Adjacency
    lasting: PmuChannels
    costs: Floats
    allowed: Bools
    installed: frozenset[int] = frozenset()
    outages: Sequence[frozenset[int]] = ()
    fragile: frozenset[int] = frozenset()
    """The branches of which any one may open."""
    survives_pmu_loss: bool = False
    others: Mapping[int, PmuChannels] = field(default_factory=dict)
    """PMUs that never fail, and need not read all of a bus. Their keys are not those of buses."""
    must_see: frozenset[int] = frozenset()
    """Buses that need a PMU at or next to them, whatever the equations can resolve."""

    def coverage(self, sites: Iterable[int]) -> Visibility:
        pmus = {site: self.adjacency.pmu_at(site) for site in sorted(sites)}
        return Visibility(self.adjacency, {**self.others, **pmus}, self.lasting)

    def losses(self, sites: Iterable[int]) -> Iterator[Loss]:
        yield INTACT
        yield from map(Loss, self.outages)
        yield from (Loss(frozenset([branch])) for branch in sorted(self.fragile))
        if self.survives_pmu_loss:
            yield from (Loss(pmu=site) for site in sorted(sites))

    def cost(self, sites: Iterable[int]) -> float:
        return float(self.costs[list(sites)].sum())


class Solution(NamedTuple):
    sites: frozenset[int]
    lower_bound: float
    ties_broken: bool


class _Cut(NamedTuple):
    """The weights of the chosen sites must sum to `need`."""

    weights: tuple[tuple[int, int], ...]
    need: int

    def shortfall(self, sites: set[int]) -> int:
        return self.need - sum(weight for site, weight in self.weights if site in sites)


class Programme:
    """The problem must be feasible. `progress` gets the lower bound and the best cost so far."""

    def __init__(
        self,
        problem: PlacementProblem,
        time_limit_s: float,
        progress: Callable[[float, float], None] | None = None,
    ) -> None:
        self._problem = problem
        self._began_s = time.monotonic()
        self._deadline_s = self._began_s + time_limit_s
        self._progress = progress
        self._bare = problem.coverage(())
        self._redundancy = np.array([len(problem.adjacency.around(bus)) for bus in range(len(problem.costs))])
        self._cuts = dict.fromkeys(cut for group in self._plain_groups() for cut in self._cuts_for(group))
        self._matching = self._matching_constraints()

    def minimise(self) -> Solution:
        problem = self._problem
        whole = bool(np.all(problem.costs == np.round(problem.costs)))
        best, lower = None, 0.0
        while best is None or (problem.cost(best) > lower + _TOLERANCE and self._seconds_left()):
            sites, bound, _ = self._solve(problem.costs)
            lower = max(lower, math.ceil(bound - _TOLERANCE) if whole else bound)
            patched = self._patch(sites, must_finish=best is None)
            if patched is not None and (best is None or problem.cost(patched) < problem.cost(best)):
                best = patched
            if self._progress and best is not None:
                self._progress(lower, problem.cost(best))
        cost = problem.cost(best)
        return Solution(frozenset(best), cost if cost <= lower + _TOLERANCE else lower, False)

    def break_ties(self, solution: Solution) -> Solution:
        """At no more cost, the most redundancy. It gets about as long again as the minimum took."""
        problem, now_s = self._problem, time.monotonic()
        self._deadline_s = min(self._deadline_s, now_s + max(_LEAST_TIE_BREAK_S, now_s - self._began_s))
        budget = problem.cost(solution.sites) + _TOLERANCE
        # The cost cannot fall further. Its term only guides the search toward the budget.
        objective = problem.costs * self._redundancy.max() * 10 / max(problem.costs.max(), _TOLERANCE)
        while solution.lower_bound >= budget - 2 * _TOLERANCE and self._seconds_left():
            sites, _, is_optimal = self._solve(objective - self._redundancy, budget)
            patched = self._patch(sites, must_finish=False)
            if patched is not None and problem.cost(patched) <= budget:
                better = max(solution.sites, patched, key=lambda some: self._redundancy[list(some)].sum())
                return Solution(frozenset(better), solution.lower_bound, is_optimal)
        return solution

    def _seconds_left(self) -> float:
        return max(0.0, self._deadline_s - time.monotonic())

    def _plain_groups(self) -> Iterator[frozenset[int]]:
        """Those known from the start: a bus in no equation, and two buses that share their only one."""
        yield from (frozenset([bus]) for bus in sorted(self._problem.must_see))
        sharing = defaultdict(list)
        for bus in self._problem.adjacency.buses:
            if not self._bare.is_seen(bus):
                sharing[frozenset(self._bare.equations_on([bus]))].append(bus)
        for equations, buses in sharing.items():
            if not equations:
                yield from (frozenset([bus]) for bus in buses)
            elif len(equations) == 1:
                yield from (frozenset([bus, other]) for bus in buses for other in buses if bus < other)

    def _cuts_for(self, group: frozenset[int], loss: Loss = INTACT) -> Iterator[_Cut]:
        problem = self._problem
        links = [
            (branch, far)
            for bus in group
            for branch, far in problem.adjacency.links[bus].items()
            if far not in group
        ]

        def near(opened: frozenset[int]) -> tuple[tuple[int, int], ...]:
            sites = group.union(far for branch, far in links if branch not in opened)
            return tuple((site, 1) for site in sorted(sites))

        yield _Cut(near(loss.branches), 2 if problem.survives_pmu_loss and not loss.branches else 1)
        if len(self._bare.equations_on(group)) < len(group):
            # Too few equations even with every branch closed, so the group needs a PMU after every loss.
            yield from (
                _Cut(near(opened), 1) for opened in problem.outages if not opened.isdisjoint(dict(links))
            )
            if problem.fragile:
                paths = Counter(dict.fromkeys(group, 2))
                for branch, far in links:
                    paths[far] += 1 if branch in problem.fragile else 2
                yield _Cut(tuple((site, min(count, 2)) for site, count in sorted(paths.items())), 2)

    def _matching_constraints(self) -> tuple[sparse.csr_array, Floats]:
        """The intact grid's, as A (x, y) >= b: each equation e serves at most one bus i, by y_ie = 1."""
        adjacency, bare, size = self._problem.adjacency, self._bare, len(self._problem.costs)
        targets = [bus for bus in adjacency.buses if not bare.is_seen(bus) and bare.equations_on([bus])]
        entries = [(row, site, 1) for row, bus in enumerate(targets) for site in adjacency.around(bus)]
        pairs = [
            (row, equation)
            for row, bus in enumerate(targets)
            for equation in sorted(bare.equations_on([bus]))
        ]
        rows: dict[object, int] = {}
        for column, (row, equation) in enumerate(pairs, start=size):
            entries += [(row, column, 1), (rows.setdefault(equation, len(targets) + len(rows)), column, -1)]
        least = np.repeat([1.0, -1.0], [len(targets), len(rows)])
        return _matrix(entries, (len(least), size + len(pairs))), least

    def _solve(self, objective: Floats, budget: float | None = None) -> tuple[set[int], float, bool]:
        """The sites, a lower bound on the objective, and whether the two meet."""
        problem, (matching, least) = self._problem, self._matching
        size, width = len(objective), matching.shape[1]
        entries = [(row, site, weight) for row, cut in enumerate(self._cuts) for site, weight in cut.weights]
        matrix = sparse.vstack([matching, _matrix(entries, (len(self._cuts), width))])
        from scipy.optimize import Bounds, LinearConstraint, milp  # slow to import, and the daemon needs none

        constraints = [LinearConstraint(matrix, np.append(least, [cut.need for cut in self._cuts]))]
        if budget is not None:
            constraints.append(LinearConstraint(np.pad(problem.costs, (0, width - size)), ub=budget))
        lowest = np.zeros(width)
        lowest[list(problem.installed)] = 1
        result = milp(
            np.pad(objective, (0, width - size)),
            constraints=constraints,
            integrality=np.arange(width) < size,
            bounds=Bounds(lowest, np.append(problem.allowed, np.ones(width - size))),
            options={"time_limit": max(self._seconds_left(), 0.01), "mip_rel_gap": 0.0},
        )
        if result.x is None:
            return set(problem.installed), 0.0, False
        bound = max(result.mip_dual_bound or 0.0, 0.0)
        return set(np.flatnonzero(result.x[:size] > 0.5).tolist()), bound, result.status == 0

    def _patch(self, sites: set[int], must_finish: bool) -> set[int] | None:
        """Add sites until every loss is survived, keeping the constraints that are met on the way."""
        problem = self._problem
        self._satisfy(self._cuts, sites)
        failing = list(problem.losses(sites))
        while failing:
            if not (must_finish or self._seconds_left()):
                return None
            coverage = problem.coverage(sites)
            found = {loss: groups for loss in failing if (groups := list(coverage.blind_groups(loss)))}
            cuts = dict.fromkeys(
                cut
                for loss, groups in found.items()
                for group in groups
                for cut in self._cuts_for(group, loss)
            )
            self._cuts |= cuts
            added = self._satisfy(cuts, sites)
            if found and not added:
                raise RuntimeError("no site is left to make the grid observable")
            # A further PMU never harms, so a loss that has passed need not be tried again.
            failing = list(found) + [Loss(pmu=site) for site in added if problem.survives_pmu_loss]
        return sites

    def _satisfy(self, cuts: Iterable[_Cut], sites: set[int]) -> list[int]:
        """Meet each cut with the sites that help the most cuts for their cost. Returns those added."""
        problem = self._problem
        unmet = [cut for cut in cuts if cut.shortfall(sites) > 0]
        helps = Counter(site for cut in unmet for site, _ in cut.weights)
        added = []
        for cut in sorted(unmet, key=lambda cut: len(cut.weights)):
            free = [site for site, _ in cut.weights if problem.allowed[site] and site not in sites]
            free.sort(key=lambda site: (helps[site] / problem.costs[site], self._redundancy[site]))
            while free and cut.shortfall(sites) > 0:
                added.append(free.pop())
                sites.add(added[-1])
            helps.subtract(site for site, _ in cut.weights)
        return added


def _matrix(entries: Sequence[tuple[int, int, int]], shape: tuple[int, int]) -> sparse.csr_array:
    rows, columns, values = np.array(entries, np.int32).reshape(-1, 3).T
    return sparse.csr_array((values.astype(np.float64), (rows, columns)), shape=shape)
