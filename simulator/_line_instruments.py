"""Instrument transformers whose errors do not stay put."""

from collections.abc import Sequence

import numpy as np

from phasord.grid import Channel
from phasord.simulator._instruments import Readings

_WANDER = 1e-4
_MEMORY_S = 6 * 3600.0


class DriftingErrors:
    """A `DataFault` that comes on top of the steady errors.

    A current transformer's error grows as its current falls below that of the first frame, as a power
    between -0.1 and -0.35 of it. A voltage transformer's wanders by 0.01 % and 0.1 mrad in six hours.
    A channel of class 0 does neither.
    """

    def __init__(self, channels: Sequence[Channel], seed: int = 0) -> None:
        self._random = random = np.random.default_rng(seed)
        kinds = np.array([channel.kind if channel.accuracy_class else "" for channel in channels])
        self._voltages = np.flatnonzero(kinds == "voltage")
        self._currents = np.flatnonzero(np.isin(kinds, ["current", "injection", "generator"]))
        bounds = np.array([channels[row].class_percent for row in self._currents.tolist()]) / 100
        self._errors = bounds * (random.uniform(-1, 1, (len(bounds), 2)) @ [1, 1j])
        self._powers = random.uniform(0.1, 0.35, len(bounds))
        self._wander = np.zeros(len(self._voltages), np.complex128)
        self._first_a: np.ndarray | None = None
        self._time_s = 0.0

    def __call__(self, time_s: float, readings: Readings) -> None:
        current_a = np.abs(readings.values[self._currents]) + 1e-9
        if self._first_a is None:
            self._first_a = current_a
        level = np.maximum(current_a / self._first_a, 0.05)
        readings.values[self._currents] *= np.exp(self._errors * (level**-self._powers - 1))
        kept, self._time_s = np.exp((self._time_s - time_s) / _MEMORY_S), time_s
        shocks = self._random.standard_normal((len(self._voltages), 2)) @ [1, 1j]
        self._wander = kept * self._wander + _WANDER * np.sqrt(1 - kept**2) * shocks
        readings.values[self._voltages] *= np.exp(self._wander)
