"""The terminals of a set: each current with the voltage beside it, from the channel map or from names."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from phasord.daemon._concentrator.layout import FrameSet, Layout
from phasord.daemon._site import Grid
from phasord.grid import ChannelMap, PointKind
from phasord.grid._core.learnt import fingerprints, matching
from phasord.grid._core.mistakes import PHASE_TURNS
from phasord.grid._phase_names import PHASES, Component, named_components
from phasord.grid.oscillations._recorder import Terminals
from phasord.kernels._jit import Bools, Complexes, Ints
from phasord.protocol import PhasorChannel

_TO_POSITIVE_SEQUENCE = PHASE_TURNS.conj() / 3
_NO_PARTS = (-1, -1, -1)


class SiteTerminals:
    """A PMU that the map gives no voltage is read by its channels' names, and has no place in the network."""

    def __init__(self, frames: FrameSet, grid: Grid | None) -> None:
        self.layout, self._grid = frames.layout, grid
        mapped = _mapped(frames, grid) if grid else _unmapped(frames.layout, np.zeros(0, np.int64))
        is_used = np.zeros(len(self.layout.phasor_pmu) + 1, np.bool_)
        is_used[mapped[0].parts] = True
        uses = np.bincount(self.layout.phasor_pmu[is_used[:-1]], minlength=len(self.layout.formats))
        unmapped = _unmapped(self.layout, np.flatnonzero(uses == 0))
        self.terminals = Terminals._make(map(np.concatenate, zip(mapped[0], unmapped[0], strict=True)))
        self.voltage_points, self.current_points = np.concatenate([mapped[1], unmapped[1]]).T
        """Per terminal: positions among the map's points, or -1."""

    def keys(self, terminals: Ints) -> Ints:
        """Equal for as long as the same channels are read in the same way."""
        parts, weights, pmus, _ = (each[terminals].tolist() for each in self.terminals)
        name = self.layout.phasor_name
        return fingerprints(
            (self._identity(pmu), [name(part) for half in own for part in half if part >= 0], factors)
            for own, factors, pmu in zip(parts, weights, pmus, strict=True)
        )

    def site_keys(self, terminals: Ints) -> Ints:
        """Equal for the terminals that share a voltage."""
        name = self.layout.phasor_name
        pairs = zip(
            self.terminals.pmu[terminals].tolist(),
            self.terminals.parts[terminals, 0, 0].tolist(),
            strict=True,
        )
        return fingerprints(
            (self._identity(pmu), name(phasor) if phasor >= 0 else "") for pmu, phasor in pairs
        )

    def find(self, earlier: "SiteTerminals", terminals: Ints) -> Ints:
        """Where these terminals of an earlier layout now stand, or -1."""
        found = np.full(len(terminals), -1)
        pmu_keys = earlier.layout.pmu_keys[earlier.terminals.pmu[terminals]]
        candidates = np.flatnonzero(np.isin(self.layout.pmu_keys, pmu_keys)[self.terminals.pmu])
        now, before = matching(self._hashes(candidates), earlier._hashes(terminals))
        found[before] = candidates[now]
        return found

    def place(self, terminal: int) -> dict[str, Any]:
        """Where its voltage is measured, as fields of a message."""
        source, idcode, station = self._identity(self.terminals.pmu[terminal])
        bus, point = None, self.voltage_points[terminal]
        if self._grid and point >= 0:
            bus = int(self._grid.network.buses.number[self._grid.channels.points.bus_position[point]])
        return {"source": source, "pmu": idcode, "station": station, "bus": bus}

    def subject(self, terminal: int) -> str:
        """That of its current, or else of its voltage, or else of its PMU."""
        voltage, current = self.terminals.parts[terminal, :, 0].tolist()
        if voltage < 0:
            return f"pmu:{self._identity(self.terminals.pmu[terminal])[1]}"
        return self.layout.phasor_subject(current if current >= 0 else voltage)

    def _hashes(self, terminals: Ints) -> Ints:
        """Like `keys` under one channel map, but quick."""
        phasors = self.terminals.parts[terminals, :, 0]
        voltages, currents = np.append(self.layout.naming.phasors.hashes, 0)[phasors].T
        return np.asarray(self.layout.pmu_keys[self.terminals.pmu[terminals]] + voltages - currents)

    def _identity(self, pmu: int) -> tuple[str, int, str]:
        source, configuration = self.layout.pmus[pmu]
        return source, configuration.idcode, configuration.station


