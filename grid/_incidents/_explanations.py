"""Where a change came from, when no meter is on the spot: every explanation is tried, and they are ranked.

An explanation is a response (see `_surroundings`) times one complex size, of which something is expected:

- Opening a branch with the two-port Y and the end voltages V adds the currents -(1 - Y Z)^-1 Y V to its ends,
  where Z is the grid's impedance there. Closing it adds (1 + Y Z)^-1 Y V.
- Tripping a machine with the current I and the admittance y injects -I / (1 - y Z).
- A load or a shunt injects any current at its bus, and a tap step drives a small one through its transformer.
- A fault at the share m of a line draws 1 - m of its current through one end and m through the other. That
  current cannot exceed the short-circuit current there.

Its *cost* is the negative logarithm of its probability: the misfit, plus what an unexpected size adds, plus how
rare its kind is. The known sizes are what tell a trip from a load at the same place, and a line from the next
in series with it.
"""

from collections.abc import Callable, Collection
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from phasord.grid._incidents._surroundings import Surroundings, Whitened
from phasord.grid._topology import radial_branches
from phasord.kernels._jit import Complexes, Floats, Ints

What: TypeAlias = Literal["opening", "closing", "generator", "injection", "tap", "line_fault", "bus_fault"]

_DISTANCES = np.linspace(0.0125, 0.9875, 40)
_CAUTION = 1.5
"""Misfits are divided by this, since the errors are not quite Gaussian."""
_RARE, _VERY_RARE = 2.0, 5.0
"""Costs: of a fault at a bus or in a transformer, or a change of load; and of a change that nothing led up to."""
_FILE_FAR_OFF = 3.0
"""The cost of a flow that is only roughly what the file and the probes make it, as beside a bank that was switched."""
_PASSING_ERROR = 0.02
"""Of the current through a branch: how far it may be off at the instant of its opening, however well it is metered."""
_LEAST_EXPLAINED = 0.6
_UNKNOWN_FLOW_PU = 0.05
_TAP_STEP = 0.015
_FAULT_SHARE, _FAULT_SHARE_SIGMA = 0.6, 0.4
"""Of the short-circuit current, in the positive sequence: about a quarter for one phase, and all for three."""
_MACHINES_MOVE = 0.5
"""Of a fault's dip: how far a machine's inner voltage may have moved when it is cleared."""


class Explanation(NamedTuple):
    what: What
    position: int
    """Of the branch, generator or bus in the network."""
    cost: float
    power_mva: complex
    """What the branch carried, the generator gave, or the bus now injects more."""
    distance: float = np.nan


class Ranking(NamedTuple):
    explanations: list[Explanation]
    """The likeliest first. That nothing has happened costs 0."""
    explained: float
    """The share of the change's square that the best accounts for."""
    moved_pu: Floats
    """How far the best moves each voltage of the surroundings."""

    @property
    def is_adequate(self) -> bool:
        return self.explained >= _LEAST_EXPLAINED


class _Family(NamedTuple):
    """Explanations of one kind, as parallel arrays."""

    what: What
    positions: Ints
    strength: Floats
    """The squared length of each whitened response."""
    match: Complexes
    """Its product with the whitened change."""
    size: Complexes
    size_sigma: Floats
    rarity: Floats
    buses: Ints
    injected: Complexes
    """Shape (explanations, 2), like `buses`: the currents that a size of 1 injects there."""
    power_pu: Complexes
    """For a size of 1."""
    distances: Floats | None = None

    def fitted(self, scale: float) -> tuple[Floats, Floats, Complexes]:
        """By how much each lessens the misfit; its cost; and its size. The errors are taken `scale` times as large."""
        strength, match, variance = self.strength / scale, self.match / scale, self.size_sigma**2 + 1e-12
        size = (match * variance + self.size) / (strength * variance + 1)
        gain = 2 * (size.conj() * match).real - strength * np.abs(size) ** 2
        cost = np.abs(size - self.size) ** 2 / variance - gain + np.log1p(strength * variance) + self.rarity
        return gain * scale, cost, size


