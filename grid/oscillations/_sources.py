"""From the energy flows at the terminals to the part of the grid that an oscillation comes from.

The metered terminals cut the network into *parts*: a metered generator is one, and so is each group of buses
that unmetered branches hold together. The source is the part that exports energy. It is named only if it does so
beyond doubt, since these things mislead:

- A resistive load makes this energy out of any swing of its voltage. So a part without generators counts only if
  its power swings far more than its voltage explains.
- A machine that is forced through its exciter may absorb energy. Its neighbours then export a little, so the
  source must export a good share of all that is absorbed.
- A reversed current turns a sink into a source. So a generator that seems to draw power is taken as unmetered.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from phasord.grid._channels import PointKind, Points
from phasord.grid._network import Network
from phasord.grid.oscillations._energy import Amplitudes, EnergyFlows
from phasord.kernels._jit import Bools, Floats, Ints
from phasord.kernels._terminals import ACTIVE_MW, REACTIVE_MVAR, VOLTS

_SURE_SIGMAS, _LIKELY_SIGMAS = 4.0, 2.0
_LEAD_OVER_NEXT = 2.0
_SHARE_OF_ABSORBED = 0.25
_RIVAL_SHARE = 0.2
_STATION_LOAD_SHARE = 0.25
"""A part with one generator, and less load than this share of its output, is that generator."""
_PASSIVE_EXPONENT = 5.0
"""A load's power follows its voltage to the power of 2 or so. What swings by more than this is forced."""
_SAME_FLOW = 0.8
_MOST_CANDIDATES = 10
_MOST_FLOWS = 12


class Flow(NamedTuple):
    subject: str
    flow: float
    sigma: float


class Verdict(NamedTuple):
    source: str | None
    candidates: tuple[str, ...]
    """The likeliest first. The source, where it is known, is the only one."""
    region: tuple[int, ...] = ()
    """The buses of the part that the energy comes from, where that holds several candidates."""
    flows: tuple[Flow, ...] = ()
    """The largest, from the greatest export to the greatest import."""


class _Parts(NamedTuple):
    of_bus: Ints
    of_generator: Ints
    of_load: Ints
    """Per bus: the part that its load belongs to."""
    exports: sparse.csr_array
    """Part by terminal: 1 where the terminal measures what leaves the part, and -1 what enters it."""


def locate_in_network(
    network: Network, points: Points, terminal_points: Ints, amplitudes: Amplitudes, flows: EnergyFlows
) -> Verdict | None:
    """`terminal_points` has each terminal's current, or -1. None if no mapped current tells anything."""
    terminals = _usable(network, points, terminal_points, amplitudes, flows)
    if not len(terminals):
        return None
    parts = _cut(network, points, terminal_points[terminals])
    export = parts.exports @ flows.flow[terminals]
    sigma = np.sqrt(((parts.exports @ flows.errors[:, terminals].T) ** 2).mean(axis=1))
    swing_mw, swing_mvar = (
        np.abs(parts.exports @ amplitudes.at_line[signal, terminals]) for signal in (ACTIVE_MW, REACTIVE_MVAR)
    )
    running = np.flatnonzero(network.generators.in_service)
    has_generator = np.bincount(parts.of_generator[running], minlength=len(export)) > 0
    load_mw = np.abs(parts.exports @ amplitudes.means[ACTIVE_MW, terminals])
    voltage_swing_pu = abs(parts.exports).multiply(np.abs(amplitudes.at_line[VOLTS, terminals])).max(axis=1)
    is_forced_load = swing_mw > _PASSIVE_EXPONENT * load_mw * voltage_swing_pu.toarray().ravel()
    has_load = np.bincount(parts.of_load, network.buses.load_pu != 0, len(export)) > 0
    suspects = np.flatnonzero((has_generator | (has_load & is_forced_load)) & (sigma > 0))
    if not len(suspects):
        return Verdict(None, ())
    ranked = suspects[np.argsort(-export[suspects])]
    first = ranked[0]
    rivals = [part for part in ranked[1:] if export[part] > _LIKELY_SIGMAS * sigma[part]]
    is_sure = export[first] > max(
        _SURE_SIGMAS * sigma[first],
        _LEAD_OVER_NEXT * max((export[part] for part in ranked[1:2]), default=0.0),
        -_SHARE_OF_ABSORBED * export[suspects].clip(max=0).sum(),
    )
    largest = ranked[np.sort(np.argsort(-np.abs(export[ranked]))[:_MOST_FLOWS])]
    listed = tuple(Flow(_members(network, parts, part)[0], export[part], sigma[part]) for part in largest)
    if is_sure:
        members = _members(network, parts, first)
        if len(members) == 1:
            return Verdict(members[0], (members[0],), (), listed)
        region = network.buses.number[(parts.of_bus == first) | (parts.of_load == first)]
        return Verdict(None, tuple(members[:_MOST_CANDIDATES]), tuple(region.tolist()), listed)
    likely = [first] if export[first] > 0 else []
    likely += [part for part in rivals if export[part] > _RIVAL_SHARE * export[first]]
    # An exciter shows in its machine's reactive power, whatever becomes of the energy.
    likely += [suspects[swing[suspects].argmax()] for swing in (swing_mvar, swing_mw)]
    candidates = dict.fromkeys(member for part in likely for member in _members(network, parts, part))
    return Verdict(None, tuple(candidates)[:_MOST_CANDIDATES], (), listed)