def _mapped(frames: FrameSet, grid: Grid) -> tuple[Terminals, Ints]:
    points, rows = grid.channels.points, grid.channels.channels
    phasor_of_row = np.full(len(rows) + 1, -1)
    bound = np.flatnonzero(frames.phasor_row >= 0)
    phasor_of_row[frames.phasor_row[bound]] = bound
    parts = phasor_of_row[points.channel_rows]
    is_bound = np.ones(len(points), np.bool_)
    is_bound[np.flatnonzero((parts < 0) & (points.channel_rows >= 0)) // 3] = False

    is_voltage = points.kind == PointKind.VOLTAGE
    voltages, currents = np.flatnonzero(is_bound & is_voltage), np.flatnonzero(is_bound & ~is_voltage)
    voltage_at_bus, voltage_at_pmu = (
        np.full(len(grid.network.buses), -1),
        np.full(len(grid.channels.pmus), -1),
    )
    voltage_at_bus[points.bus_position[voltages]] = voltages
    voltage_at_pmu[points.pmu_position[voltages]] = voltages
    own = voltage_at_pmu[points.pmu_position[currents]]
    is_beside = (own >= 0) & (points.bus_position[own] == points.bus_position[currents])
    beside = np.where(is_beside, own, voltage_at_bus[points.bus_position[currents]])
    lone = voltages[~np.isin(voltages, beside)]
    pairs = np.concatenate(
        [np.column_stack([beside, currents])[beside >= 0], np.column_stack([lone, np.full(len(lone), -1)])]
    )
    pairs = pairs[np.argsort(pairs[:, 0], kind="stable")]
    paired = np.vstack([parts, _NO_PARTS]).take(pairs, axis=0)
    pmus = frames.layout.phasor_pmu[paired[:, 0, 0]]
    weights = point_weights(grid.channels).take(pairs, axis=0)
    return Terminals(paired, weights, pmus, _is_at_plant(grid, pairs[:, 1])), pairs


@lru_cache(maxsize=1)
def point_weights(channels: ChannelMap) -> Complexes:
    """Point by 3: what turns its channels into a positive sequence."""
    rows = channels.points.channel_rows
    gains, shifts_deg = np.array([*((row.gain, row.shift_deg) for row in channels.channels), (0, 0)]).T
    weights: Complexes = (gains * np.exp(1j * np.radians(shifts_deg)))[rows]
    weights *= np.where(rows[:, 1:2] >= 0, _TO_POSITIVE_SEQUENCE, 1)
    return weights


def _is_at_plant(grid: Grid, currents: Ints) -> Bools:
    """A generator's own current; for a generator that has none, that of a branch at its bus."""
    network, points = grid.network, grid.channels.points
    has_unmetered = np.zeros(len(network.buses), np.bool_)
    has_unmetered[
        np.delete(network.generators.bus_position, points.generator_position[points.generator_position >= 0])
    ] = True
    touches = has_unmetered[network.branches.from_position] | has_unmetered[network.branches.to_position]
    at_plant = (points.kind == PointKind.GENERATOR) | np.append(touches, False)[points.branch_position]
    return np.asarray(np.append(at_plant, False)[currents])


def _unmapped(layout: Layout, pmus: Ints) -> tuple[Terminals, Ints]:
    found: list[tuple[tuple[int, ...], tuple[int, ...]]] = []
    owners: list[int] = []
    known: dict[tuple[PhasorChannel, ...], list[tuple[tuple[int, ...], tuple[int, ...]]]] = {}
    for pmu in pmus.tolist():
        channels = layout.pmus[pmu].configuration.phasors
        if channels not in known:
            known[channels] = list(_paired(channels))
        found += known[channels]
        owners += [pmu] * len(known[channels])
    own, owner = np.array(found, np.int64).reshape(-1, 2, 3), np.array(owners, np.int64)
    parts = np.where(own >= 0, own + layout.phasor_starts[owner, None, None], -1)
    weights: Complexes = np.where(own[:, :, 1:2] >= 0, _TO_POSITIVE_SEQUENCE, np.ones(3))
    return Terminals(parts, weights, owner, np.zeros(len(owner), np.bool_)), np.full((len(owner), 2), -1)


def _paired(channels: tuple[PhasorChannel, ...]) -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
    """Each current goes with the last voltage before it, or with the first: devices list them bay by bay."""
    voltages, currents = (_quantities(channels, is_current) for is_current in (False, True))
    if not voltages:
        yield _NO_PARTS, _NO_PARTS
        return
    if min(current[0] for current in currents or [(0,)]) > voltages[-1][0]:
        before = [voltages[0]] * len(currents)
    else:
        before = [
            max((each for each in voltages if each < current), default=voltages[0]) for current in currents
        ]
    yield from zip(before, currents, strict=True)
    yield from ((voltage, _NO_PARTS) for voltage in voltages if voltage not in before)


def _quantities(channels: tuple[PhasorChannel, ...], is_current: bool) -> list[tuple[int, ...]]:
    """Sets of three phases where there are any, and the single channels that are no other sequence."""
    own = [index for index, channel in enumerate(channels) if channel.is_current == is_current]
    named = named_components([channels[index].name for index in own])
    components = [
        named_as if channels[index].component in (None, Component.POSITIVE) else channels[index].component
        for index, named_as in zip(own, named, strict=True)
    ]
    of_phase = [
        [index for index, each in zip(own, components, strict=True) if each == phase] for phase in PHASES
    ]
    sets = list(zip(*of_phase, strict=False))
    in_sets = {index for each in sets for index in each}
    singles = [
        (index, -1, -1)
        for index, each in zip(own, components, strict=True)
        if index not in in_sets and each not in (Component.ZERO, Component.NEGATIVE)
    ]
    return sorted([*sets, *singles])