def explain_step(
    near: Surroundings, change_pu: Complexes, sigma_pu: Floats, tripped: Collection[int]
) -> Ranking:
    # What hangs on one branch is lost with it, so that is a lost load or generator.
    meshed = np.flatnonzero(near.is_closed & ~radial_branches(near.network)[near.branches])
    idle = np.flatnonzero(~near.is_closed)

    def families(whitened: Whitened) -> list[_Family]:
        openings, closings = _switchings(near, whitened, meshed), _switchings(near, whitened, idle)
        # A branch may have been open without anyone's knowing. Its closing then undoes an opening.
        undoings = openings._replace(what="closing", size=-openings.size)
        return [
            _narrowed(near, whitened, openings, meshed),
            openings._replace(rarity=openings.rarity + _FILE_FAR_OFF),
            closings._replace(rarity=np.where(np.isin(closings.positions, list(tripped)), -_VERY_RARE, 0.0)),
            undoings._replace(
                rarity=np.where(near.is_seen_carrying[meshed], np.inf, _VERY_RARE + _FILE_FAR_OFF)
            ),
            _trips(near, whitened),
            _injections(near, whitened),
            _taps(near, whitened),
        ]

    return _rank(near, change_pu, sigma_pu, families)


def explain_fault(near: Surroundings, change_pu: Complexes, sigma_pu: Floats) -> Ranking:
    return _rank(
        near,
        change_pu,
        sigma_pu,
        lambda whitened: [_line_faults(near, whitened), _bus_faults(near, whitened)],
    )


def is_likelier_a_trip(near: Surroundings, change_pu: Complexes, sigma_pu: Floats) -> bool:
    """Than a fault, for a fall of the voltages that lasts."""

    def families(whitened: Whitened) -> list[_Family]:
        openings = _switchings(near, whitened, np.flatnonzero(near.is_closed))
        return [openings, _trips(near, whitened), _line_faults(near, whitened), _bus_faults(near, whitened)]

    best = _rank(near, change_pu, sigma_pu, families).explanations[0]
    return best.what in ("opening", "generator")


def explain_clearing(near: Surroundings, change_pu: Complexes, sigma_pu: Floats, fault: Ranking) -> Ranking:
    """Which branch has opened, from the change between before a fault and after it."""
    closed = np.flatnonzero(near.is_closed)
    stirred_pu = _MACHINES_MOVE * fault.moved_pu
    return _rank(
        near, change_pu, sigma_pu, lambda whitened: [_switchings(near, whitened, closed)], stirred_pu
    )


def _rank(
    near: Surroundings,
    change_pu: Complexes,
    sigma_pu: Floats,
    families_of: Callable[[Whitened], list[_Family]],
    stirred_pu: Floats | None = None,
) -> Ranking:
    """The errors depend on how far each voltage moved, so the best of a first pass sets them for a second."""
    moved_pu, flowed_pu = (
        np.full(len(near.buses), near.typical_move_pu(change_pu)),
        np.zeros(len(near.branches)),
    )
    for _ in range(2):
        errors_pu = moved_pu if stirred_pu is None else np.hypot(moved_pu, stirred_pu)
        whitened = near.whiten(change_pu, sigma_pu, errors_pu, flowed_pu)
        families = [family for family in families_of(whitened) if len(family.positions)]
        total = float(np.sum(np.abs(whitened.change) ** 2))
        gain = max((float(family.fitted(1.0)[0].max()) for family in families), default=0.0)
        scale = _CAUTION * max(1.0, (total - gain) / len(whitened.change))
        fits = [(family, *family.fitted(scale)[1:]) for family in families]
        if not fits:
            return Ranking([], 0.0, moved_pu)
        family, costs, sizes = min(fits, key=lambda fit: fit[1].min())
        best = costs.argmin()
        shift_pu = near.impedance_pu[:, family.buses[best]] @ (family.injected[best] * sizes[best])
        moved_pu, flowed_pu = np.abs(shift_pu), np.abs(near.series_currents_pu(shift_pu))
        flowed_pu[(near.ends == family.buses[best]).all(axis=1)] /= 2
    ranked = sorted((x for fit in fits for x in _listed(*fit, near.network.base_mva)), key=lambda x: x.cost)
    distinct: dict[tuple[What, int], Explanation] = {}
    for each in ranked:
        distinct.setdefault((each.what, each.position), each)
    explained = gain / max(total - len(whitened.change), gain, 1e-9)
    return Ranking(list(distinct.values()), explained, moved_pu)


