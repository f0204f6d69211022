"""From an aligned set's bytes to arrays."""

from binascii import crc_hqx
from collections.abc import Callable

import numpy as np

from phasord.daemon._concentrator import resampling
from phasord.daemon._concentrator.aligner import AlignedSet
from phasord.daemon._concentrator.binding import Binding
from phasord.daemon._concentrator.layout import FrameSet, Layout, SourceLayout
from phasord.daemon._site import Site
from phasord.grid import Measurements
from phasord.kernels import _crc, _decode
from phasord.kernels._jit import Bools, Bytes

_KERNEL_PAYS_FROM_BYTES = 600


def fast_checksum(frame: bytes) -> int:
    """The protocol's CRC, several times faster on the long frames of a concentrator."""
    if len(frame) < _KERNEL_PAYS_FROM_BYTES:
        return crc_hqx(frame, 0xFFFF)
    return _crc.checksum(frame)


class SetDecoder:
    """Fills the same arrays for every set, until a configuration changes."""

    _frames: FrameSet
    _due: Bools | None

    def __init__(self, site: Site, earlier: "SetDecoder | None" = None) -> None:
        """It takes the `earlier` one's binding if the grid is the same."""
        self._settings, self._grid = site.settings, site.grid
        self.binding: Binding | None = None
        if site.grid:
            self.binding = earlier.binding if earlier and earlier._grid is site.grid else Binding(site.grid)
        self._sources: tuple[SourceLayout, ...] | None = None

    def serves(self, site: Site) -> bool:
        """Whether one made for `site` would decode the same."""
        ours, theirs = (
            (each.source, each.nominal_volts, each.align.max_time_error_us)
            for each in (self._settings, site.settings)
        )
        return site.grid is self._grid and ours == theirs

    def warm_up(self) -> None:
        fast_checksum(bytes(_KERNEL_PAYS_FROM_BYTES))
        resampling.warm_up()
        self.decode(AlignedSet(0, 1.0, (), [], np.zeros(0, np.bool_), False, 0.0))

    def decode(
        self, aligned: AlignedSet, screen: Callable[[int, FrameSet], None] = lambda time_ns, frames: None
    ) -> tuple[FrameSet, Measurements | None]:
        """`screen` may distrust further PMUs, before the mapped channels are read."""
        if aligned.sources is not self._sources:
            self._lay_out(aligned.sources)
        frames, layout = self._frames, self._frames.layout
        if aligned.due is not self._due:
            self._due = aligned.due
            frames.due[:] = np.repeat(aligned.due, np.diff(layout.pmu_starts))
        received = list(filter(None, aligned.frames))
        frames.present[:] = True
        if len(received) < len(aligned.sources):
            received = [
                frame or source.absent_frame
                for frame, source in zip(aligned.frames, aligned.sources, strict=True)
            ]
            frames.present[:] = np.repeat(list(map(bool, aligned.frames)), np.diff(layout.pmu_starts))
        _decode_frames(np.frombuffer(b"".join(received), np.uint8), frames)
        limit_s = self._settings.align.max_time_error_us * 1e-6
        _decode.judge_quality(
            frames.stat,
            frames.time_quality,
            limit_s,
            frames.trusted,
            frames.synchronised,
            frames.time_error_s,
        )
        screen(aligned.time_ns, frames)
        return frames, self.binding.read(frames) if self.binding else None

    def _lay_out(self, sources: tuple[SourceLayout, ...]) -> None:
        layout = Layout(sources)
        pmus, phasors = len(layout.formats), len(layout.phasor_pmu)
        own_volts = {source.name: source.nominal_volts for source in self._settings.source}
        volts = [own_volts.get(source.name) or self._settings.nominal_volts or np.nan for source in sources]
        nominal_volts = np.where(
            layout.is_current, np.nan, np.repeat(volts, np.diff(layout.pmu_starts))[layout.phasor_pmu]
        )
        phasor_row = np.full(phasors, -1)
        if binding := self.binding:
            binding.bind(layout, all_sources_known=bool(sources) and len(sources) >= len(own_volts))
            rows = np.flatnonzero(binding.row_phasors >= 0)
            phasor_row[binding.row_phasors[rows]] = rows
            nominal_volts[binding.row_phasors[rows]] = binding.row_nominal_volts[rows]
        self._sources = sources
        self._due = None
        self._frames = FrameSet(
            layout=layout,
            present=np.zeros(pmus, np.bool_),
            due=np.zeros(pmus, np.bool_),
            stat=np.zeros(pmus, np.int64),
            time_quality=np.zeros(pmus, np.int64),
            trusted=np.zeros(pmus, np.bool_),
            synchronised=np.zeros(pmus, np.bool_),
            time_error_s=np.zeros(pmus),
            frequency_hz=np.zeros(pmus),
            rocof_hz_s=np.zeros(pmus),
            phasors=np.zeros(phasors, np.complex128),
            analogs=np.zeros(layout.analog_starts[-1]),
            digitals=np.zeros(layout.digital_starts[-1], np.int64),
            nominal_volts=nominal_volts,
            phasor_row=phasor_row,
        )


def _decode_frames(data: Bytes, frames: FrameSet) -> None:
    layout, places = frames.layout, frames.layout.places
    _decode.decode_pmus(
        data,
        layout.quality_words,
        places.stat,
        places.frequency,
        places.is_float_frequency,
        layout.frequency_origin_hz,
        frames.time_quality,
        frames.stat,
        frames.frequency_hz,
        frames.rocof_hz_s,
    )
    _decode.decode_signals(
        data,
        places.analogs,
        places.is_float_analog,
        layout.analog_factors,
        places.digitals,
        frames.analogs,
        frames.digitals,
    )
    _decode.decode_phasors(
        data,
        places.phasors,
        places.is_float_phasor,
        layout.is_polar,
        layout.scaled_phasors,
        layout.phasor_factors,
        frames.phasors,
    )
