"""Signals at the evenly spaced times of a query.

Grafana breaks a line wherever two points are more than a step apart, so the answer is on the query's own grid and
not at the frames' stamps. A step with no frame of its own repeats the last one, for one and a half periods.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from phasord.grid._input.errors import InputError
from phasord.history._files import Course, joined_courses
from phasord.history._folder import MINUTE_US, OVERVIEWS, Interval
from phasord.history._rows import Values
from phasord.history._summaries import is_turning
from phasord.history._view import SignalView
from phasord.kernels._jit import Ints

RESULT_HOLD_US = 10 * MINUTE_US
"""Twice the longest time between two results that the default settings give."""
_SET_LOOKBACK_US = 1_500_000
_HOLD_PERIODS = 1.5
_LONE_HOLD_US = 50_000
_FEW_VALUES = 500_000
"""As quick to read as an overview, and exact at the edges of the windows."""
_MOST_HELD, _MOST_STREAMED = 10**7, 10**8
_BUCKETS_PER_UNALIGNED_STEP = 10


def at_steps(
    view: SignalView,
    signals: Sequence[str],
    times_us: Ints,
    function: str,
    window_us: int,
    least_hold_us: int,
) -> Iterator[tuple[str, Values]]:
    """The function over the window that ends at each time, or NaN. With none, the latest value."""
    per_set = [signal for signal in signals if view.is_per_set(signal)]
    slow = [signal for signal in signals if not view.is_per_set(signal)]
    first_us, end_us = int(times_us[0]), int(times_us[-1]) + 1
    courses = view.values(slow, Interval(first_us - max(window_us, RESULT_HOLD_US), end_us))
    interval = Interval(first_us - max(window_us, least_hold_us, _SET_LOOKBACK_US), end_us)
    step_us = int(times_us[1]) - first_us if len(times_us) > 1 else window_us
    bucket_us = _bucket_us(view, per_set, interval, first_us, step_us, window_us or step_us)
    courses |= _courses(view, per_set, interval, bucket_us)
    for signal in signals:
        course = courses[signal]
        if view.is_per_set(signal):
            course = course.take(np.flatnonzero(course.summary.samples))
            hold_us = max(least_hold_us, bucket_us, _hold_us(course))
        else:
            hold_us = RESULT_HOLD_US
        yield signal, _evaluated(course, times_us, "" if is_turning(signal) else function, window_us, hold_us)


def _bucket_us(
    view: SignalView, signals: Sequence[str], interval: Interval, first_us: int, step_us: int, window_us: int
) -> int:
    """The overview to read, or 0 for the full rate. Raises `InputError` if there is too much to read."""
    finest_us = min(step_us, window_us)
    suitable = (
        length_us
        for length_us in OVERVIEWS
        if length_us * _BUCKETS_PER_UNALIGNED_STEP <= finest_us
        or (finest_us and not any(each % length_us for each in (first_us, step_us, window_us)))
    )
    bucket_us = max(suitable, default=0)
    derived = [signal for signal in signals if view.is_derived(signal)]
    if not bucket_us or interval.end_us - interval.start_us < 3 * RESULT_HOLD_US:
        values = view.count_values(signals, interval)
        if values <= (_FEW_VALUES if bucket_us else _MOST_HELD):
            return 0
    if not bucket_us or len(signals) * view.held_s(interval) * 1e6 / bucket_us > _MOST_HELD:
        raise InputError(
            "that is too much to read at once; choose fewer series, a shorter time or a longer step"
        )
    if view.count_values(derived, interval) > _MOST_STREAMED:
        raise InputError(
            f"{derived[0]} is worked out from every set, and this span has too many; choose a shorter time, or a "
            "stored quantity such as p_from_mw"
        )
    return bucket_us


def _courses(
    view: SignalView, signals: Sequence[str], interval: Interval, bucket_us: int
) -> dict[str, Course]:
    if not bucket_us:
        return view.finest(signals, interval)
    whole = Interval(interval.start_us - interval.start_us % bucket_us, interval.end_us)
    buckets = view.buckets(signals, whole, bucket_us)
    # A window looks back from its time, so a bucket counts from its end.
    return {signal: each._replace(times_us=each.times_us + bucket_us) for signal, each in buckets.items()}


def _hold_us(course: Course) -> int:
    periods_us = np.diff(course.times_us)
    return round(_HOLD_PERIODS * float(np.median(periods_us))) if len(periods_us) > 2 else _LONE_HOLD_US


def _evaluated(course: Course, times_us: Ints, function: str, window_us: int, hold_us: int) -> Values:
    found = np.full(len(times_us), np.nan, course.values.dtype)
    ends = np.searchsorted(course.times_us, times_us, "right")
    steps = np.flatnonzero(ends)
    steps = steps[times_us[steps] - course.times_us[ends[steps] - 1] < max(hold_us + 1, window_us)]
    ends = ends[steps]
    if function in ("", "last_over_time") or not len(steps):
        found[steps] = course.values[ends - 1]
        return found
    starts = np.minimum(np.searchsorted(course.times_us, times_us[steps] - window_us, "right"), ends - 1)
    if (ends - starts).sum() > _MOST_STREAMED:
        raise InputError("these windows overlap too much; choose a shorter window or a longer step")
    # Every other run lies between two windows. One more row lets the last window end with the course.
    padded = joined_courses([course, course.take(slice(-1, None))])
    summary = padded.summary.gathered(np.column_stack([starts, ends]).ravel(), is_turning=False)
    part = {"min_over_time": summary.minimum, "avg_over_time": summary.mean, "max_over_time": summary.maximum}
    found[steps] = part[function][::2]
    return found
