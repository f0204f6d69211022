"""A placement study: from a request in bus numbers and branch names to a verified answer."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from phasord.grid._input.errors import InputError, Problems
from phasord.grid._network import Network
from phasord.grid._topology import radial_branches
from phasord.grid._wording import listed
from phasord.grid.placement._coverage import INTACT, Adjacency, Loss, PmuChannels
from phasord.grid.placement._programme import PlacementProblem, Programme, Solution
from phasord.grid.placement._reduction import Reduced, leave_out, merge_substations, radial_areas
from phasord.kernels._jit import Bools

_MOST_NAMED = 20


@dataclass(frozen=True, kw_only=True)
class Requirements:
    """What a placement may use, and what it must survive. Buses go by number and branches by name."""

    zero_injection: bool = True
    """Use Kirchhoff's law at the buses with no load and no generator."""
    measured_injections: Collection[int] = ()
    measured_flows: Collection[str] = ()
    """Each is measured at the end that is named first."""
    costs: Mapping[int, float] = field(default_factory=dict)
    """Of a PMU at a bus; 1 where not given."""
    installed: Collection[int] = ()
    forbidden: Collection[int] = ()
    outages: Sequence[Collection[str]] = ()
    """Each is a set of branches that open together."""
    outages_together: bool = False
    """All of `outages` at once, rather than one at a time."""
    survive_pmu: bool = False
    survive_branch: bool = False
    except_radial: bool = False
    """`survive_branch` leaves out the branches whose outage splits the grid."""
    merge_substations: bool = False
    prune_radial: bool = False
    prune_below_kv: float = 0.0


@dataclass(frozen=True)
class Placement:
    """Where the PMUs go. The measurement matrix has full numerical rank in each of the `scenarios`."""

    buses: tuple[int, ...]
    """With those that are installed."""
    new_buses: tuple[int, ...]
    cost: float
    lower_bound: float
    """No placement costs less."""
    scenarios: int
    redundancy: int
    """The sum over the buses of the PMUs at or next to each (SORI)."""
    ties_broken: bool
    """No placement of this cost has more redundancy."""
    noise_gain: float
    """How many times noisier `noisiest_bus` is than a bus at or next to a PMU, in the intact grid."""
    noisiest_bus: int
    critical: Mapping[int, tuple[int, ...]]
    """The buses that the loss of a PMU would blind, for each PMU that has any."""
    known_injections: tuple[int, ...]
    substations: Mapping[int, tuple[int, ...]]
    """The members of each merged substation, by the bus that stands for it."""
    pruned: tuple[int, ...]

    @property
    def gap(self) -> float:
        """The share of the cost that a better placement might still save."""
        return 1 - self.lower_bound / self.cost if self.cost else 0.0

    @property
    def optimal(self) -> bool:
        return self.lower_bound >= self.cost


def place_pmus(
    network: Network,
    requirements: Requirements | None = None,
    *,
    time_limit_s: float = 300.0,
    progress: Callable[[float, float], None] | None = None,
) -> Placement:
    """The cheapest set of PMUs that keeps every bus observable. Each reads a bus and all its branches.

    At the time limit the best answer so far is returned, with its gap. `progress` is called with the
    lower bound and the best cost. Raises `InputError` if no placement exists.
    """
    requirements = requirements or Requirements()
    _check(network, requirements)
    reduced = _reduce(network, requirements)
    problem = _pose(network, reduced, requirements)
    _refuse_if_impossible(network, problem)
    programme = Programme(problem, time_limit_s, progress)
    return _describe(network, reduced, problem, programme.break_ties(programme.minimise()))


def _check(network: Network, wanted: Requirements) -> None:
    problems = Problems()
    for bus in dict.fromkeys(
        [*wanted.measured_injections, *wanted.costs, *wanted.installed, *wanted.forbidden]
    ):
        with problems.gathering():
            network.find_bus(bus)
    for name in dict.fromkeys(
        [*wanted.measured_flows, *(name for names in wanted.outages for name in names)]
    ):
        with problems.gathering():
            network.find_named_branch(name)
    for bus in sorted({*wanted.installed} & {*wanted.forbidden}):
        problems.add(f"bus {bus} is both installed and forbidden; take it off one list")
    for bus, cost in wanted.costs.items():
        if not 0 < cost < np.inf and bus not in wanted.installed:
            problems.add(
                f"the cost at bus {bus} must be above zero, not {cost:g}; mark a free PMU as installed"
            )
    if wanted.prune_below_kv and not network.buses.base_kv.any():
        problems.add("the network gives no base kV, so nothing can be pruned by voltage")
    problems.raise_any()


def _marked(network: Network, buses: Iterable[int]) -> Bools:
    return np.isin(network.buses.number, list(buses))


