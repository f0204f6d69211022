"""Limits with hysteresis on a whole array of values, at no Python cost while nothing changes."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from phasord.daemon._alarms.engine import Finding, Watch
from phasord.kernels._jit import Floats
from phasord.kernels._limits import track_limits


class Limits:
    """Watches one value per subject. NaN is "unknown": it neither raises nor clears.

    `describe(index, value, limit)` gives the message or a whole finding, or None to hold the alarm back for now.
    `low` and `high` are limits of the subjects' own, such as the network file's, with NaN for none; they
    serve where the rule sets no limit.
    """

    def __init__(
        self,
        watch: Watch,
        subjects: Sequence[str],
        describe: Callable[[int, float, float], Finding | str | None],
        low: ArrayLike = np.nan,
        high: ArrayLike = np.nan,
    ) -> None:
        self._watch = watch
        self._subjects = subjects
        self._describe = describe
        configured = watch.rules.limits(subjects)
        self._low = np.where(np.isnan(configured[0]), low, configured[0])
        self._high = np.where(np.isnan(configured[1]), high, configured[1])
        self._deadband = configured[2].copy()
        self._outside = np.zeros(len(subjects), np.bool_)
        self._outside[[self._positions[subject] for subject in filter(self._has, watch.subjects())]] = True
        self._changed = np.zeros(len(subjects), np.int64)
        self._values = self._readings = np.full(len(subjects), np.nan)
        watch.keep_only(subjects)
        watch.value_of = self._value
        track_limits(
            self._values, self._low, self._high, self._deadband, self._outside, self._changed
        )  # compile

    def check(self, time_ns: int, values: Floats) -> None:
        self._values = self._readings = values
        count = track_limits(values, self._low, self._high, self._deadband, self._outside, self._changed)
        for index in self._changed[:count].tolist():
            (self._watch.begin if self._outside[index] else self._watch.end)(self._subjects[index], time_ns)
        self._watch.advance(time_ns, self._finding)

    def check_within(self, time_ns: int, values: Floats, margins: Floats) -> None:
        """A value is outside only if all of its margin is. One that may be inside counts as on the limit."""
        is_outside = (values + margins < self._low) | (values - margins > self._high)
        inside = np.fmin(np.fmax(values, self._low), self._high)
        self.check(time_ns, np.where(is_outside | np.isnan(values), values, inside))
        self._readings = values

    def forget_pending(self) -> None:
        """After a gap in the data, start the hold-offs afresh."""
        for subject in filter(self._has, self._watch.subjects()):
            self._outside[self._positions[subject]] &= self._watch.stands(subject)
        self._watch.forget_pending()

    @cached_property
    def _positions(self) -> dict[str, int]:
        return dict(zip(self._subjects, range(len(self._subjects)), strict=True))

    def _value(self, subject: str) -> float | None:
        return float(self._readings[self._positions[subject]]) if self._has(subject) else None

    def _has(self, subject: str) -> bool:
        return subject in self._positions

    def _finding(self, subject: str) -> Finding | None:
        if (index := self._positions.get(subject)) is None:
            return None
        value, low, high = float(self._values[index]), float(self._low[index]), float(self._high[index])
        if not (value < low or value > high):
            return None
        limit = low if value < low else high
        message = self._describe(index, value, limit)
        return Finding(message, value, limit) if isinstance(message, str) else message
