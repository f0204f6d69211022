"""The placements as the rows of a channel map, each with how sure it is and what a person should check."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TextIO

import numpy as np

from phasord.grid._arithmetic import wrapped_deg
from phasord.grid._input.tables import write_table
from phasord.grid._mapping.channel_sets import ChannelSet, HeardPmu
from phasord.grid._mapping.expectation import OutletKind
from phasord.grid._mapping.likeness import words_of
from phasord.grid._mapping.placing import PlacedCurrent, PlacedVoltage, Placement, Pmu
from phasord.grid._mapping.search import Search
from phasord.grid._names import bus_name
from phasord.grid._network import Network

SURE = 0.95
"""A row of less confidence is doubtful."""

_WORTH_A_GUESS = 0.2
"""With less, the row is left without its place, so that the daemon does not use it."""
_KINDS = {OutletKind.BRANCH: "current", OutletKind.INJECTION: "injection", OutletKind.GENERATOR: "generator"}
_BREAKER_WORD = re.compile(r"(?i)(?<![a-z\d])(cb|bkr|brk|breaker|52a?|dj|int)(?![a-z\d])")
_FLOWING_A = 10.0
_MOSTLY = 0.5
_TELLING_ODDS = 2.0


@dataclass(frozen=True)
class DraftPoint:
    """One or three rows of the map. Buses are positions, and -1 where none was found."""

    pmu: int
    """Its place among those that were heard."""
    channels: tuple[str, ...]
    """Phases a, b and c, or a single channel."""
    kind: str
    bus: int = -1
    to_bus: int = -1
    circuit: str = ""
    unit: str = ""
    gains: tuple[int, ...] = (1, 1, 1)
    shift_deg: int = 0
    confidence: float = 0.0
    doubt: str = ""
    """What to check; empty if nothing."""
    place: str = ""
    """In the file's names."""

    @property
    def is_placed(self) -> bool:
        return self.bus >= 0 and (self.to_bus >= 0 or self.kind not in ("current", "breaker"))


@dataclass(frozen=True)
class Draft:
    buses: list[tuple[int, float]]
    """Per PMU: its bus, or -1, and the chance that this is right."""
    points: list[DraftPoint]
    left_out: list[tuple[int, str]]
    """By PMU and name: other sequences, and channels that repeat another."""
    notes: list[str]


def draft_map(network: Network, heard: Sequence[HeardPmu]) -> Draft:
    pmus = [Pmu(each) for each in heard]
    search = Search(network, pmus)
    placements = search.run()
    points = [
        point
        for index, (pmu, placement) in enumerate(zip(pmus, placements, strict=True))
        for point in _PmuRows(network, search, index, pmu, placement).points()
    ]
    notes = []
    if not search.is_file_solved:
        notes.append("The network's power flow does not solve, so its stored voltages stood in for it.")
    if search.habits.unnamed_set_is_rotated > _MOSTLY:
        notes.append(
            "Neither names nor order say which phase is a. The phases agree with each other, but all may be rotated."
        )
    left_out = [
        (index, pmu.heard.names[each]) for index, pmu in enumerate(pmus) for each in pmu.spare_channels
    ]
    firsts = [placement.voltages[0] for placement in placements]
    buses = [
        (each.bus, each.confidence) if each.confidence >= _WORTH_A_GUESS else (-1, 0.0) for each in firsts
    ]
    return Draft(buses, points, left_out, notes)


def write_draft(file: TextIO, network: Network, draft: Draft, pmus: Sequence[tuple[str, str]]) -> None:
    """`pmus` has the `source` and the `pmu` cell of each. Columns that no row needs are left out."""
    buses = network.buses
    # In formats that have no bus numbers, ours are made up on reading.
    ids = [*(buses.identifier or buses.number.tolist()), ""]
    rows = [
        {
            "pmu": pmus[point.pmu][1],
            "channel": channel,
            "kind": point.kind,
            "bus": ids[point.bus],
            "to_bus": ids[point.to_bus],
            "circuit": point.circuit,
            "phase": phase if len(point.channels) > 1 else "",
            "unit": point.unit,
            "gain": "" if gain == 1 else gain,
            "shift_deg": point.shift_deg or "",
            "source": pmus[point.pmu][0],
            "place": point.place,
            "confidence": np.floor(100 * point.confidence + 1e-6) / 100,
            "doubt": point.doubt,
        }
        for point in draft.points
        for channel, phase, gain in zip(point.channels, "abc", point.gains, strict=False)
    ]
    optional = ("unit", "gain", "shift_deg", "source")
    titles = [title for title in rows[0] if title not in optional or any(row[title] for row in rows)]
    write_table(file, titles, ([row[title] for title in titles] for row in rows))