def _reduce(network: Network, wanted: Requirements) -> Reduced:
    known = (network.zero_injection() & wanted.zero_injection) | _marked(network, wanted.measured_injections)
    known &= network.buses.in_service
    reduced = Reduced(network, known, np.arange(len(known)))
    if wanted.merge_substations:
        reduced = merge_substations(network, known)
    kept = np.bincount(reduced.stand_in, _marked(network, wanted.installed), len(known)) > 0
    base_kv = network.buses.base_kv
    reduced = leave_out(reduced, (base_kv > 0) & (base_kv < wanted.prune_below_kv) & ~kept)
    if wanted.prune_radial:
        reduced = leave_out(reduced, radial_areas(reduced.network, kept))
    if not reduced.network.buses.in_service.any():
        raise InputError("no bus is left to observe; prune less")
    return reduced


def _pose(network: Network, reduced: Reduced, wanted: Requirements) -> PlacementProblem:
    size, stand_in, remains = len(network.buses), reduced.stand_in, reduced.network.buses.in_service
    installed = (np.bincount(stand_in, _marked(network, wanted.installed), size) > 0) & remains
    forbidden = np.bincount(stand_in, _marked(network, wanted.forbidden), size) > 0
    costs = np.zeros(size)  # of a substation: the highest that is given for its buses
    for bus, cost in wanted.costs.items():
        np.maximum.at(costs, stand_in[network.find_bus(bus)], cost)
    flows = [
        (int(stand_in[network.find_bus(int(name.split("-")[0]))]), network.find_named_branch(name))
        for name in map(network.numbered_branch, wanted.measured_flows)
    ]
    outages = [frozenset(map(network.find_named_branch, names)) for names in wanted.outages]
    if wanted.outages_together and outages:
        outages = [frozenset[int]().union(*outages)]
    fragile = reduced.network.branches.in_service & wanted.survive_branch
    if wanted.except_radial:
        fragile &= ~radial_branches(reduced.network)
    return PlacementProblem(
        Adjacency(reduced.network),
        PmuChannels(currents=flows, injections=np.flatnonzero(reduced.known_injection).tolist()),
        costs=np.where(costs > 0, costs, 1.0) * ~installed,
        allowed=installed | (remains & ~forbidden),
        installed=frozenset(np.flatnonzero(installed).tolist()),
        outages=list(dict.fromkeys(outages)),
        fragile=frozenset(np.flatnonzero(fragile).tolist()),
        survives_pmu_loss=wanted.survive_pmu,
    )


def _refuse_if_impossible(network: Network, problem: PlacementProblem) -> None:
    sites = np.flatnonzero(problem.allowed).tolist()
    coverage, problems = problem.coverage(sites), Problems()
    always = coverage.blind()
    for loss in problem.losses(sites):
        if blind := _numbers(network, always if loss == INTACT else coverage.blind(loss) - always):
            problems.add(
                f"bus{'es' * (len(blind) > 1)} {listed(blind, _MOST_NAMED)} cannot be covered{_when(network, loss)}, "
                "even with a PMU at every allowed site; allow more sites, or ask for less"
            )
    problems.raise_any()


def _when(network: Network, loss: Loss) -> str:
    if loss.pmu is not None:
        return f" without the PMU at bus {network.buses.number[loss.pmu]}"
    names = " and ".join(network.branch_names[branch] for branch in sorted(loss.branches))
    return f" with {names} out" if names else ""


def _numbers(network: Network, positions: Iterable[int]) -> tuple[int, ...]:
    return tuple(sorted(network.buses.number[list(positions)].tolist()))


def _describe(network: Network, reduced: Reduced, problem: PlacementProblem, solution: Solution) -> Placement:
    sites, number, stand_in = solution.sites, network.buses.number, reduced.stand_in
    coverage = problem.coverage(sites)
    gains = coverage.noise_gains()
    blinded = {int(number[site]): coverage.blind(Loss(pmu=site)) for site in sites}
    merged = np.flatnonzero(
        (np.bincount(stand_in, minlength=len(number)) > 1) & reduced.network.buses.in_service
    )
    return Placement(
        buses=_numbers(network, sites),
        new_buses=_numbers(network, sites - problem.installed),
        cost=problem.cost(sites),
        lower_bound=float(solution.lower_bound),
        scenarios=sum(1 for _ in problem.losses(sites)),
        redundancy=sum(len(problem.adjacency.around(site)) for site in sites),
        ties_broken=solution.ties_broken,
        noise_gain=float(np.nanmax(gains)),
        noisiest_bus=int(number[np.nanargmax(gains)]),
        critical={bus: _numbers(network, blinded[bus]) for bus in sorted(blinded) if blinded[bus]},
        known_injections=_numbers(network, problem.lasting.injections),
        substations={int(number[bus]): _numbers(network, np.flatnonzero(stand_in == bus)) for bus in merged},
        pruned=_numbers(
            network, np.flatnonzero(network.buses.in_service & ~reduced.network.buses.in_service[stand_in])
        ),
    )