def locate_by_channel(subjects: list[str], amplitudes: Amplitudes, flows: EnergyFlows) -> Verdict:
    """Without a network: the current through which most of the energy passes.

    All of it passes the source's own terminal, and it only spreads from there. The far end of that branch sees as
    much, so of equal flows the one that leaves its bus is taken.
    """
    flow, sigma = flows.flow, flows.sigma
    size = np.nan_to_num(np.abs(flow))
    ranked = np.argsort(-size)[: min(np.count_nonzero(size), _MOST_FLOWS)]
    listed = tuple(Flow(subjects[at], flow[at], sigma[at]) for at in ranked[np.argsort(-flow[ranked])])
    sure = [at for at in ranked if size[at] > max(_SURE_SIGMAS * sigma[at], _SAME_FLOW * size[ranked[0]])]
    # The energy of a plant leaves it the way its power does, whichever way the current is measured.
    with_power = [at for at in sure if flow[at] * amplitudes.means[ACTIVE_MW, at] > 0]
    best = sorted(with_power or sure, key=lambda at: flow[at] < 0)
    if best:
        return Verdict(subjects[best[0]], (subjects[best[0]],), (), listed)
    likely = [subjects[at] for at in ranked if size[at] > _LIKELY_SIGMAS * sigma[at]]
    return Verdict(None, tuple(likely[:_MOST_CANDIDATES]), (), listed)


def _usable(
    network: Network, points: Points, terminal_points: Ints, amplitudes: Amplitudes, flows: EnergyFlows
) -> Ints:
    """One terminal for each place that is measured."""
    terminals = np.flatnonzero((terminal_points >= 0) & np.isfinite(flows.flow))
    at = terminal_points[terminals]
    output_mw = np.append(network.generators.power_pu.real * network.base_mva, 0)[
        points.generator_position[at]
    ]
    is_reversed: Bools = amplitudes.means[ACTIVE_MW, terminals] * np.sign(output_mw) < -0.1 * np.abs(
        output_mw
    )
    is_open = ~np.append(network.branches.in_service, True)[points.branch_position[at]]
    terminals, at = terminals[~is_reversed & ~is_open], at[~is_reversed & ~is_open]
    places = np.stack(
        [points.kind[at], points.bus_position[at], points.branch_position[at], points.generator_position[at]]
    )
    return np.asarray(terminals[np.unique(places, axis=1, return_index=True)[1]])


def _cut(network: Network, points: Points, metered: Ints) -> _Parts:
    """The graph has a node for each bus, for what each bus injects, for each generator and for each branch.

    Each of its edges can have a terminal on it. Those that have none hold their nodes together.
    """
    branches, generators = network.branches, network.generators
    buses, units, lines = (np.arange(len(each)) for each in (network.buses, generators, branches))
    injection_nodes, generator_nodes = len(buses) + buses, 2 * len(buses) + units
    branch_nodes = 2 * len(buses) + len(units) + lines
    # In the direction in which a terminal on it would measure.
    starts = np.concatenate([injection_nodes, generator_nodes, branches.from_position, branches.to_position])
    ends = np.concatenate([buses, injection_nodes[generators.bus_position], branch_nodes, branch_nodes])
    is_whole = np.concatenate(
        [np.ones(len(buses) + len(units), np.bool_), branches.in_service, branches.in_service]
    )
    kind = points.kind[metered]
    branch_edges = (
        len(buses) + len(units) + points.branch_position[metered] + len(lines) * ~points.at_from_end[metered]
    )
    edges = np.select(
        [kind == PointKind.INJECTION, kind == PointKind.GENERATOR],
        [points.bus_position[metered], len(buses) + points.generator_position[metered]],
        branch_edges,
    )
    is_whole[edges] = False
    size = 2 * len(buses) + len(units) + len(lines)
    graph = sparse.coo_array((np.ones(is_whole.sum()), (starts[is_whole], ends[is_whole])), (size, size))
    count, labels = connected_components(graph, directed=False)
    signs: Floats = np.repeat([1.0, -1.0], len(edges))
    places = labels[np.concatenate([starts[edges], ends[edges]])], np.tile(np.arange(len(edges)), 2)
    exports = sparse.csr_array((signs, places), (count, len(edges)))
    return _Parts(labels[buses], labels[generator_nodes], labels[injection_nodes], exports)


def _members(network: Network, parts: _Parts, part: int) -> list[str]:
    """What could force a part: its generators and then its loads, the largest first."""
    generators, load_pu = network.generators, np.abs(network.buses.load_pu.real)
    units = np.flatnonzero((parts.of_generator == part) & generators.in_service)
    output_pu = np.abs(generators.power_pu[units])
    loads = np.flatnonzero((parts.of_load == part) & (network.buses.load_pu != 0))
    if load_pu[loads].sum() < _STATION_LOAD_SHARE * output_pu.sum():
        loads = loads[:0]
    return [
        *(
            f"generator:{network.generator_names[unit]}"
            for unit in units[np.argsort(-output_pu)][:_MOST_CANDIDATES]
        ),
        *(
            f"bus:{number}"
            for number in network.buses.number[loads[np.argsort(-load_pu[loads])][:_MOST_CANDIDATES]]
        ),
    ]
