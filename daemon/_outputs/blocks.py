"""Which PMU blocks an output carries, and how each is described in its configuration."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from phasord.daemon._concentrator.layout import FrameSet, SourceLayout
from phasord.daemon._settings.outputs import OutputSettings
from phasord.daemon._site import Grid
from phasord.protocol import AnalogChannel, Format, PhasorChannel, PmuConfiguration

_log = logging.getLogger(__name__)
_PHUNIT_STEPS = 100_000  # a CFG-2 gives an integer phasor's scale in 1e-5 V or A
_LARGEST_PHUNIT = 2**24 - 1
_LARGEST_COUNT = 32767
_UNKNOWN_FULL_SCALE_VOLTS = 1e6


class Block(NamedTuple):
    configuration: PmuConfiguration
    """As it is served."""
    pmu: int = -1
    """Its place among the set's PMUs, or -1 for a virtual one."""
    bus: int = -1
    """A virtual PMU's position among the network's buses."""
    is_verbatim: bool = False
    """Its bytes can be passed on as they came."""


def measured_blocks(settings: OutputSettings, frames: FrameSet) -> list[Block]:
    layout, blocks = frames.layout, []
    wanted = None if settings.pmus is None else {_key(name) for name in settings.pmus}
    found: set[int | str] = set()
    for position, (source, pmu) in enumerate(layout.pmus):
        names = {pmu.idcode, _key(pmu.station)}
        if (settings.sources is not None and source not in settings.sources) or (
            wanted is not None and wanted.isdisjoint(names)
        ):
            continue
        found |= names
        nominal_volts = frames.nominal_volts[layout.phasor_starts[position] :][: len(pmu.phasors)]
        served = _as_served(pmu, settings, nominal_volts.tolist())
        sends_deviation = Format.FLOAT_FREQUENCY in pmu.format and layout.frequency_origin_hz[position] != 0
        blocks.append(Block(served, position, is_verbatim=served == pmu and not sends_deviation))
    if absent := sorted(map(str, (wanted or set()) - found)):
        _log.warning("output %s: no source has yet shown the PMUs %s", settings.name, ", ".join(absent[:20]))
    return blocks


def estimated_blocks(settings: OutputSettings, grid: Grid | None, nominal_hz: int) -> list[Block]:
    """Raises `InputError` for a bus that the network lacks."""
    if not (grid and settings.estimated_buses):
        return []
    network, chosen = grid.network, settings.estimated_buses
    positions = range(len(network.buses)) if chosen == "all" else [network.find_bus(bus) for bus in chosen]
    base_volts, blocks = network.base_volts(), []
    for idcode, bus in enumerate(positions, start=settings.first_estimated_idcode):
        station = f"EST {network.buses.number[bus]}"
        pmu = PmuConfiguration(station, idcode, phasors=(PhasorChannel("V"),), nominal_hz=nominal_hz)
        blocks.append(Block(_as_served(pmu, settings, [base_volts[bus]]), bus=bus))
    return blocks


def data_rate(sources: Sequence[SourceLayout], set_rate: int) -> int:
    """The lowest DATA_RATE that has a slot for each frame which these sources bring to the sets."""
    rates = np.array([source.configuration.data_rate for source in sources])
    if rates.max() < 0:
        period_s = int(np.gcd.reduce(-rates))
        return -period_s if period_s > 1 else 1
    return int(np.lcm.reduce(np.gcd(np.maximum(rates, 1), set_rate)))


def _key(name: int | str) -> int | str:
    return (
        int(name) if isinstance(name, int) or name.strip().isdecimal() else " ".join(name.casefold().split())
    )


def _as_served(
    pmu: PmuConfiguration, settings: OutputSettings, nominal_volts: list[float]
) -> PmuConfiguration:
    """In the chosen formats. What only a CFG-3 can scale is served as floats, already scaled."""
    form, phasors, analogs = pmu.format, pmu.phasors, pmu.analogs
    chosen = settings.phasor_format or ""
    if chosen:
        form = form & ~Format.POLAR | Format.POLAR * chosen.endswith("polar")
    if chosen.startswith("integer"):
        form &= ~Format.FLOAT_PHASORS
        phasors = tuple(
            replace(channel, scale=_integer_scale(channel, volts, settings), offset_rad=0.0)
            for channel, volts in zip(phasors, nominal_volts, strict=True)
        )
    elif chosen or not all(_fits_cfg2(channel, Format.FLOAT_PHASORS in form) for channel in phasors):
        form |= Format.FLOAT_PHASORS
        phasors = tuple(replace(channel, scale=1.0, offset_rad=0.0) for channel in phasors)
    if settings.frequency_format:
        is_float = settings.frequency_format == "float"
        form = form & ~Format.FLOAT_FREQUENCY | Format.FLOAT_FREQUENCY * is_float
    if any((channel.scale, channel.offset) != (1, 0) for channel in analogs):
        form |= Format.FLOAT_ANALOGS
        analogs = tuple(AnalogChannel(channel.name, channel.type_code) for channel in analogs)
    return replace(pmu, format=Format(form), phasors=phasors, analogs=analogs)


def _fits_cfg2(channel: PhasorChannel, is_float: bool) -> bool:
    steps = round(channel.scale * _PHUNIT_STEPS)
    fits = (
        channel.scale == 1
        if is_float
        else 0 <= steps <= _LARGEST_PHUNIT and steps / _PHUNIT_STEPS == channel.scale
    )
    return fits and not channel.offset_rad


def _integer_scale(channel: PhasorChannel, nominal_volts: float, settings: OutputSettings) -> float:
    default_volts = 2 * nominal_volts if nominal_volts > 0 else _UNKNOWN_FULL_SCALE_VOLTS
    full_scale = (
        settings.full_scale_amperes if channel.is_current else settings.full_scale_volts or default_volts
    )
    return min(math.ceil(full_scale / _LARGEST_COUNT * _PHUNIT_STEPS), _LARGEST_PHUNIT) / _PHUNIT_STEPS
