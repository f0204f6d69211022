"""The frequency side of an incident. The votes and the islands are those that the `events` analytic publishes."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from phasord.daemon._analytic import Context, Sample
from phasord.daemon._concentrator.layout import FrameSet
from phasord.grid._arithmetic import known_median
from phasord.grid._core.live import nominal_frequency_hz
from phasord.grid._incidents._event import Event, Island
from phasord.grid._incidents._frequency import EXCURSION_S, find_excursion, inertia_weights
from phasord.kernels._events import MAX_DEVIATION_HZ
from phasord.kernels._incidents import weighted_frequency
from phasord.kernels._jit import Floats, Ints

_KEPT_BEFORE_NS = 10 * 10**9
_WITHIN_HZ = 0.3
"""A PMU further than this from the median has a glitch, or stands in a fault."""
_IN_STEP_HZ, _APART_HZ = 0.02, 0.05
_SLOWEST_SWING_NS, _OUT_OF_SWINGS = 30 * 10**9, 2.0
"""An excursion is news if it is so many times as large as any within this time before it."""
_SNAPSHOT_EVERY_NS, _SNAPSHOTS = 5 * 10**9, 4


class FrequencyFollower:
    def __init__(self, context: Context) -> None:
        self._signals, self._live = context.signals, context.live
        self._times_ns: deque[int] = deque()
        self._centre_hz: deque[float] = deque()
        self._islands_hz: deque[tuple[int, Sequence[str], Floats]] = deque()
        self._excursions: deque[tuple[int, float]] = deque()
        """When one was seen of late, and its size in hertz."""
        self._labels: object = None
        self._snapshot_ns = 0

    def adopt(self, frames: FrameSet) -> None:
        count, live = len(frames.present), self._live
        self._buses = frames.pmu_buses(live.channels.points) if live else np.full(count, -1)
        self._all_weights = self._weights = (
            inertia_weights(live.file, self._buses) if live else np.ones(count)
        )
        self._snapshots: deque[Floats] = deque(maxlen=_SNAPSHOTS)
        """Every PMU's frequency, now and then."""
        self._labels, self.nominal_hz = None, nominal_frequency_hz(frames.layout.nominal_hz)

    def add(self, sample: Sample, keep_from_ns: int | None) -> None:
        self._frames = frames = sample.frames
        if (labels := self._signals.latest["pmu_islands"]) is not self._labels:
            self._labels, self._weights = labels, self._all_weights * (labels.arrays["island"] == 0)
        median_hz = float(self._signals.latest["frequency"].arrays["frequency_hz"][0])
        self._times_ns.append(sample.time_ns)
        self._centre_hz.append(
            weighted_frequency(frames.frequency_hz, self._weights, frames.trusted, median_hz, _WITHIN_HZ)
        )
        if (islands := self._signals.latest.get("islands")) and islands.time_ns == sample.time_ns:
            self._islands_hz.append(
                (sample.time_ns, islands.table.subjects, islands.arrays["island_frequency_hz"].copy())
            )
        oldest_ns = (keep_from_ns or sample.time_ns) - _KEPT_BEFORE_NS
        while self._times_ns[0] < oldest_ns:
            self._times_ns.popleft()
            self._centre_hz.popleft()
        while self._islands_hz and self._islands_hz[0][0] < oldest_ns:
            self._islands_hz.popleft()
        if sample.time_ns - self._snapshot_ns >= _SNAPSHOT_EVERY_NS:
            self._snapshot_ns = sample.time_ns
            self._snapshots.append(self._pmus_hz())

    def series(self, origin_ns: int) -> tuple[Floats, Floats]:
        """The seconds after `origin_ns`, and the frequency of the largest island's centre of inertia."""
        return (np.array(self._times_ns) - origin_ns) / 1e9, np.array(self._centre_hz)

    def stored(self, origin_ns: int) -> dict[str, object]:
        """Plain fields: the system's frequency, and that of each other island under its subject."""
        times_ns, series = np.array(self._times_ns), {"system": np.array(self._centre_hz, np.float32)}
        rows = np.searchsorted(times_ns, [time_ns for time_ns, *_ in self._islands_hz])
        for row, (_, subjects, values) in zip(rows.tolist(), self._islands_hz, strict=True):
            for subject, value in zip(subjects[1:], values[1:], strict=True):
                if subject not in series:
                    series[subject] = np.full(len(times_ns), np.nan, np.float32)
                series[subject][row] = value
        return {
            "after_us": (times_ns - origin_ns) // 1000,
            "frequency_hz": series,
            "nominal_hz": self.nominal_hz,
        }

    def excursion(self, least_hz: float) -> Event | None:
        """Ask at every review. One that is like those just before it is a flank of a slow oscillation."""
        now_ns, earlier = self._times_ns[-1], self._excursions
        while earlier and now_ns - earlier[0][0] > _SLOWEST_SWING_NS:
            earlier.popleft()
        if not (event := self._present_excursion(least_hz)):
            return None
        size_hz = abs(event.frequency_step_hz or 0)
        earlier.append((now_ns, size_hz))
        is_news = all(size_hz > _OUT_OF_SWINGS * hz for time_ns, hz in earlier if time_ns < event.time_ns)
        return event if is_news else None

    def _present_excursion(self, least_hz: float) -> Event | None:
        """It takes two PMUs, since one may be faulty."""
        now_ns, nominal_hz = self._times_ns[-1], self.nominal_hz
        if abs(self._centre_hz[-1] - nominal_hz) < least_hz / 2 or np.count_nonzero(self._frames.trusted) < 2:
            return None
        times_s, frequency_hz = self.series(now_ns)
        is_recent = times_s > -EXCURSION_S
        if not (found := find_excursion(times_s[is_recent], frequency_hz[is_recent] - nominal_hz, least_hz)):
            return None
        median_hz = float(self._signals.latest["frequency"].arrays["frequency_hz"][0])
        if not abs(median_hz - frequency_hz[-1]) < least_hz / 4:  # one PMU has pulled the mean
            return None
        return Event(
            now_ns + round(found[0] * 1e3) * 10**6, "unknown", "frequency", frequency_step_hz=found[1]
        )

    def drifting_islands(self) -> tuple[Island, ...]:
        """Groups of several places that now keep different frequencies, and were in step a little earlier."""
        labels = self._signals.latest["pmu_islands"].arrays["island"]
        if not labels.any():
            return ()
        groups, now_hz = [np.flatnonzero(labels == label) for label in np.unique(labels)], self._pmus_hz()

        def apart_hz(pmus: Ints, values_hz: Floats) -> float:
            return float(abs(known_median(values_hz[pmus]) - known_median(values_hz[groups[0]])))

        parted = [
            pmus
            for pmus in groups[1:]
            if apart_hz(pmus, now_hz) > _APART_HZ
            and apart_hz(pmus, self._snapshots[0]) < _IN_STEP_HZ
            and len(self._places(pmus)) > 1
        ]
        return tuple(Island(self._places(pmus)) for pmus in (groups[0], *parted)) if parted else ()

    def with_frequencies(self, event: Event) -> Event:
        """An islanding, with the present frequency of each island that has a live PMU."""
        now_hz, places = self._pmus_hz(), np.array(self._pmu_places())
        medians = [float(known_median(now_hz[np.isin(places, island.subjects)])) for island in event.islands]
        islands = (
            x._replace(frequency_hz=hz) if hz == hz else x
            for x, hz in zip(event.islands, medians, strict=True)
        )
        return replace(event, islands=tuple(islands))

    def _pmus_hz(self) -> Floats:
        frames = self._frames
        is_plausible = frames.trusted & (
            np.abs(frames.frequency_hz - frames.layout.nominal_hz) < MAX_DEVIATION_HZ
        )
        return np.where(is_plausible, frames.frequency_hz, np.nan)

    def _pmu_places(self) -> list[str]:
        pmus = self._signals.latest["pmu_islands"].table.subjects
        numbers = self._live.file.buses.number[self._buses].tolist() if self._live else pmus
        return [
            f"bus:{number}" if bus >= 0 else pmu
            for pmu, bus, number in zip(pmus, self._buses, numbers, strict=True)
        ]

    def _places(self, pmus: Ints) -> tuple[str, ...]:
        places = self._pmu_places()
        return tuple(dict.fromkeys(places[pmu] for pmu in pmus.tolist()))
