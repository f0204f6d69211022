"""Each PMU's data quality over a span, from the table that the daemon publishes every few seconds."""

from dataclasses import dataclass

import numpy as np

from phasord.grid._arithmetic import known_median
from phasord.history._folder import RESULTS, SECOND_US, SIGNALS, Interval
from phasord.history._patterns import split_signal
from phasord.history._reader import History, Moment
from phasord.history._view import SignalView
from phasord.kernels._jit import Floats

TABLE = "quality"
INTERVAL_S = 10
"""Each row is at the start of its interval, and ends at the next multiple of this time."""
_COUNTS = ("expected", "received", "invalid", "unlocked", "frozen", "idle")
_LEVELS = ("delay_ms", "noise_percent", "noise_deg", "noise_hz")
QUANTITIES = (*(f"{name}_frames" for name in _COUNTS), "longest_gap_s", *_LEVELS)


@dataclass(frozen=True)
class PmuQuality:
    """Shares are of the frames that were expected while the daemon ran. What cannot be known is NaN."""

    pmu: str
    name: str
    source: str
    expected_frames: int
    availability_percent: float
    """They came in time for their set."""
    usable_percent: float
    """They came, and were not invalid, frozen or idle."""
    invalid_percent: float
    unlocked_percent: float
    frozen_percent: float
    idle_percent: float
    longest_gap_s: float
    """With no usable frame."""
    delay_ms: float
    noise_percent: float
    noise_deg: float
    noise_hz: float


def pmu_quality(history: History, start: Moment, end: Moment) -> tuple[list[PmuQuality], Interval]:
    """With the span that it covers, which is widened to whole intervals. The least usable PMU comes first."""
    start_us, end_us = history._interval(start, end)
    start_us -= start_us % (INTERVAL_S * SECOND_US)
    view, signals = history._find("pmu:*/expected_frames", start_us * 1000, end_us * 1000, [RESULTS])
    subjects = [split_signal(signal)[0] for signal in signals]
    signals = [f"{subject}/{quantity}" for subject in subjects for quantity in QUANTITIES]
    totals, gaps_s = np.zeros((len(subjects), len(_COUNTS))), np.zeros(len(subjects))
    levels: list[Floats] = []
    covered_us: list[int] = []
    for piece in history._pieces(view, signals):
        values = np.reshape(list(piece.values.values()), (len(subjects), len(QUANTITIES), -1))
        totals += np.nansum(values[:, : len(_COUNTS)], axis=2)
        gaps_s = np.fmax(gaps_s, np.fmax.reduce(values[:, len(_COUNTS)], axis=1))
        levels.append(known_median(values[:, -len(_LEVELS) :], 2))  # a few disturbances do not move it
        covered_us += (piece.time_ns[[0, -1]] // 1000).tolist()
    typical = known_median(np.stack(levels))
    found = [_summed(view, *each) for each in zip(subjects, totals, gaps_s.tolist(), typical, strict=True)]
    last_us = covered_us[-1] + INTERVAL_S * SECOND_US - covered_us[-1] % (INTERVAL_S * SECOND_US)
    return sorted(found, key=lambda each: round(each.usable_percent, 2)), Interval(covered_us[0], last_us)


def _summed(view: SignalView, subject: str, totals: Floats, gap_s: float, levels: Floats) -> PmuQuality:
    expected = max(round(totals[0]), int(totals[1]), 1)
    received, invalid, unlocked, frozen, idle = (100 * totals[1:] / expected).tolist()
    name = view.catalogue.attribute(subject, "name") or ""
    return PmuQuality(
        subject.removeprefix("pmu:"),
        name.removeprefix("PMU at "),
        view.catalogue.attribute(subject, "source") or "",
        expected,
        received,
        max(0.0, received - invalid - frozen - idle),
        invalid,
        unlocked,
        frozen,
        idle,
        gap_s,
        *levels.tolist(),
    )


def pmu_stations(history: History, start: Moment, end: Moment) -> dict[str, str]:
    """Each PMU's station name, by its IDCODE."""
    view, signals = history._find("pmu:*/frequency_hz", start, end, [SIGNALS])
    subjects = (split_signal(signal)[0] for signal in signals)
    return {each.removeprefix("pmu:"): view.catalogue.attribute(each, "station") or "" for each in subjects}
