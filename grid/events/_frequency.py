"""The system's frequency and ROCOF as a vote among PMUs, and the PMUs that disagree with it."""

import math
from typing import NamedTuple

import numpy as np

from phasord.grid._core.live import nominal_frequency_hz
from phasord.grid._core.windows import Ring
from phasord.kernels._events import track_frequency
from phasord.kernels._jit import Bools, Floats, Ints

_STALE_PERIODS = 2.5
_STALE_S = 0.25
_MOST_VOTERS = 1000
"""An even sample of this many has the median of all, at a fraction of the cost."""


class Vote(NamedTuple):
    """One quantity in one set. NaN is unknown."""

    system: float
    pmus: Floats


class FrequencyTracker:
    """Follows every PMU's deviation from nominal, and its mean slope over `window_s`.

    A PMU keeps its vote between its reports and over a few lost frames, so that a set in which only
    one PMU happens to report does not hand that one the system. Where 50 and 60 Hz are mixed, the
    system is the one with more PMUs.
    """

    def __init__(self, nominal_hz: Floats, pmu_period_s: Floats, period_s: float, window_s: float) -> None:
        count = len(nominal_hz)
        self.nominal_hz = nominal_frequency_hz(nominal_hz)
        self.is_voter = nominal_hz == self.nominal_hz
        self.choose_voters(self.is_voter)
        self.stale_s = np.maximum(_STALE_PERIODS * np.maximum(pmu_period_s, period_s), _STALE_S)
        """Per PMU: a longer silence is a gap."""
        self._window_s = window_s
        self._latest = np.full((count, 2), np.nan)
        self._earlier = Ring(max(1, round(window_s / period_s)), count, 2)
        self.held_hz, self._rocof_hz_s, self._held_rocof_hz_s = np.full((3, count), np.nan)

    def choose_voters(self, is_in_system: Bools) -> None:
        """Leave out the PMUs of other islands."""
        self._voters = np.flatnonzero(self.is_voter & is_in_system)
        self._sampled = self._voters[:: 1 + len(self._voters) // _MOST_VOTERS].copy()

    def vote_among(self, pmus: Ints) -> tuple[float, float]:
        """The deviation and the ROCOF of another island."""
        return _cautious_median(self.held_hz[pmus]), _cautious_median(self._held_rocof_hz_s[pmus])

    def update(self, time_s: float, deviation_hz: Floats) -> tuple[Vote, Vote]:
        """The deviation in hertz, and the ROCOF in hertz per second."""
        track_frequency(
            deviation_hz,
            time_s,
            self._window_s,
            self.stale_s,
            self._latest,
            self._earlier.recycle(),
            self.held_hz,
            self._rocof_hz_s,
            self._held_rocof_hz_s,
        )
        return self._vote(deviation_hz, self.held_hz), self._vote(self._rocof_hz_s, self._held_rocof_hz_s)

    def _vote(self, fresh: Floats, held: Floats) -> Vote:
        for voters in (self._sampled, self._voters):
            if not np.isnan(fresh[voters]).all():
                return Vote(_cautious_median(held[voters]), fresh)
        return Vote(math.nan, fresh)


def _cautious_median(values: Floats) -> float:
    """Of two middle values, the one nearer zero: it takes more than half of the PMUs to move it."""
    known = values[values == values]
    if not len(known):
        return math.nan
    middle = len(known) // 2
    known.partition(middle)
    upper = float(known[middle])
    return upper if len(known) % 2 else min(upper, float(known[:middle].max()), key=abs)
