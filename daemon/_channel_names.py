"""The names by which messages and alarms know the channel map's rows."""

from typing import Any

import numpy as np

from phasord.daemon._concentrator.layout import FrameSet
from phasord.grid import ChannelMap


class ChannelNames:
    """The map may name a PMU by its station, while messages give its IDCODE, which only its stream knows."""

    def __init__(self, channels: ChannelMap) -> None:
        self._channels = channels
        self._frames: FrameSet | None = None
        self._phasor = np.full(len(channels.channels), -1)

    def follow(self, frames: FrameSet) -> None:
        if self._frames is None or frames.layout is not self._frames.layout:
            self._phasor[:] = -1
            mapped = np.flatnonzero(frames.phasor_row >= 0)
            self._phasor[frames.phasor_row[mapped]] = mapped
        self._frames = frames

    def rows(self, point: int) -> list[int]:
        return [row for row in self._channels.points.channel_rows[point].tolist() if row >= 0]

    def pmu(self, row: int) -> int | str:
        if self._frames and (phasor := int(self._phasor[row])) >= 0:
            layout = self._frames.layout
            return layout.pmus[int(layout.phasor_pmu[phasor])].configuration.idcode
        name = self._channels.channels[row].pmu
        return int(name) if name.isdecimal() else name

    def pmus(self) -> list[int | str]:
        """`pmu` of every row, with Python only for those that no stream has."""
        pmus = np.empty(len(self._phasor), object)
        if self._frames:
            layout, rows = self._frames.layout, np.flatnonzero(self._phasor >= 0)
            pmus[rows] = layout.naming.idcodes.texts.astype(np.int64)[layout.phasor_pmu[self._phasor[rows]]]
        for row in np.flatnonzero(self._phasor < 0).tolist():
            pmus[row] = self.pmu(row)
        return list(pmus.tolist())

    def source(self, row: int) -> str | None:
        if self._frames and (phasor := int(self._phasor[row])) >= 0:
            return self._frames.layout.pmus[int(self._frames.layout.phasor_pmu[phasor])].source
        return self._channels.channels[row].source

    def label(self, row: int) -> str:
        """As in "7/VA"."""
        return f"{self.pmu(row)}/{self._channels.channels[row].channel}"

    def point_label(self, point: int) -> str:
        return self.label(self.rows(point)[0])

    def entry(self, row: int) -> dict[str, Any]:
        return {"pmu": self.pmu(row), "channel": self._channels.channels[row].channel}