def _listed(family: _Family, costs: Floats, sizes: Complexes, base_mva: float) -> list[Explanation]:
    power_mva = family.power_pu * sizes.conj() * base_mva
    if family.distances is None:
        columns = family.positions.tolist(), costs.tolist(), power_mva.tolist()
        return [Explanation(family.what, *row) for row in zip(*columns, strict=True)]
    costs = costs.reshape(-1, len(_DISTANCES))
    least = costs.min(axis=1)
    odds = np.exp(least[:, None] - costs)
    along = (
        family.positions[:: len(_DISTANCES)],
        least - np.log(odds.mean(axis=1)),
        odds @ _DISTANCES / odds.sum(axis=1),
    )
    return [
        Explanation(family.what, int(k), float(cost), 0j, float(m)) for k, cost, m in zip(*along, strict=True)
    ]


def _matched(responses: Complexes, whitened: Whitened) -> tuple[Floats, Complexes]:
    return np.sum(np.abs(responses) ** 2, axis=0), responses.conj().T @ whitened.change


def _switchings(near: Surroundings, whitened: Whitened, chosen: Ints) -> _Family:
    """Of branches that are all closed, or all open. The size is the current that passed, or would pass."""
    is_opening = bool(near.is_closed[chosen].all())
    sign = -1 if is_opening else 1
    matrix = np.eye(2) * (1 + 1e-6) + sign * near.two_ports_pu[chosen] @ near.end_impedances_pu()[chosen]
    carried_pu, through = near.end_currents_pu[chosen], near.through[chosen]
    passing_pu = (carried_pu[:, 0] / through[:, 0] - carried_pu[:, 1]) / 2
    # The charging goes with it. Where little passes, that is all there is, and the two cannot be kept in step.
    size = np.where(np.abs(passing_pu) > _UNKNOWN_FLOW_PU, passing_pu, _UNKNOWN_FLOW_PU)
    pattern = through + (carried_pu - passing_pu[:, None] * through) / size[:, None]
    added = sign * np.linalg.solve(matrix, pattern[:, :, None])[:, :, 0]
    return _Family(
        "opening" if is_opening else "closing",
        near.branches[chosen],
        *_matched(np.sum(whitened.to_ends[:, chosen] * added, axis=2), whitened),
        passing_pu,
        0.3 * np.abs(passing_pu) + _UNKNOWN_FLOW_PU,
        np.zeros(len(chosen)),
        near.ends[chosen],
        -added,
        near.voltage_pu[near.ends[chosen, 1]] * (1 if is_opening else np.abs(added[:, 1])),
    )


def _narrowed(near: Surroundings, whitened: Whitened, openings: _Family, chosen: Ints) -> _Family:
    """These openings, with sizes that leave no current at all in their branches.

    Lines in series have almost one response, and differ only by the loads between them, so this tells them apart.
    The size is what passed before, plus what the model's errors add to that. Those errors show in the probes as
    the change less the size's own response, so the size stands on both sides of its equation.
    """
    to_passing = whitened.to_passing[chosen]
    responses = np.sum(whitened.to_ends[:, chosen] * -openings.injected, axis=2)
    feedback = 1 + np.sum(to_passing * responses.T, axis=1)
    errors_pu = (
        near.passing_sigma_pu[chosen],
        whitened.passing_sigma[chosen],
        _PASSING_ERROR * np.abs(openings.size),
    )
    return openings._replace(
        size=(openings.size + to_passing @ whitened.change) / feedback,
        size_sigma=np.linalg.norm(errors_pu, axis=0) / np.abs(feedback),
    )


def _at_buses(buses: Ints, injected: Complexes) -> tuple[Ints, Complexes]:
    return np.column_stack([buses, buses]), np.column_stack([injected, 0 * injected])


