"""The P and the M filter of a PMU, acting on the phasors of the simulated grid.

Both are symmetric, and a frame bears the time of its window's middle. So they delay nothing, and a step
shows before it happens. The P filter is a triangle over two cycles, and never overshoots. The M filter
is a Hamming-windowed sinc over nine frames with its edge at a third of the frame rate: at 30 frames/s it
spans 0.3 s, and overshoots a step by about 7 %.
"""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from phasord.kernels._jit import Bools, Complexes, Floats
from phasord.simulator._plant import Plant, Truth

_M_FRAMES, _M_EDGE = 9, 1 / 3
_LEAST_DESIGN_RATE = 10
"""A PMU that reports less often sends every so many frames of this rate."""


def filter_weights(rate: int, nominal_hz: float, samples_per_frame: int) -> tuple[Floats, Floats]:
    """Those of the P and of the M filter, on the same instants."""
    sample_hz, design_rate = rate * samples_per_frame, max(rate, _LEAST_DESIGN_RATE)
    m_reach_s, p_reach_s = _M_FRAMES / 2 / design_rate, 1 / nominal_hz
    reach = math.floor(max(m_reach_s, p_reach_s) * sample_hz + 1e-9)
    time_s = np.arange(-reach, reach + 1) / sample_hz
    p = np.maximum(1 - np.abs(time_s) / p_reach_s, 0)
    hamming = (0.54 + 0.46 * np.cos(np.pi * time_s / m_reach_s)) * (np.abs(time_s) <= m_reach_s + 1e-9)
    m = np.sinc(2 * _M_EDGE * design_rate * time_s) * hamming
    return p / p.sum(), m / m.sum()


class PmuFilters:
    """It runs the plant half a window ahead of the frames. `signals` gives what is to be filtered."""

    def __init__(
        self,
        plant: Plant,
        signals: Callable[[Truth], Complexes],
        is_m_class: Bools,
        rate: int,
        sample_hz: float,
    ) -> None:
        self._plant, self._signals, self._is_m_class = plant, signals, is_m_class
        per_frame = max(1, math.ceil(sample_hz / rate))
        self._sample_hz = rate * per_frame
        self._weights = np.array(filter_weights(rate, plant.nominal_hz, per_frame))
        self._length = self._weights.shape[1]
        self._ring = np.empty((self._length, len(is_m_class)), np.complex128)
        self._truths: deque[Truth] = deque(maxlen=self._length // 2 + 1)
        self._taken = 0

    def at(self, time_s: float) -> tuple[Truth, Complexes]:
        """The truth at a frame's time, and the filtered signals."""
        while self._taken <= round(time_s * self._sample_hz) + self._length // 2:
            self._truths.append(self._plant.advance(self._taken / self._sample_hz))
            # Before the start, the grid stood as it does at the start.
            rows = self._taken % self._length if self._taken else slice(None)
            self._ring[rows] = self._signals(self._truths[-1])
            self._taken += 1
        weights = np.roll(self._weights, self._taken, axis=1)
        p, m = (weights @ self._ring.view(np.float64)).view(np.complex128)
        return self._truths[0], np.where(self._is_m_class, m, p)
