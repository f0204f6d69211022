"""The grid that really stands behind a network file."""

from typing import Literal, NamedTuple

import numpy as np

from phasord.grid import Network
from phasord.grid._arithmetic import wrapped_deg
from phasord.kernels._jit import Bools, Ints
from phasord.simulator._field_conditions import FieldConditions, random_for

_TAP_STEP = 0.00625
_MOST_BANK_STEP = 0.05
"""Nobody installs a bank that would move its bus's voltage further, even with the neighbours held."""
_REACTOR_SHARE = 0.6
"""Of a line's charging."""
_LEAST_REACTOR_SHARE = 0.2
"""Of the greatest charging: only long lines have reactors."""
_MOST_DELTA_KV = 70.0
_SHIFTS_DEG, _SHIFT_ODDS = (30.0, -30.0, 150.0), (0.45, 0.45, 0.1)
_HIDDEN_LOAD_SHARE, _HIDDEN_MVAR_PER_MW = 0.5, 0.3


class PlantedError(NamedTuple):
    """One place at which the file is wrong, beyond the errors that every branch has."""

    kind: Literal["tap", "bank", "reactors", "load", "shift"]
    subject: str
    """As alarms name it: `bus:8` or `branch:7-8-2`."""
    position: int
    size: float
    """The truth less the file: in tap steps, Mvar (capacitive is positive), MW or degrees."""


def true_network(file: Network, conditions: FieldConditions, seed: int) -> tuple[Network, list[PlantedError]]:
    branches = file.branches
    sigmas = np.array([conditions.r_percent, conditions.x_percent, conditions.b_percent]) / 100
    r, x, b = np.exp(sigmas[:, None] * random_for("branches", seed).standard_normal((3, len(branches))))
    network = file.with_branches(
        resistance_pu=r * branches.resistance_pu,
        reactance_pu=x * branches.reactance_pu,
        charging_pu=b * branches.charging_pu,
    )
    planted: list[PlantedError] = []
    for effect, plant in (
        ("taps", _move_taps),
        ("banks", _switch_banks),
        ("reactors", _switch_reactors),
        ("loads", _hide_loads),
        ("shifts", _turn_zones),
    ):
        network, errors = plant(network, file, conditions, random_for(effect, seed))
        planted += errors
    return network, planted


_Planted = tuple[Network, list[PlantedError]]


def _move_taps(
    network: Network, file: Network, conditions: FieldConditions, random: np.random.Generator
) -> _Planted:
    chosen = _choose(file.branches.is_transformer & file.branches.in_service, conditions.stale_taps, random)
    steps = random.choice([-2, -1, 1, 2], len(chosen))
    tap = network.branches.tap.copy()
    tap[chosen] += _TAP_STEP * steps
    errors = [_on_branch("tap", file, at, step) for at, step in zip(chosen, steps, strict=True)]
    return network.with_branches(tap=tap), errors


def _switch_banks(
    network: Network, file: Network, conditions: FieldConditions, random: np.random.Generator
) -> _Planted:
    """A bank goes out where the file has one of that size, and comes in elsewhere."""
    buses, size_pu = file.buses, conditions.shunt_mvar / file.base_mva
    is_strong = size_pu < _MOST_BANK_STEP * np.abs(file.bus_admittance().diagonal())
    may_have_one = is_strong & buses.in_service & ~buses.holds_voltage & (size_pu > 0)
    chosen = _choose(may_have_one, conditions.switched_banks, random)
    changes_pu = np.where(buses.shunt_pu[chosen].imag >= size_pu, -size_pu, size_pu)
    shunt_pu = network.buses.shunt_pu.copy()
    shunt_pu[chosen] += 1j * changes_pu
    errors = [
        _on_bus("bank", file, at, pu * file.base_mva) for at, pu in zip(chosen, changes_pu, strict=True)
    ]
    return network.with_buses(shunt_pu=shunt_pu), errors


