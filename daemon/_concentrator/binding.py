"""Finding the channel map's rows in the streams, and reading them in per unit."""

import logging
from typing import NamedTuple

import numpy as np

from phasord.daemon._concentrator.layout import FrameSet, Layout, SourceLayout
from phasord.daemon._site import Grid
from phasord.grid import Channel, Measurements, PointKind
from phasord.grid._input.errors import nearest
from phasord.kernels._decode import gather_pmus, gather_points, gather_signals
from phasord.kernels._jit import Floats, Ints
from phasord.protocol import PmuConfiguration

_log = logging.getLogger(__name__)
_PLAUSIBLE_DEVIATION_HZ = 5.0  # idle channels report such things as 65.536 Hz with a good STAT
_MOST_REPORTED = 20
_MOST_COMPARED = 100
"""Looking for a misspelling among more names would hold up the sets. On a larger site they are unmapped ones."""
_PHASOR, _ANALOG, _BIT = range(3)
_GROUPS = {"breaker": _BIT, "tap": _ANALOG, "field_voltage": _ANALOG, "mechanical_power": _ANALOG}


class _Found(NamedTuple):
    """Where a source has the map's rows, counting PMUs within the source and channels within the PMU."""

    channels: Ints
    """Three rows: the map's row, the PMU and the channel."""
    pmus: Ints
    """Two rows: the position among the map's PMUs, and the PMU."""


def name_key(name: str) -> str:
    return " ".join(name.casefold().split())


class Binding:
    def __init__(self, grid: Grid) -> None:
        channels = self._channels = grid.channels
        self.measurements = Measurements.absent(channels)
        self.row_phasors = np.full(len(channels.channels), -1)
        """Per row of the map: its place among the set's phasors, or -1."""
        self.unbound_rows = len(channels.channels)
        self._rows_of: dict[tuple[str | None, str], list[int]] = {pmu: [] for pmu in channels.pmus}
        for row, channel in enumerate(channels.channels):
            self._rows_of[channel.source, channel.pmu].append(row)
        self._row_positions = np.zeros(len(channels.channels), np.int64)
        """Per row: its PMU's position among the map's."""
        for position, rows in enumerate(self._rows_of.values()):
            self._row_positions[rows] = position
        self._was_absent = np.zeros(len(channels.pmus), np.bool_)
        self._pmus_named: dict[str | int, list[int]] = {}
        for position, (_, name) in enumerate(channels.pmus):
            self._pmus_named.setdefault(int(name) if name.isdecimal() else name_key(name), []).append(
                position
            )
        self._groups = np.array([_GROUPS.get(channel.kind, _PHASOR) for channel in channels.channels])
        self._gains = np.array([channel.gain for channel in channels.channels])
        points, used = channels.points, channels.points.channel_rows >= 0
        self._phase_starts = np.concatenate([[0], np.cumsum(used.sum(axis=1))]).astype(np.uint32)
        self._phase_rows = points.channel_rows[used]
        is_voltage, at = points.kind == PointKind.VOLTAGE, points.bus_position
        bases = np.repeat(
            np.where(is_voltage, grid.network.base_volts()[at], grid.network.base_amperes()[at]),
            used.sum(axis=1),
        )
        shifts_rad = np.radians([channel.shift_deg for channel in channels.channels])
        self._factors = (self._gains * np.exp(1j * shifts_rad))[self._phase_rows] / bases
        self.row_nominal_volts = np.full(len(channels.channels), np.nan)
        """Per row: the reading, as sent, that is 1 pu of voltage."""
        self.row_nominal_volts[self._phase_rows] = np.where(
            np.repeat(is_voltage, used.sum(axis=1)), 1 / np.abs(self._factors), np.nan
        )
        self._found: dict[SourceLayout, _Found] = {}

    def bind(self, layout: Layout, all_sources_known: bool) -> None:
        self._found = {source: self._found.get(source) or self._find(source) for source in layout.sources}
        self._map_pmus = self._choose_pmus(layout)
        found = list(self._found.values())
        rows, pmus, channels = _joined([each.channels for each in found], layout, 3)
        is_chosen = self._map_pmus[self._row_positions[rows]] == pmus
        rows, pmus, channels = rows[is_chosen], pmus[is_chosen], channels[is_chosen]
        count = len(self._channels.channels)
        self._row_pmus, indices = np.full(count, -1), np.zeros(count, np.int64)
        starts = np.stack([layout.phasor_starts, layout.analog_starts, 16 * layout.digital_starts])
        self._row_pmus[rows], indices[rows] = pmus, starts[self._groups[rows], pmus] + channels
        self._indices = indices
        self.row_phasors = np.where((self._row_pmus >= 0) & (self._groups == _PHASOR), indices, -1)
        self.unbound_rows = int(np.sum(self._row_pmus < 0))
        self._phase_indices = indices[self._phase_rows].astype(np.uint32)
        phase_pmus = self._row_pmus[self._phase_rows]
        self._point_pmus = (
            np.minimum.reduceat(phase_pmus, self._phase_starts[:-1]) if len(phase_pmus) else phase_pmus
        )
        if all_sources_known:
            self._report_absent_pmus(layout)

    def read(self, frames: FrameSet) -> Measurements:
        out, channels = self.measurements, self._channels
        gather_points(
            frames.phasors,
            frames.synchronised,
            frames.due,
            self._point_pmus,
            self._phase_starts,
            self._phase_indices,
            self._factors,
            out.phasor_pu,
            out.phases_pu,
            out.due,
        )
        gather_pmus(
            frames.frequency_hz,
            frames.layout.nominal_hz,
            frames.time_error_s,
            frames.trusted,
            self._map_pmus,
            _PLAUSIBLE_DEVIATION_HZ,
            out.frequency_hz,
            out.time_error_s,
        )
        for signals, values in (
            (channels.breakers, out.breaker_closed),
            (channels.taps, out.tap),
            (channels.field_voltages, out.field_voltage),
            (channels.mechanical_powers, out.mechanical_power),
        ):
            if len(values):
                self._read_signals(frames, signals.channel_row, values, signals is channels.breakers)
        return out

    def _read_signals(self, frames: FrameSet, rows: Ints, values: Floats, are_bits: bool) -> None:
        gather_signals(
            frames.analogs,
            frames.digitals,
            frames.trusted,
            rows,
            self._row_pmus,
            self._indices,
            self._gains,
            are_bits,
            values,
        )

    def _find(self, source: SourceLayout) -> _Found:
        found: list[tuple[int, int, int]] = []
        blocks: dict[int, int] = {}
        for block, pmu in enumerate(source.configuration.pmus):
            for position in (
                *self._pmus_named.get(pmu.idcode, ()),
                *self._pmus_named.get(name_key(pmu.station), ()),
            ):
                identity = self._channels.pmus[position]
                if identity[0] not in (None, source.name):
                    continue
                if blocks.setdefault(position, block) != block:
                    _log.warning(
                        "PMU %s is in source %s twice; using the first. Map it by station name",
                        identity[1],
                        source.name,
                    )
                    continue
                names = _channel_names(pmu)
                for row in self._rows_of[identity]:
                    channel = self._channels.channels[row]
                    group = _GROUPS.get(channel.kind, _PHASOR)
                    index = _find_channel(channel, names[group], source.name)
                    if index is not None and group == _BIT and not _is_in_use(pmu, index):
                        _log.warning(
                            "channel %s/%s is mapped, but source %s marks that bit as not in use; it is unknown",
                            identity[1],
                            names[_BIT][index],
                            source.name,
                        )
                    elif index is not None:
                        found.append((row, block, index))
        return _Found(
            np.array(found, np.int64).reshape(-1, 3).T,
            np.array(list(blocks.items()), np.int64).reshape(-1, 2).T,
        )

    def _choose_pmus(self, layout: Layout) -> Ints:
        """Per PMU of the map: the first in the set that goes by its name, or -1."""
        positions, pmus = _joined([each.pmus for each in self._found.values()], layout, 2)
        chosen = np.full(len(self._channels.pmus), -1)
        chosen[positions[::-1]] = pmus[::-1]
        for other in np.flatnonzero(chosen[positions] != pmus).tolist():
            _log.warning(
                "PMU %s is in both %s and %s; using the first. Choose with a `source` column",
                self._channels.pmus[positions[other]][1],
                layout.pmus[chosen[positions[other]]].source,
                layout.pmus[pmus[other]].source,
            )
        return chosen

    def _report_absent_pmus(self, layout: Layout) -> None:
        """Each is reported once, for as long as it stays away."""
        absent = np.flatnonzero((self._map_pmus < 0) & ~self._was_absent)
        self._was_absent = self._map_pmus < 0
        if not len(absent):
            return
        if len(compared := np.arange(len(layout.formats))) > _MOST_COMPARED:
            compared = compared[~np.isin(compared, self._map_pmus)][:_MOST_COMPARED]
        for position in absent[:_MOST_REPORTED].tolist():
            name = self._channels.pmus[position][1]
            known = (layout.naming.idcodes if name.isdecimal() else layout.naming.stations).texts[compared]
            _log.warning("PMU %s of the channel map is in no stream%s", name, nearest(name, known.tolist()))
        if len(absent) > _MOST_REPORTED:
            _log.warning("%d more PMUs of the channel map are in no stream", len(absent) - _MOST_REPORTED)


