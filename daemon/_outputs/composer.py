"""From aligned sets to the data frames of one output stream. No I/O."""

from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from phasord.daemon._analytic import Sample
from phasord.daemon._concentrator.aligner import AlignedSet
from phasord.daemon._concentrator.decoding import fast_checksum
from phasord.daemon._concentrator.layout import Layout, SourceLayout
from phasord.daemon._outputs.blocks import Block, data_rate, estimated_blocks, measured_blocks
from phasord.daemon._outputs.decimation import Decimator
from phasord.daemon._settings.outputs import OutputSettings
from phasord.daemon._site import Site
from phasord.daemon._timeline import Timeline
from phasord.kernels._jit import Ints
from phasord.protocol import Configuration, DataFrame, PmuConfiguration, PmuData, Stamp, Stat, encode
from phasord.protocol._envelope import ENVELOPE_BYTES, HEAD, MAX_FRAME_BYTES, SYNC
from phasord.protocol._packing import Packer, Values
from phasord.protocol._places import spans

_DATA_VERSION_1 = 0x01
_MAX_DATAGRAM_BYTES = 65507
_PMU_TIME_QUALITY_BITS = 0x1C0
_INVALID, _MODIFIED = int(Stat.INVALID), int(Stat.MODIFIED)


class Unservable(ValueError):
    """The stream cannot be made as configured. The message says what to change."""


def check_size(settings: OutputSettings, pmus: int, channels: int, digital_words: int = 0) -> None:
    """The CFG-2 is always the largest frame, and cannot be fragmented (C37.118.2-2011, table 8)."""
    size = 24 + 30 * pmus + 20 * channels + 260 * digital_words
    limit = _MAX_DATAGRAM_BYTES if settings.endpoint.is_udp else MAX_FRAME_BYTES
    if size > limit:
        raise Unservable(
            f"the configuration of its {pmus:,} PMUs needs {size:,} bytes, but one frame holds {limit:,}; split it "
            f"into {-(-size // limit)} or more [[output]] tables with `sources`, `pmus` or `estimated_buses`"
        )


def check_rate(settings: OutputSettings, rate_hz: Fraction) -> None:
    if settings.rate and rate_hz % settings.rate:
        choices = ", ".join(str(rate) for rate in range(1, int(rate_hz) + 1) if rate_hz % rate == 0)
        cure = f"choose one of {choices}" if choices else "leave `rate` out"
        raise Unservable(
            f"a `rate` of {settings.rate} does not divide the {rate_hz} frames/s that come in; {cure}"
        )