def _switch_reactors(
    network: Network, file: Network, conditions: FieldConditions, random: np.random.Generator
) -> _Planted:
    """A line's reactors go out where the file has them, and come in at both ends elsewhere."""
    branches = file.branches
    charging_pu = branches.charging_pu * (branches.in_service & ~branches.is_transformer)
    is_long = charging_pu > _LEAST_REACTOR_SHARE * charging_pu.max(initial=0.0)
    chosen = _choose(is_long & (conditions.shunt_mvar > 0), conditions.switched_reactors, random)
    ends_pu = np.array([branches.from_shunt_pu, branches.to_shunt_pu], np.complex128)
    errors = []
    for at in chosen:
        changes_pu = -np.minimum(ends_pu[:, at].imag, 0)
        if not changes_pu.any():
            changes_pu[:] = -min(_REACTOR_SHARE * charging_pu[at] / 2, conditions.shunt_mvar / file.base_mva)
        ends_pu[:, at] += 1j * changes_pu
        errors.append(_on_branch("reactors", file, at, changes_pu.sum() * file.base_mva))
    return network.with_branches(from_shunt_pu=ends_pu[0], to_shunt_pu=ends_pu[1]), errors


def _hide_loads(
    network: Network, file: Network, conditions: FieldConditions, random: np.random.Generator
) -> _Planted:
    """Station service and tapped loads. All generators carry them, or a large grid's slack would."""
    draws = file.zero_injection() & (random.random(len(file.buses)) < _HIDDEN_LOAD_SHARE)
    total_pu = file.buses.load_pu.real.sum()
    # On a feeder, a megawatt would be no detail.
    most_mw = min(conditions.hidden_load_mw, 0.05 * max(total_pu, 0.0) * file.base_mva / max(draws.sum(), 1))
    load_mw = draws * most_mw * random.uniform(0.1, 1.0, len(draws))
    if not load_mw.any():
        return network, []
    load_pu, power_pu = load_mw / file.base_mva, network.generators.power_pu
    network = network.with_buses(load_pu=file.buses.load_pu + load_pu * complex(1, _HIDDEN_MVAR_PER_MW))
    network = network.with_generators(power_pu=power_pu + power_pu.real * load_pu.sum() / total_pu)
    return network, [_on_bus("load", file, at, load_mw[at]) for at in np.flatnonzero(load_mw)]


def _turn_zones(
    network: Network, file: Network, conditions: FieldConditions, random: np.random.Generator
) -> _Planted:
    """A zone is what lines join. It turns as a whole, since the shifts around any loop must add up to none.

    Delta windings face generators and the lower voltages; transmission levels share autotransformers.
    """
    buses, branches = file.buses, file.branches
    zone = file.with_branches(in_service=~branches.is_transformer).islands()
    sizes = np.bincount(zone)
    has_generator = np.isin(np.arange(len(buses)), file.generators.bus_position)
    faces_wye = (buses.base_kv > _MOST_DELTA_KV) & ~(has_generator & (sizes[zone] == 1))
    may_turn = np.bincount(zone, faces_wye) == 0
    may_turn[sizes.argmax()] = False
    turns = may_turn & (random.random(len(sizes)) < conditions.omitted_shifts)
    turn_deg = (turns * random.choice(_SHIFTS_DEG, len(sizes), p=_SHIFT_ODDS))[zone]
    shift_deg = wrapped_deg(turn_deg[branches.from_position] - turn_deg[branches.to_position])
    network = network.with_branches(shift_rad=branches.shift_rad + np.radians(shift_deg))
    network = network.with_buses(voltage_pu=buses.voltage_pu * np.exp(1j * np.radians(turn_deg)))
    return network, [_on_branch("shift", file, at, shift_deg[at]) for at in np.flatnonzero(shift_deg)]


def _choose(may: Bools, count: int, random: np.random.Generator) -> Ints:
    """`count` of the candidates, but on a small grid no more than half of them."""
    candidates = random.permutation(np.flatnonzero(may))
    return np.sort(candidates[: min(count, (len(candidates) + 1) // 2)])


def _on_bus(kind: Literal["bank", "load"], file: Network, at: np.integer, size: float) -> PlantedError:
    return PlantedError(kind, f"bus:{file.buses.number[at]}", int(at), float(size))


def _on_branch(
    kind: Literal["tap", "reactors", "shift"], file: Network, at: np.integer, size: float
) -> PlantedError:
    return PlantedError(kind, f"branch:{file.branch_names[at]}", int(at), float(size))