def _trips(near: Surroundings, whitened: Whitened) -> _Family:
    buses, current_pu = near.generator_buses, near.generator_current_pu
    injected = -1 / (1 - near.machines_pu * near.impedance_pu[buses, buses])
    return _Family(
        "generator",
        near.generators,
        *_matched(whitened.to_generators * injected, whitened),
        current_pu,
        0.3 * np.abs(current_pu) + _UNKNOWN_FLOW_PU,
        np.zeros(len(buses)),
        *_at_buses(buses, injected),
        near.voltage_pu[buses],
    )


def _injections(near: Surroundings, whitened: Whitened) -> _Family:
    """A bus with load or a shunt may lose all of it, or gain as much."""
    shunts_pu = np.abs(near.network.buses.shunt_pu[near.buses])
    drawn_pu, buses = np.abs(near.loads_pu) + shunts_pu, np.arange(len(near.buses))
    return _Family(
        "injection",
        near.buses,
        *_matched(whitened.to_buses, whitened),
        0.3 * near.loads_pu * near.voltage_pu,
        0.7 * drawn_pu + 0.3,
        np.where(drawn_pu > 0, _RARE, _VERY_RARE),
        *_at_buses(buses, np.ones(len(buses), np.complex128)),
        near.voltage_pu,
    )


def _taps(near: Surroundings, whitened: Whitened) -> _Family:
    chosen = np.flatnonzero(near.is_closed & near.network.branches.is_transformer[near.branches])
    through, none = near.through[chosen], np.zeros(len(chosen))
    return _Family(
        "tap",
        near.branches[chosen],
        *_matched(np.sum(whitened.to_ends[:, chosen] * through, axis=2), whitened),
        none.astype(np.complex128),
        _TAP_STEP * np.abs(near.two_ports_pu[chosen, 1, 0]),
        none,
        near.ends[chosen],
        -through.astype(np.complex128),
        none.astype(np.complex128),
    )


def _line_faults(near: Surroundings, whitened: Whitened) -> _Family:
    chosen, count = np.flatnonzero(near.is_closed), len(_DISTANCES)
    shares = np.column_stack([1 - _DISTANCES, _DISTANCES])
    # Seen from a transformer's from bus, a current inside it is turned and scaled by its ratio.
    scales = np.column_stack([near.through[chosen, 0], np.ones(len(chosen))])
    to_ends = whitened.to_ends[:, chosen] * scales
    strength = np.einsum(
        "mi,bij,mj->bm", shares, np.einsum("pbi,pbj->bij", to_ends.conj(), to_ends).real, shares
    )
    match = np.einsum("pbi,p->bi", to_ends.conj(), whitened.change) @ shares.T
    outer_pu = scales.conj()[:, :, None] * near.end_impedances_pu()[chosen] * scales[:, None, :]
    inner_pu = -scales[:, :1] / near.two_ports_pu[chosen, 0, 1, None] * shares.prod(axis=1)
    source_pu = np.einsum("mi,bij,mj->bm", shares, outer_pu, shares) + inner_pu
    short_circuit_pu = (((near.voltage_pu[near.ends[chosen]] * scales.conj()) @ shares.T) / source_pu).ravel()
    rarity = _RARE * near.network.branches.is_transformer[near.branches[chosen]]
    return _Family(
        "line_fault",
        np.repeat(near.branches[chosen], count),
        strength.ravel(),
        match.ravel(),
        _FAULT_SHARE * short_circuit_pu,
        _FAULT_SHARE_SIGMA * np.abs(short_circuit_pu),
        np.repeat(rarity, count),
        np.repeat(near.ends[chosen], count, axis=0),
        -(scales[:, None, :] * shares).reshape(-1, 2).astype(np.complex128),
        np.zeros(len(chosen) * count, np.complex128),
        _DISTANCES,
    )


def _bus_faults(near: Surroundings, whitened: Whitened) -> _Family:
    buses, short_circuit_pu = np.arange(len(near.buses)), near.voltage_pu / near.impedance_pu.diagonal()
    return _Family(
        "bus_fault",
        near.buses,
        *_matched(-whitened.to_buses, whitened),
        _FAULT_SHARE * short_circuit_pu,
        _FAULT_SHARE_SIGMA * np.abs(short_circuit_pu),
        np.full(len(buses), _RARE),
        *_at_buses(buses, -np.ones(len(buses), np.complex128)),
        np.zeros(len(buses), np.complex128),
    )
