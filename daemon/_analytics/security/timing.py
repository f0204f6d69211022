"""Choosing the sets to study: a fault, a swing or a lost frame says nothing about the steady state."""

import numpy as np

from phasord.daemon._analytic import GridState
from phasord.grid import Measurements
from phasord.grid._core.windows import Ring
from phasord.kernels._jit import Bools, Floats

_LOOK_EVERY_NS = 250_000_000
_CALM_PU = 0.02
_MISSES_TO_FAIL = 3


class RecentStates:
    """Looks at four sets a second, among them the one on the second, which every source sends."""

    def __init__(self, bus_count: int, point_count: int) -> None:
        self._last = -1
        self._magnitudes_pu = Ring(3, bus_count)
        self._misses = np.full(point_count, _MISSES_TO_FAIL - 1, np.int8)

    def take(self, time_ns: int, state: GridState, measurements: Measurements) -> bool:
        """Whether this is a set to look at."""
        if time_ns // _LOOK_EVERY_NS == self._last:
            return False
        self._last = time_ns // _LOOK_EVERY_NS
        np.abs(state.voltage_pu, out=self._magnitudes_pu.advance())
        missed = np.isnan(measurements.phasor_pu.real) | state.rejected
        np.copyto(
            self._misses, np.minimum(self._misses + 1, _MISSES_TO_FAIL) * missed, where=measurements.due
        )
        return True

    def magnitude_pu(self) -> Floats:
        return self._magnitudes_pu.newest

    def working(self) -> Bools:
        """Per point: False once it has been absent or rejected in several of these sets in a row."""
        return self._misses < _MISSES_TO_FAIL

    def is_calm(self) -> bool:
        """The last three estimates agree, and the newest sees as much as any of them."""
        *earlier, newest = self._magnitudes_pu.latest()
        return self._magnitudes_pu.count > len(earlier) and all(
            not self.differs(other, _CALM_PU) and np.isnan(newest).sum() <= np.isnan(other).sum()
            for other in earlier
        )

    def differs(self, magnitude_pu: Floats, tolerance_pu: float) -> bool:
        return bool((np.abs(self.magnitude_pu() - magnitude_pu) > tolerance_pu).any())
