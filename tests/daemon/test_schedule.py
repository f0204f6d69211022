"""When windows are fitted."""

import pytest

from phasord.daemon._windowed import Schedule


def fits(schedule, start_s, end_s, rate=60):
    found = []
    for index in range(start_s * rate, end_s * rate):
        time_ns = index * 10**9 // rate
        while schedule.is_due(time_ns):
            found += [(round(time_ns / 1e9, 2), part) for part in schedule.take(time_ns, 1 / rate)]
    return found


@pytest.mark.parametrize(
    ("pace", "times_s"),
    [("doubling", [22, 37, 67, 117]), ("steady", [7, 57, 107]), ("on the clock", [50, 100])],
)
def test_each_pace(pace, times_s):
    assert [time_s for time_s, _ in fits(Schedule(50, pace), 7, 130)] == times_s


def test_a_hurried_schedule_starts_at_once():
    schedule = Schedule(50)
    schedule.hurry(0)
    assert [time_s for time_s, _ in fits(schedule, 7, 40)] == [7, 22, 37]


def test_a_part_with_a_short_interval_does_not_queue_behind_a_crowd():
    found = fits(Schedule([300] * 999 + [5], first_wait_s=5, batch=8, parts_per_s=32), 1, 61, rate=10)
    assert len(found) <= 32 * 55 + 16 and {part for _, part in found} == set(range(1000))
    assert sum(part == 999 for _, part in found) >= 10
