"""From the energy flows at the terminals to the part of the grid that an oscillation comes from.

The metered terminals cut the network into *parts*: a metered generator is one, and so is each group of buses
that unmetered branches hold together. A part is named as the source on one of three signs:

1. It exports energy beyond doubt, far more than any other, and a good share of all that the others absorb.
2. It takes part in the swing, and is the only one that does not absorb energy.
3. Its power swings most, the others take that swing up among them, and none of them exports energy.

The last two are for frequencies away from the modes. There the source exports little, while the resistance of
loads and lines makes this energy out of any swing of their voltage. For the same reason, a part without
generators is a suspect only if its power swings in a way that its voltage does not explain.

A machine that is forced through its exciter may absorb energy and make its neighbour export it. But its reactive
power rises with its voltage, while that of every other machine resists the voltage. If one part drives the voltage
in this way, no other is named, and it is named itself where it leads clearly and the energy points nowhere.

A reversed current turns a sink into a source, so a generator that seems to draw power is taken as unmetered.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from phasord.grid._channels import PointKind, Points
from phasord.grid._network import Network
from phasord.grid.oscillations._energy import Amplitudes, EnergyFlows
from phasord.kernels._jit import Bools, Complexes, Floats, Ints
from phasord.kernels._terminals import ACTIVE_MW, REACTIVE_MVAR, VOLTS

_SURE_SIGMAS, _LIKELY_SIGMAS = 4.0, 2.0
_LEAD_OVER_NEXT = 2.0
_SHARE_OF_ABSORBED = 0.25
_RIVAL_SHARE = 0.2
_STATION_LOAD_SHARE = 0.25
"""A part with one generator, and less load than this share of its output, is that generator."""
_MOST_PASSIVE_EXPONENT, _OWN_SHARE = 2.5, 0.7
"""A load's power follows its voltage to at most this power. It is forced if that leaves this share of its swing."""
_SWING_LEAD, _SWING_LEFT_OVER, _RIVAL_SIGMAS = 1.25, 0.8, 3.0
_SHARE_OF_RESISTED, _REACTIVE_SHARE, _PUSH_LEAD = 0.5, 0.3, 3.0
_LEAST_TO_COMPARE = 3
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


class _Suspects(NamedTuple):
    """The parts that could be the source, by their export of energy, the greatest first."""

    part: Ints
    export: Floats
    sigma: Floats
    swing_mw: Complexes
    swing_mvar: Complexes
    swing_sigma_mw: Floats
    push: Floats
    """Re(Q conj(u)): above 0 if its reactive power drives the voltage, and below if it resists it."""
    push_sigma: Floats

    @property
    def swing_mva(self) -> Floats:
        return np.asarray(np.hypot(np.abs(self.swing_mw), np.abs(self.swing_mvar)))


def locate_in_network(
    network: Network, points: Points, terminal_points: Ints, amplitudes: Amplitudes, flows: EnergyFlows
) -> Verdict | None:
    """`terminal_points` has each terminal's current, or -1. None if no mapped current tells anything."""
    terminals = _usable(network, points, terminal_points, amplitudes, flows)
    if not len(terminals):
        return None
    parts = _cut(network, points, terminal_points[terminals])
    suspects = _suspects(network, parts, terminals, amplitudes, flows)
    export, sigma = suspects.export, suspects.sigma
    if not len(export):
        return Verdict(None, ())

    def members(index: int) -> list[str]:
        return _members(network, parts, suspects.part[index])

    largest = np.sort(np.argsort(-np.abs(export))[:_MOST_FLOWS]).tolist()
    listed = tuple(Flow(members(index)[0], float(export[index]), float(sigma[index])) for index in largest)
    if (found := _source_among(suspects)) is not None:
        if len(inside := members(found)) == 1:
            return Verdict(inside[0], (inside[0],), (), listed)
        part = suspects.part[found]
        region = network.buses.number[(parts.of_bus == part) | (parts.of_load == part)]
        return Verdict(None, tuple(inside[:_MOST_CANDIDATES]), tuple(region.tolist()), listed)
    is_likely = export > np.maximum(_LIKELY_SIGMAS * sigma, _RIVAL_SHARE * export[0])
    # An exciter shows in its machine's reactive power, whatever becomes of the energy.
    swinging = [np.abs(swing).argmax() for swing in (suspects.swing_mvar, suspects.swing_mw)]
    drivers = [] if (driver := _voltage_driver(suspects)) is None else [driver]
    likely = [*drivers, *np.flatnonzero(is_likely), *swinging, 0]
    candidates = dict.fromkeys(member for index in likely for member in members(int(index)))
    return Verdict(None, tuple(candidates)[:_MOST_CANDIDATES], (), listed)