class Composer:
    """It holds for one layout of the sets. Raises `Unservable`.

    Blocks that need no conversion are copied from the sources' frames by one gather. The others are
    written from the decoded values.
    """

    def __init__(
        self, settings: OutputSettings, site: Site, timeline: Timeline, aligned: AlignedSet, sample: Sample
    ) -> None:
        self._idcode, self._timeline = settings.idcode, timeline
        layout = sample.frames.layout
        measured = measured_blocks(settings, sample.frames)
        blocks = measured + estimated_blocks(settings, site.grid, int(layout.nominal_hz[0]))
        if not blocks:
            raise Unservable("none of its PMUs is in the sets")
        pmus = tuple(block.configuration for block in blocks)
        channels = sum(len(pmu.phasors) + len(pmu.analogs) for pmu in pmus)
        check_size(settings, len(pmus), channels, sum(len(pmu.digitals) for pmu in pmus))
        self._pmus = np.array([block.pmu for block in measured], np.int64)
        self._block_sources = np.searchsorted(layout.pmu_starts, self._pmus, "right") - 1
        feeding = (
            layout.sources if blocks != measured else [layout.sources[s] for s in set(self._block_sources)]
        )
        input_rate = data_rate(feeding, site.settings.align.rate or max(1, round(1 / aligned.period_s)))
        self._input_hz = Configuration((), input_rate).rate_hz
        check_rate(settings, self._input_hz)
        self.configuration = Configuration(pmus, settings.rate or input_rate)
        factor = int(self._input_hz / self.configuration.rate_hz)
        self._first_words = _first_words(pmus)[:-1]
        self._body = np.zeros((self.configuration.data_frame_bytes - ENVELOPE_BYTES) // 2, ">u2")
        is_copied = np.array([block.is_verbatim and factor == 1 for block in blocks])
        self._plan_copying(layout.sources, np.flatnonzero(is_copied))
        self._packer = self._decimator = None
        if converted := [blocks[index] for index in np.flatnonzero(~is_copied)]:
            written = tuple(block.configuration for block in converted)
            self._packer = Packer(written, self._first_words[~is_copied])
            self._plan_converting(converted, site, sample)
            self._converted = np.flatnonzero(~is_copied[: len(measured)])
            if factor > 1:
                self._decimator = Decimator(Layout([SourceLayout("", Configuration(written, 1))]), factor)

    def continue_from(self, previous: "Composer") -> None:
        """A reload, or a change in a source that we do not serve, must not empty the filter."""
        if (self.configuration, self._input_hz) == (previous.configuration, previous._input_hz):
            self._decimator = previous._decimator

    def frames(self, aligned: AlignedSet, sample: Sample, announces_change: bool) -> list[bytes]:
        """Usually one; none or more when the rate is reduced."""
        slot = self._slot(aligned.time_ns)
        if slot is None:
            return []
        stat, time_quality = self._stat(sample)
        if len(self._to_words):
            parts = [aligned.frames[source] or filler for source, filler in self._fillers]
            self._body[self._to_words] = np.frombuffer(b"".join(parts), ">u2")[self._from_words]
        self._body[self._first_words[: len(stat)]] = stat
        if not self._packer:
            return [self._wrap(aligned.time_ns, time_quality, announces_change)]
        values = self._values(sample, stat[self._converted])
        due = (
            self._decimator.add(slot, values, time_quality)
            if self._decimator
            else [(slot, values, time_quality)]
        )
        frames = []
        for own_slot, own_values, own_quality in due:
            self._packer.pack(own_values, self._body)
            time_ns = aligned.time_ns if own_slot == slot else round(own_slot * 10**9 / self._input_hz)
            frames.append(self._wrap(time_ns, own_quality, announces_change))
        return frames

    def _slot(self, time_ns: int) -> int | None:
        """None for a set that falls between the frames of all our sources."""
        rate, period_s = self._input_hz.as_integer_ratio()
        if period_s > 1:  # counted from the top of the hour
            return None if time_ns % (3600 * 10**9) % (period_s * 10**9) else time_ns // 10**9
        slot, rest = divmod(time_ns * rate + rate, 10**9)
        return slot if rest <= 2 * rate else None

    def _stat(self, sample: Sample) -> tuple[Ints, int]:
        """Each measured block's STAT, and the frame's MSG_TQ.

        A frame has one MSG_TQ, which gets the best among the sources. A worse one goes into those of its
        blocks that report no PMU_TQ, so that the next concentrator does not take a drifting clock for a
        locked one.
        """
        frames = sample.frames
        stat, codes = frames.stat[self._pmus], frames.time_quality[self._pmus] & 0xF
        if not codes.any():
            return stat, 0
        best = int(codes[frames.present[self._pmus]].min())
        takes_code = (codes > best) & (stat & _PMU_TIME_QUALITY_BITS == 0)
        return np.where(takes_code, stat | np.clip(codes - 2, 1, 7) << 6, stat), best

    def _values(self, sample: Sample, stat: Ints) -> Values:
        frames = sample.frames
        unknown = np.full(len(self._buses), np.nan)
        volts = (sample.state.voltage_pu[self._buses] if sample.state else unknown) * self._base_volts
        return Values(
            np.concatenate([stat, np.where(np.isnan(volts), _INVALID, _MODIFIED)]),
            np.concatenate([frames.frequency_hz[self._converted_pmus], unknown]),
            np.concatenate([frames.rocof_hz_s[self._converted_pmus], unknown]),
            np.concatenate([frames.phasors[self._phasors], volts]),
            frames.analogs[self._analogs],
            frames.digitals[self._digitals],
        )

    def _wrap(self, time_ns: int, time_quality: int, announces_change: bool) -> bytes:
        if announces_change:
            self._body[self._first_words] |= int(Stat.CONFIGURATION_CHANGE)
        soc, fracsec, leap_flags = self._timeline.stamp(time_ns, self.configuration.time_base)
        size, fraction = self.configuration.data_frame_bytes, (leap_flags | time_quality) << 24 | fracsec
        frame = HEAD.pack(SYNC, _DATA_VERSION_1, size, self._idcode, soc, fraction) + self._body.tobytes()
        return frame + fast_checksum(frame).to_bytes(2)

    def _plan_copying(self, sources: tuple[SourceLayout, ...], copied: Ints) -> None:
        """The frames of the sources that we need are joined, and `_from_words` points into that."""
        needed = set(self._block_sources[copied].tolist())
        self._fillers = [(source, _filler(sources[source].configuration)) for source in sorted(needed)]
        starts, offset = [], HEAD.size // 2
        for position, source in enumerate(sources):
            starts.append(offset + _first_words(source.configuration.pmus)[:-1])
            offset += source.configuration.data_frame_bytes // 2 * (position in needed)
        lengths = np.diff(self._first_words, append=len(self._body))[copied]
        self._from_words = spans(np.concatenate(starts)[self._pmus[copied]], lengths)
        self._to_words = spans(self._first_words[copied], lengths)

    def _plan_converting(self, blocks: list[Block], site: Site, sample: Sample) -> None:
        layout = sample.frames.layout
        pmus = self._converted_pmus = np.array([block.pmu for block in blocks if block.pmu >= 0], np.int64)
        self._phasors, self._analogs, self._digitals = (
            spans(starts[pmus], np.diff(starts)[pmus])
            for starts in (layout.phasor_starts, layout.analog_starts, layout.digital_starts)
        )
        self._buses = np.array([block.bus for block in blocks if block.bus >= 0], np.int64)
        self._base_volts = site.grid.network.base_volts()[self._buses] if site.grid else np.zeros(0)


def _first_words(pmus: Iterable[PmuConfiguration]) -> Ints:
    return np.cumsum([0, *(pmu.block_bytes // 2 for pmu in pmus)])


def _filler(configuration: Configuration) -> bytes:
    return encode(DataFrame(0, Stamp(), tuple(map(PmuData.absent, configuration.pmus)), configuration))
