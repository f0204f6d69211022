"""Reducing the frame rate: a low-pass filter, of which every nth value is sent.

The filter is a Hamming-windowed sinc over ten output periods, with its edge at a third of the output
rate. It is symmetric, and its result bears the time of its middle sample, so it shifts nothing. It
works on magnitudes and unwrapped angles, so a phasor that turns off nominal frequency is not shrunk.
"""

import numpy as np

from phasord.daemon._concentrator.layout import Layout
from phasord.grid._arithmetic import wrapped_rad
from phasord.kernels._decimation import filter_symmetric
from phasord.protocol import Stat
from phasord.protocol._packing import Values

_REACH_PERIODS = 5
_UNTRUSTED = int(Stat.INVALID | Stat.PMU_ERROR)
_UNSYNCHRONISED = _UNTRUSTED | int(Stat.SYNC_LOST | Stat.PLACED_BY_ARRIVAL)


def warm_up() -> None:
    none = np.zeros(0, np.int64)
    filter_symmetric(np.zeros((1, 1)), 0, none, none, np.zeros(0), 1.0, np.zeros((2, 1)))


class Decimator:
    """A *slot* counts the input's frames since 1970; those that `factor` divides are sent."""

    def __init__(self, layout: Layout, factor: int) -> None:
        self._factor = factor
        self._reach = _REACH_PERIODS * factor
        self._steps = np.arange(1, self._reach + 1)
        rows = 2 * self._reach + 1
        taps = np.sinc(np.arange(-self._reach, self._reach + 1) * 2 / (3 * factor)) * np.hamming(rows)
        self._weights = taps[self._reach :]
        pmus = np.arange(len(layout.formats))
        # The columns: magnitudes, angles, frequencies, their rates of change, analogs.
        groups = [
            layout.phasor_pmu,
            layout.phasor_pmu,
            pmus,
            pmus,
            np.repeat(pmus, np.diff(layout.analog_starts)),
        ]
        self._ends = np.cumsum([len(group) for group in groups])
        self._column_pmus = np.concatenate(groups)
        self._spoiling_bits = np.full(self._ends[-1], _UNTRUSTED)
        self._spoiling_bits[self._ends[0] : self._ends[1]] = _UNSYNCHRONISED
        self._history = np.full((rows, self._ends[-1]), np.nan)
        self._slots = np.full(rows, -1)
        self._work = np.zeros((2, self._ends[-1]))
        self._angles_rad = np.zeros(len(layout.phasor_pmu))
        self._middles: dict[int, tuple[Values, int]] = {}

    def add(self, slot: int, values: Values, time_quality: int) -> list[tuple[int, Values, int]]:
        """The frames that are now complete, each with its own slot and time quality."""
        if slot <= self._slots.max():
            self._slots[:] = -1
            self._middles.clear()
        ready = self._take(slot - 1)  # before a gap lets this row overwrite one that they need
        turn_rad = wrapped_rad(np.angle(values.phasors) - self._angles_rad)
        angles_rad = self._angles_rad + turn_rad
        row = self._history[slot % len(self._slots)]
        row[:] = np.concatenate(
            [np.abs(values.phasors), angles_rad, values.frequency_hz, values.rocof_hz_s, values.analogs]
        )
        row[values.stat[self._column_pmus] & self._spoiling_bits != 0] = np.nan
        np.copyto(self._angles_rad, angles_rad, where=~np.isnan(row[self._ends[0] : self._ends[1]]))
        self._slots[slot % len(self._slots)] = slot
        if slot % self._factor == 0:
            self._middles[slot] = values, time_quality
        return ready + self._take(slot)

    def _take(self, latest_slot: int) -> list[tuple[int, Values, int]]:
        ready = []
        for slot in [slot for slot in self._middles if slot + self._reach <= latest_slot]:
            values, time_quality = self._middles.pop(slot)
            ready.append((slot, self._filtered(slot, values), time_quality))
        return ready

    def _filtered(self, slot: int, middle: Values) -> Values:
        """A value that is absent or flagged in the middle frame is passed on as it is."""
        rows = len(self._slots)
        before, after = slot - self._steps, slot + self._steps
        held = (self._slots[before % rows] == before) & (self._slots[after % rows] == after)
        filter_symmetric(
            self._history,
            slot % rows,
            before[held] % rows,
            after[held] % rows,
            self._weights[1:][held],
            self._weights[0],
            self._work,
        )
        magnitudes, angles_rad, frequency_hz, rocof_hz_s, analogs = np.split(self._work[0], self._ends[:-1])
        phasors = np.maximum(magnitudes, 0) * np.exp(1j * angles_rad)
        return Values(
            middle.stat | int(Stat.MODIFIED),
            np.where(np.isnan(frequency_hz), middle.frequency_hz, frequency_hz),
            np.where(np.isnan(rocof_hz_s), middle.rocof_hz_s, rocof_hz_s),
            np.where(np.isnan(phasors), middle.phasors, phasors),
            np.where(np.isnan(analogs), middle.analogs, analogs),
            middle.digitals,
        )