def locate_by_channel(subjects: list[str], amplitudes: Amplitudes, flows: EnergyFlows) -> Verdict:
    """Without a network: the current through which most of the energy passes.

    All of it passes the source's own terminal, and it only spreads from there. The far end of that branch sees as
    much, so of equal flows the one that leaves its bus is taken.
    """
    flow, sigma = flows.flow, flows.sigma
    size = np.nan_to_num(np.abs(flow))
    ranked = np.argsort(-size)[: min(np.count_nonzero(size), _MOST_FLOWS)]
    listed = tuple(
        Flow(subjects[at], float(flow[at]), float(sigma[at])) for at in ranked[np.argsort(-flow[ranked])]
    )
    sure = [at for at in ranked if size[at] > max(_SURE_SIGMAS * sigma[at], _SAME_FLOW * size[ranked[0]])]
    # The energy of a plant leaves it the way its power does, whichever way the current is measured.
    with_power = [at for at in sure if flow[at] * amplitudes.means[ACTIVE_MW, at] > 0]
    best = sorted(with_power or sure, key=lambda at: flow[at] < 0)
    if best:
        return Verdict(subjects[best[0]], (subjects[best[0]],), (), listed)
    likely = [subjects[at] for at in ranked if size[at] > _LIKELY_SIGMAS * sigma[at]]
    return Verdict(None, tuple(likely[:_MOST_CANDIDATES]), (), listed)


def _suspects(
    network: Network, parts: _Parts, terminals: Ints, amplitudes: Amplitudes, flows: EnergyFlows
) -> _Suspects:
    def exported(values: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(parts.exports @ values[..., terminals].T)

    def scatter(errors: NDArray[Any]) -> Floats:
        return np.asarray(np.sqrt((np.abs(exported(errors)) ** 2).mean(axis=1)))

    export, sigma = exported(flows.flow), scatter(flows.errors)
    swing_mw, swing_sigma_mw = (
        exported(amplitudes.at_line[ACTIVE_MW]),
        scatter(amplitudes.beside[:, ACTIVE_MW]),
    )
    count = len(export)
    has_generator = np.bincount(parts.of_generator[network.generators.in_service], minlength=count) > 0
    has_load = np.bincount(parts.of_load, network.buses.load_pu != 0, count) > 0
    # What a load of constant current would do at the voltages of its terminals.
    following_mw = exported(amplitudes.means[ACTIVE_MW] * amplitudes.at_line[VOLTS])
    exponent = (swing_mw * following_mw.conj()).real / (np.abs(following_mw) ** 2 + 1e-300)
    own_mw = np.abs(swing_mw - exponent.clip(0, _MOST_PASSIVE_EXPONENT) * following_mw)
    is_forced_load = own_mw > np.maximum(_OWN_SHARE * np.abs(swing_mw), _SURE_SIGMAS * swing_sigma_mw)
    chosen = np.flatnonzero((has_generator | (has_load & is_forced_load)) & (sigma > 0))
    chosen = chosen[np.argsort(-export[chosen])]
    swing_mvar = exported(amplitudes.at_line[REACTIVE_MVAR])
    push = _push(amplitudes.at_line)
    push_sigma = scatter(_push(amplitudes.at_line + amplitudes.beside) - push)
    columns: list[NDArray[Any]] = [export, sigma, swing_mw, swing_mvar, swing_sigma_mw]
    columns += exported(push), push_sigma
    return _Suspects(chosen, *(column[chosen] for column in columns))


def _push(amplitudes: Complexes) -> Floats:
    return np.asarray((amplitudes[..., REACTIVE_MVAR, :] * amplitudes[..., VOLTS, :].conj()).real)


def _source_among(suspects: _Suspects) -> int | None:
    by_energy, driver = _by_energy(suspects), _voltage_driver(suspects)
    if driver is None or driver == by_energy:
        return by_energy
    leads = suspects.push[driver] > _PUSH_LEAD * np.delete(suspects.push, driver).max(initial=0)
    swings_most = np.abs(suspects.swing_mvar).argmax() == driver
    return driver if by_energy is None and leads and swings_most else None


def _voltage_driver(suspects: _Suspects) -> int | None:
    """The part that pushes hardest, if that is a good share of what the others resist, and of the swing."""
    first, resisted = int(suspects.push.argmax()), -suspects.push.clip(max=0).sum()
    pushes = suspects.push[first] > max(
        _SURE_SIGMAS * suspects.push_sigma[first], _SHARE_OF_RESISTED * resisted
    )
    is_large = abs(suspects.swing_mvar[first]) > _REACTIVE_SHARE * suspects.swing_mva.max()
    return first if pushes and is_large else None


def _by_energy(suspects: _Suspects) -> int | None:
    """By the three signs that the head of this module lists."""
    export, sigma, swing_mva = suspects.export, suspects.sigma, suspects.swing_mva
    rival, absorbed = export[1:].max(initial=0), -export.clip(max=0).sum()
    if export[0] > max(_SURE_SIGMAS * sigma[0], _LEAD_OVER_NEXT * rival, _SHARE_OF_ABSORBED * absorbed):
        return 0
    others_absorb = len(export) >= _LEAST_TO_COMPARE and (export < -_SURE_SIGMAS * sigma)[1:].all()
    if (
        others_absorb
        and export[0] > -_LIKELY_SIGMAS * sigma[0]
        and swing_mva[0] > _RIVAL_SHARE * swing_mva.max()
    ):
        return 0
    first = int(swing_mva.argmax())
    is_other = np.arange(len(export)) != first
    leads = swing_mva[first] > max(
        _SWING_LEAD * swing_mva[is_other].max(initial=0), _SURE_SIGMAS * suspects.swing_sigma_mw[first]
    )
    is_taken_up = abs(suspects.swing_mw.sum()) < _SWING_LEFT_OVER * swing_mva[first]
    has_rival = (export > _RIVAL_SIGMAS * sigma)[is_other].any()
    return first if leads and is_taken_up and not has_rival else None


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