class _PmuRows:
    def __init__(self, network: Network, search: Search, index: int, pmu: Pmu, placement: Placement) -> None:
        self._network, self._outlets = network, search.outlets
        self._name_odds = search.evidence.likeness.odds(pmu.heard.station)
        self._are_names_true = search.habits.station_names_bus > _MOSTLY
        self._index, self._pmu, self._placement = index, pmu, placement

    def points(self) -> list[DraftPoint]:
        voltages, names = self._placement.voltages, list(self._pmu.heard.names)
        points = [self._voltage(each, voltage) for voltage in voltages for each in voltage.sets]
        for each in self._pmu.dead_voltages:  # if another is live, this one is not of the same bus
            placed = PlacedVoltage([each], -1, 0.0) if voltages[0].sets else voltages[0]
            points.append(replace(self._voltage(each, placed), doubt="it reads no voltage"))
        currents = [self._current(current) for current in self._placement.currents]
        ordered = sorted([*points, *currents], key=lambda point: min(map(names.index, point.channels)))
        return [*ordered, *self._breakers(currents)]

    def _voltage(self, channels: ChannelSet, voltage: PlacedVoltage) -> DraftPoint:
        confidence = voltage.confidence * voltage.turn_confidence
        point = self._point(channels, "voltage", 1, voltage.rotation, voltage.shift_deg)
        doubt = _sentence(self._bus_doubt(voltage), self._turn_doubt(voltage, channels), channels.doubt)
        if voltage.confidence < _WORTH_A_GUESS:
            return replace(self._point(channels, "voltage"), doubt=self._bus_doubt(voltage))
        return replace(
            point,
            bus=voltage.bus,
            confidence=confidence,
            doubt=_or_unsure(doubt, confidence),
            place=self._bus(voltage.bus),
        )

    def _current(self, current: PlacedCurrent) -> DraftPoint:
        voltage, channels, outlet = (
            self._placement.voltages[current.voltage],
            current.channels,
            current.outlet,
        )
        if voltage.confidence < _WORTH_A_GUESS:
            return replace(self._point(channels, "current"), doubt=self._bus_doubt(voltage))
        if outlet < 0:
            doubt = f"{abs(channels.phasor):.0f} A fits nothing that is left at {self._bus(voltage.bus)}"
            point = self._point(channels, "current", 1, voltage.rotation, voltage.shift_deg)
            return replace(
                point, bus=voltage.bus, doubt=channels.doubt or doubt, place=self._bus(voltage.bus)
            )
        confidence = (
            voltage.confidence * voltage.turn_confidence * current.confidence * current.turn_confidence
        )
        rival = (
            f"be {self._outlet(current.rival_outlet)}"
            if current.rival_outlet >= 0
            else "be of nothing in the file"
        )
        doubt = _sentence(
            self._bus_doubt(voltage),
            self._turn_doubt(voltage, channels),
            f"it may {rival}" * (current.confidence < SURE),
            "its direction or its phase a is unclear" * (current.turn_confidence < SURE),
            "its phases are rotated from the voltage's" * (channels.is_named and current.rotation > 0),
            channels.doubt,
        )
        branch, generator = self._outlets.branch[outlet], self._outlets.generator[outlet]
        kind = _KINDS[OutletKind(self._outlets.kind[outlet])]
        return replace(
            self._point(channels, kind, current.sign, voltage.rotation + current.rotation, voltage.shift_deg),
            bus=voltage.bus,
            to_bus=int(self._outlets.far_bus[outlet]),
            circuit=self._network.branches.circuit[branch] if branch >= 0 else "",
            unit=self._network.generators.unit[generator] if generator >= 0 else "",
            confidence=confidence,
            doubt=_or_unsure(doubt, confidence),
            place=f"{self._bus(voltage.bus)}: {self._outlet(outlet)}",
        )

    def _breakers(self, currents: list[DraftPoint]) -> Iterator[DraftPoint]:
        """A bit that is named like a current, but for a word such as CB, is that branch's breaker."""
        for name, is_set in self._pmu.heard.bits.items():
            words = words_of(_BREAKER_WORD.sub(" ", name))
            alike = [
                (point, current.channels)
                for point, current in zip(currents, self._placement.currents, strict=True)
                if point.to_bus >= 0 and words and words == words_of(current.channels.label)
            ]
            if len(alike) == 1 and _BREAKER_WORD.search(name):
                point, channels = alike[0]
                is_inverted = not is_set and abs(channels.phasor) > _FLOWING_A
                doubt = "it reads 0 while current flows, so it is taken to be set when open" * is_inverted
                yield replace(
                    point,
                    channels=(name,),
                    kind="breaker",
                    gains=(-1 if is_inverted else 1,),
                    shift_deg=0,
                    doubt=_sentence(doubt, "its current is in doubt" * (point.confidence < SURE)),
                )

    def _point(
        self, channels: ChannelSet, kind: str, sign: int = 1, rotation: int = 0, shift_deg: int = 0
    ) -> DraftPoint:
        """Three phases are given their true letters; a single channel is turned back instead."""
        members = np.roll(channels.channels, -rotation).tolist()
        turn_deg = shift_deg + 120 * rotation * (len(members) == 1)
        return DraftPoint(
            self._index,
            tuple(self._pmu.heard.names[member] for member in members),
            kind,
            gains=tuple(-sign if member == channels.reversed_channel else sign for member in members),
            shift_deg=int(wrapped_deg(-turn_deg)),
        )

    def _bus_doubt(self, voltage: PlacedVoltage) -> str:
        if voltage.bus < 0 and voltage.sets:
            level_kv = abs(voltage.sets[0].phasor) * 3**0.5 / 1e3
            return f"no bus near here is of {level_kv:.4g} kV; if its unit is wrong, set `gain`"
        if voltage.confidence >= SURE:
            return self._misfit()
        if voltage.confidence < _WORTH_A_GUESS:
            return f"no bus fits well; the best is {self._bus(voltage.bus)}"
        return (
            f"the PMU may be at {self._bus(voltage.rival_bus) if voltage.rival_bus >= 0 else 'another bus'}"
        )

    def _misfit(self) -> str:
        """The best bus may be far ahead of the rest and still wrong, where the file's switching is."""
        currents, odds = self._placement.currents, self._name_odds
        if self._are_names_true and odds.max() > _TELLING_ODDS and odds[self._placement.voltages[0].bus] < 1:
            return f"the readings fit here, but the PMU's name suggests {self._bus(int(odds.argmax()))}"
        if 2 * sum(current.outlet < 0 for current in currents) > len(currents):
            return "most of the PMU's currents fit nothing at this bus"
        return ""

    def _turn_doubt(self, voltage: PlacedVoltage, channels: ChannelSet) -> str:
        return _sentence(
            f"the PMU stands {voltage.shift_deg} degrees from the file, which `shift_deg` undoes"
            * bool(voltage.shift_deg),
            "the PMU's phase a is another phase of the other PMUs"
            * (voltage.rotation > 0 and channels.is_named),
        )

    def _bus(self, position: int) -> str:
        number, name = self._network.buses.number[position], bus_name(self._network, position)
        return name or f"bus {number}"

    def _outlet(self, outlet: int) -> str:
        branch, generator = self._outlets.branch[outlet], self._outlets.generator[outlet]
        if branch >= 0:
            circuit = self._network.branches.circuit[branch]
            far_end = self._bus(self._outlets.far_bus[outlet])
            return f"to {far_end}" if circuit == "1" else f"to {far_end}, circuit {circuit}"
        return f"unit {self._network.generators.unit[generator]}" if generator >= 0 else "the net injection"


def _sentence(*doubts: str) -> str:
    return "; ".join(filter(None, doubts))


def _or_unsure(doubt: str, confidence: float) -> str:
    return doubt or "the readings fit only loosely" * (confidence < SURE)
