"""Causes that spoil many readings at once, which no search among single errors can find.

Readings that share a mistake agree with each other, and outvote the sound ones. A branch in another state, or
a transformer that turns by 30 degrees, is too far from the model for a score to point at it. So these are
*proposed* outright, each as an amendment of the network or of the table, and the state is fitted with each.
`_audit` adopts the best if it explains the readings at less cost than the single errors would.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from phasord.grid._arithmetic import known_median
from phasord.grid._core.meters import Quantity
from phasord.grid._core.mistakes import REVERSED, Mistake, fitting_mistake, mistakes_of
from phasord.grid._core.snapshots import Snapshots
from phasord.grid._core.vector_groups import Zones
from phasord.grid._network import Network
from phasord.grid._wording import listed
from phasord.kernels._jit import Bools, Floats, Ints

_DEAD_PU = 0.1
_LOWEST_SAG_PU, _HIGHEST_SWELL_PU = 0.65, 1.3
"""A grid in trouble may really run at any voltage between these."""
_SCALE_TOLERANCE = 0.1
_FAILING_SIGMAS, _LEAST_FAILING_SHARE = 4.0, 0.1
"""A mistake that a group of meters shares makes at least this share of all readings fail by this much."""
_MOST_SWITCHINGS = 6
"""Of the branches that their own meters point at, and as many again of those that the residuals do."""
_MOST_ZONES = 8
_ONE_PHASE = Mistake(1 / 3, "scale", "the power of one phase, where that of all three is expected", "")
_KILO = [mistake for mistake in mistakes_of(is_voltage=False) if mistake.ratio in (1e3, 1e-3)]
_ROOT_3 = [mistake for mistake in mistakes_of(is_voltage=False) if mistake.ratio in (3**0.5, 1 / 3**0.5)]


@dataclass(frozen=True)
class Amendment:
    """One cause of many wrong readings, which an audit has taken out before looking for single errors.

    Its `kind` is `convention` (meters that share a sign or a scale), `shift` (a transformer's multiple of 30
    degrees), `open`, `closed` or `dead_bus`.
    """

    kind: Literal["convention", "shift", "open", "closed", "dead_bus"]
    subject: str
    """Such as `branch:7-8-2`, `bus:8` or `meters:vm_kv`."""
    message: str
    value: float | None = None
    """Of a convention, the readings over the truth; of a shift, the true one in degrees."""
    alternatives: tuple[str, ...] = ()
    """The messages of others that fit the readings as well."""
    positions: tuple[int, ...] = field(default=(), repr=False)
    """Of the meters of a convention, or else of the branches."""


class Case(NamedTuple):
    """What an audit is made on."""

    network: Network
    snapshots: Snapshots
    zero_injection: Bools | None

    def amended(self, amendments: Iterable[Amendment]) -> "Case":
        network, snapshots = self.network, self.snapshots
        for amendment in amendments:
            positions, value = list(amendment.positions), amendment.value or 0.0
            if amendment.kind == "convention":
                snapshots = _rescaled(snapshots, positions, value)
            elif amendment.kind == "shift":
                shift_rad = network.branches.shift_rad.copy()
                shift_rad[positions] = np.radians(value)
                network = network.with_branches(shift_rad=shift_rad)
            else:
                network = _switched(network, snapshots, positions, amendment.kind == "closed")
        return Case(network, snapshots, self.zero_injection)


def propose(case: Case, residuals: Floats, troubled: Bools) -> Iterator[Sequence[Amendment]]:
    """Each proposal is tried as a whole. `residuals` are per meter, in sigmas, of the best fit so far.

    Only a branch with an end at a `troubled` bus is switched.
    """
    sizes = np.abs(np.nan_to_num(residuals))
    yield from ([one] for one in _voltage_scales(case))
    yield from _shifts(case)
    if np.mean(sizes > _FAILING_SIGMAS) > _LEAST_FAILING_SHARE:
        yield from ([one] for one in _conventions(case))
    yield from ([one] for one in _dead_buses(case))
    yield from ([_switching(case.network, branch)] for branch in _doubtful_branches(case, sizes, troubled))


def _voltage_scales(case: Case) -> Iterator[Amendment]:
    snapshots, typical = case.snapshots, known_median(case.snapshots.value_pu)
    for kind in ("vm_kv", "vm_pu"):
        meters = np.flatnonzero((np.array(snapshots.kinds) == kind) & (typical > 0))
        is_abnormal = (typical[meters] < _LOWEST_SAG_PU) | (typical[meters] > _HIGHEST_SWELL_PU)
        if is_abnormal.sum() < min(2, max(len(meters), 1)):
            continue
        level = float(np.median(typical[meters[is_abnormal]]))
        if mistake := fitting_mistake(level, _SCALE_TOLERANCE, is_voltage=True):
            ratio = mistake.ratio.real
            spoilt = meters[np.abs(typical[meters] / ratio - 1) < 2 * _SCALE_TOLERANCE]
            which = "The" if len(spoilt) == len(meters) else f"{len(spoilt)} of the"
            cause = "line to neutral, where line to line is expected" if np.isclose(ratio, 3**-0.5) else ""
            message = f"{which} `{kind}` readings are near {level:.2g} pu: {cause or mistake.words}."
            yield Amendment("convention", f"meters:{kind}", message, ratio, positions=tuple(spoilt.tolist()))


def _conventions(case: Case) -> Iterator[Amendment]:
    snapshots, generators = case.snapshots, case.network.generators
    quantity, is_flow = snapshots.quantity, snapshots.branch_position >= 0
    is_power, is_reactive = np.isin(quantity, (Quantity.P, Quantity.Q)), quantity == Quantity.Q
    is_load = ~is_flow & ~np.isin(snapshots.bus_position, generators.bus_position[generators.in_service])
    scales = [REVERSED, _ONE_PHASE, *_KILO]
    groups = (
        ("injections", is_power & ~is_flow, scales, "into the network, so a load is negative"),
        ("loads", is_power & is_load, [REVERSED], "into the network, so a load is negative"),
        ("flows", is_power & is_flow, scales, "into the branch"),
        ("powers", is_power, scales, "into the branch or the network"),
        ("reactive powers", is_reactive, [REVERSED], "into the branch or the network, as a capacitor's is"),
        ("reactive injections", is_reactive & ~is_flow, [REVERSED], "into the network, as a capacitor's is"),
        ("currents", quantity == Quantity.IA, [REVERSED], "into the branch or the network"),
        ("currents", quantity == Quantity.IM, [*_KILO, *_ROOT_3], ""),
    )
    tried: set[tuple[int, ...]] = set()
    for name, chosen, mistakes, sign in groups:
        if (meters := tuple(np.flatnonzero(chosen).tolist())) in tried or len(meters) < 2:
            continue
        tried.add(meters)
        for mistake in mistakes:
            message = (
                f"The sign of all {name} is reversed: they must count {sign}."
                if mistake is REVERSED
                else f"All {name} read {mistake.ratio.real:.3g} times the truth: {mistake.words}."
            )
            yield Amendment("convention", f"meters:{name}", message, mistake.ratio.real, positions=meters)


def _shifts(case: Case) -> Iterator[list[Amendment]]:
    """All the turned zones together; and, in case a clock or a wire has turned one witness, all but each."""
    network, snapshots = case.network, case.snapshots
    angles = np.flatnonzero(snapshots.quantity == Quantity.VA)
    fullest = np.isfinite(snapshots.value_pu[:, angles]).sum(axis=1).argmax()
    angles = angles[np.isfinite(snapshots.value_pu[fullest, angles])]
    zones = Zones(network)
    turns = zones.turns(
        network, snapshots.bus_position[angles], np.exp(1j * snapshots.value_pu[fullest, angles])
    )
    for spared in (-1, *np.flatnonzero(turns)[:_MOST_ZONES]):
        branches, shifts_rad = zones.shifts(network, turns * (np.arange(len(turns)) != spared))
        if len(branches):
            yield [
                _shift(network, *each) for each in zip(branches.tolist(), shifts_rad.tolist(), strict=True)
            ]


def _shift(network: Network, branch: int, shift_rad: float) -> Amendment:
    name, shift_deg = network.branch_names[branch], round(float(np.degrees(shift_rad)), 6)
    message = (
        f"Transformer {name} turns by {shift_deg:g} degrees, where the file has "
        f"{np.degrees(network.branches.shift_rad[branch]):g}: the shift of its windings' connection is left out."
    )
    return Amendment("shift", f"branch:{name}", message, shift_deg, positions=(branch,))


def _dead_buses(case: Case) -> Iterator[Amendment]:
    """Each group of neighbours that read no voltage, cut off from the rest."""
    network, branches = case.network, case.network.branches
    is_dead = _reads_dead(network, case.snapshots)
    at_from, at_to = is_dead[branches.from_position], is_dead[branches.to_position]
    groups = network.with_branches(in_service=branches.in_service & at_from & at_to).islands()
    for group in np.unique(groups[is_dead])[:_MOST_SWITCHINGS]:
        is_inside = groups == group
        is_cut = branches.in_service & (is_inside[branches.from_position] != is_inside[branches.to_position])
        if cut := np.flatnonzero(is_cut).tolist():
            numbers = network.buses.number[is_inside].tolist()
            message = (
                f"{'Bus' if len(numbers) == 1 else 'Buses'} {listed(numbers)} {'is' if len(numbers) == 1 else 'are'}"
                f" dead, and {listed([network.branch_names[branch] for branch in cut])} "
                f"{'is' if len(cut) == 1 else 'are'} open, although closed in the file."
            )
            yield Amendment("dead_bus", f"bus:{numbers[0]}", message, positions=tuple(cut))


def _doubtful_branches(case: Case, sizes: Floats, troubled: Bools) -> list[int]:
    """Those whose own meters contradict their state, and those with poor fits at both ends."""
    snapshots, branches = case.snapshots, case.network.branches
    is_size = (snapshots.branch_position >= 0) & (snapshots.quantity != Quantity.IA)
    reading = np.nan_to_num(known_median(np.abs(snapshots.value_pu) / snapshots.sigma_pu))
    carries = np.full(len(branches), -1.0)
    np.maximum.at(carries, snapshots.branch_position[is_size], reading[is_size])
    is_metered, is_carrying = carries >= 0, carries > _FAILING_SIGMAS
    at_bus = np.bincount(snapshots.bus_position, sizes**2, len(case.network.buses))
    misfit = np.sqrt(at_bus[branches.from_position] * at_bus[branches.to_position])
    misfit += 0.1 * (at_bus[branches.from_position] + at_bus[branches.to_position])
    misfit *= troubled[branches.from_position] | troubled[branches.to_position]
    doubtful: list[int] = []
    for is_chosen in (is_metered & (is_carrying != branches.in_service), ~is_metered):
        ranked = np.flatnonzero(is_chosen)[np.argsort(-misfit[is_chosen], kind="stable")]
        doubtful += ranked[misfit[ranked] > _FAILING_SIGMAS**2][:_MOST_SWITCHINGS].tolist()
    return doubtful


def _switching(network: Network, branch: int) -> Amendment:
    name, was_closed = network.branch_names[branch], network.branches.in_service[branch]
    message = (
        f"Branch {name} is {'open, although closed' if was_closed else 'closed, although open'} in the file."
    )
    return Amendment("open" if was_closed else "closed", f"branch:{name}", message, positions=(branch,))


def _switched(network: Network, snapshots: Snapshots, branches: list[int], is_closed: bool) -> Network:
    """A generator that is cut off, at a bus that reads no voltage, has stopped."""
    closed, generators = network.branches.in_service.copy(), network.generators
    closed[branches] = is_closed
    ends = np.append(network.branches.from_position[branches], network.branches.to_position[branches])
    has_stopped = (
        np.isin(generators.bus_position, ends) & _reads_dead(network, snapshots)[generators.bus_position]
    )
    return network.with_branches(in_service=closed).with_generators(
        in_service=generators.in_service & ~has_stopped
    )


def _rescaled(snapshots: Snapshots, meters: list[int], ratio: float) -> Snapshots:
    """A sigma is in the unit of its reading, and so shares its mistake."""
    value, sigma = snapshots.value_pu.copy(), snapshots.sigma_pu.copy()
    is_angle = snapshots.quantity[meters] == Quantity.IA
    value[:, meters] = np.where(is_angle, value[:, meters] + np.angle(ratio), value[:, meters] / ratio)
    sigma[:, meters] /= abs(ratio)
    return replace(snapshots, value_pu=value, sigma_pu=sigma)


def _reads_dead(network: Network, snapshots: Snapshots) -> Bools:
    is_none = (snapshots.quantity == Quantity.VM) & (known_median(snapshots.value_pu) < _DEAD_PU)
    dead: Ints = snapshots.bus_position[is_none]
    return np.isin(np.arange(len(network.buses)), dead)