def _joined(parts: list[Ints], layout: Layout, height: int) -> Ints:
    """A part of `_Found` from each source, side by side, with the PMUs now counted within the set."""
    joined = np.concatenate([np.zeros((height, 0), np.int64), *parts], axis=1)
    joined[1] += np.repeat(layout.pmu_starts[:-1], [part.shape[1] for part in parts])
    return joined


def _is_in_use(pmu: PmuConfiguration, bit: int) -> bool:
    """By DIGUNIT's mask. Some devices leave the whole mask at 0, which then says nothing."""
    mask = pmu.digitals[bit // 16].valid_mask
    return not mask or bool(mask >> bit % 16 & 1)


def _channel_names(pmu: PmuConfiguration) -> tuple[list[str], list[str], list[str]]:
    bits = [name for word in pmu.digitals for name in word.names]
    return [channel.name for channel in pmu.phasors], [channel.name for channel in pmu.analogs], bits


def _find_channel(channel: Channel, names: list[str], source: str) -> int | None:
    wanted = channel.channel
    if names.count(wanted) == 1:
        return names.index(wanted)
    matches = [index for index, name in enumerate(names) if name == wanted]
    for spelling in (name_key(wanted), name_key(wanted[:16])):  # a CFG-2 cuts names at 16 characters
        matches = matches or [index for index, name in enumerate(names) if name_key(name) == spelling]
    label = f"{channel.pmu}/{wanted}"
    if len(matches) > 1:
        _log.warning("channel %s: the PMU has %d of that name; using the first", label, len(matches))
    if not matches:
        hint = (
            nearest(wanted, names)
            or f"; it has {', '.join(map(repr, [name for name in names if name][:8])) or 'none'}"
        )
        _log.warning(
            "channel %s is mapped, but source %s has no such %s channel%s", label, source, channel.kind, hint
        )
    return matches[0] if matches else None
