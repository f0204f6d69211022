"""Each PMU's data quality, in metrics, as an alarm, and as the table `quality` that `phasord quality` sums up.

Frames are expected by the clock and the PMU's rate, not by the sets, since no set is made while every source is
silent. Noise is measured on second differences from frame to frame. These leave out the grid's slow movements,
and also any noise that a PMU's filter has made slow.
"""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from phasord.daemon._alarms.engine import AlarmEngine, Finding
from phasord.daemon._alarms.rules import AlarmKind
from phasord.daemon._concentrator.layout import FrameSet, Layout
from phasord.daemon._metrics import MAX_SERIES, Labels, Metric, Series
from phasord.daemon._settings.root import AlignSettings
from phasord.daemon._signals import SignalBoard, SignalTable
from phasord.history._quality import INTERVAL_S, QUANTITIES, TABLE
from phasord.kernels._jit import Floats, Ints
from phasord.kernels._quality import COUNTS, TALLY, tally_frames

_INTERVAL_NS = INTERVAL_S * 10**9
_CHECK_EVERY_NS = 2 * 10**9
_LONGEST_COUNTED_GAP_NS = 3600 * 10**9
"""A longer jump in time is taken for the space between two recordings. A live outage is counted as it goes."""
_SIGMA_PER_BEND = math.sqrt(math.pi / 2 / 6)
"""For white Gaussian noise: a second difference has six times its variance."""
_BENDS = ("magnitude_bends", "angle_bends", "phasor_bend_count", "frequency_bends", "frequency_bend_count")

DATA_QUALITY = AlarmKind(
    "data_quality",
    "A PMU marks many of its frames invalid (the subject is `pmu:7`), or a source that is up loses many "
    "(`source:north`). `value` and `high` are in per cent of the frames of the last two seconds",
    hold_off_s=5.0,
    clear_after_s=4.0,  # or it would outlast the `unobservable` that it is under, and page when all is well
    high=10.0,
    deadband=5.0,
    most_subjects=20,
    caused_by=("overrun",),
)
_PMU = ("pmu",)
FRAMES = Metric(
    "phasord_pmu_frames_total",
    "counter",
    "Each PMU's frames that were `expected` and `received`; and of those received, the `invalid`, `unlocked`, "
    "`frozen` and `idle`.",
    ("pmu", "quality"),
)
GAUGES = {
    "longest_gap_s": Metric(
        "phasord_pmu_longest_gap_seconds",
        "gauge",
        "The longest time with no usable frame, in the last 10 s.",
        _PMU,
    ),
    "delay_ms": Metric("phasord_pmu_delay_seconds", "gauge", "The mean delay of the PMU's stream.", _PMU),
    "noise_percent": Metric(
        "phasord_pmu_magnitude_noise_ratio",
        "gauge",
        "One sigma of the noise on its first voltage's size.",
        _PMU,
    ),
    "noise_deg": Metric(
        "phasord_pmu_angle_noise_degrees", "gauge", "Likewise on that voltage's angle.", _PMU
    ),
    "noise_hz": Metric("phasord_pmu_frequency_noise_hertz", "gauge", "Likewise on its frequency.", _PMU),
}
_TO_BASE_UNITS = {"delay_ms": 1e-3, "noise_percent": 1e-2}


class QualityMonitor:
    """`delays_s` gives the present delay of each named source, or NaN."""

    def __init__(self, board: SignalBoard, delays_s: Callable[[Sequence[str]], list[float]]) -> None:
        self._board, self._delays_s = board, delays_s
        self._layout, self._period_s = Layout([]), 1.0
        self._tallies = np.zeros(0, TALLY)
        self._totals = np.zeros((1 + len(COUNTS), 0))
        """The expected frames and the `COUNTS`, up to the start of the interval."""
        self._start_ns = self._last_ns = self._checked_ns = 0
        self._began_ns: dict[str, int] = {}
        """Since when each PMU has had too many invalid frames."""
        self._adopt(self._layout, 1.0, 0)

    def configure(self, alarms: AlarmEngine, owner: str) -> None:
        self._watch = alarms.watch(DATA_QUALITY, owner)

    def warm_up(self) -> None:
        flags, numbers = np.zeros(0, np.bool_), np.zeros(0, np.int64)
        phasors = np.zeros(0, np.complex128)
        tally_frames(0, flags, flags, flags, numbers, numbers, phasors, np.zeros(0), self._tallies[:0])

    def add(self, time_ns: int, period_s: float, frames: FrameSet, verdicts: Ints) -> None:
        if not (self._start_ns and self._last_ns < time_ns <= self._start_ns + _LONGEST_COUNTED_GAP_NS):
            self.finish()
            self._tallies["usable_ns"] = time_ns - self._tallies["period_ns"]
            self._start_ns = self._checked_ns = time_ns
            self._checked = self._counts()
        self._advance(time_ns)
        if frames.layout is not self._layout or period_s != self._period_s:
            self._close(time_ns)
            self._adopt(frames.layout, period_s, time_ns)
        elif time_ns - self._checked_ns >= _CHECK_EVERY_NS:
            self._check(time_ns)
        flags = frames.present, frames.trusted, frames.synchronised
        verdicts = np.ascontiguousarray(verdicts)
        tally_frames(
            time_ns, *flags, frames.stat, verdicts, frames.phasors, frames.frequency_hz, self._tallies
        )
        self._last_ns = time_ns

    def review(self, time_ns: int, settings: AlignSettings) -> None:
        """By the clock: end the intervals for which no further set can come."""
        if self._start_ns and time_ns - self._start_ns < _LONGEST_COUNTED_GAP_NS:
            self._advance(time_ns - round(1e6 * settings.wait_ms + 1e9 * (settings.backlog_s + 1)))

    def finish(self) -> None:
        """No frame is expected from the last set until the next."""
        if self._start_ns:
            self._close(self._last_ns + round(self._period_s * 1e9))
        self._start_ns = 0

    def collect(self) -> Iterable[Series]:
        for labels, totals in zip(self._count_labels, self._totals, strict=True):
            yield FRAMES.many(labels, totals)
        if (latest := self._board.latest.get(TABLE)) and latest.table is self._table:
            for quantity, metric in GAUGES.items():
                yield metric.many(self._labels, latest.arrays[quantity] * _TO_BASE_UNITS.get(quantity, 1))

    def _adopt(self, layout: Layout, period_s: float, time_ns: int) -> None:
        self._source_names = [source.name for source in layout.sources]
        self._pmu_source = np.repeat(np.arange(len(layout.sources)), np.diff(layout.pmu_starts))
        self._periods_s = np.maximum(layout.periods_s, period_s)
        tallies, totals = np.zeros(len(layout.pmus), TALLY), np.zeros((len(self._totals), len(layout.pmus)))
        tallies["usable_ns"] = time_ns - np.rint(self._periods_s * 1e9).astype(np.int64)
        layout.carry_over(self._layout, (tallies, self._tallies), (totals.T, self._totals.T))
        tallies["period_ns"], tallies["voltage"] = np.rint(self._periods_s * 1e9), -1
        voltages = np.flatnonzero(~layout.is_current)[::-1]
        tallies["voltage"][layout.phasor_pmu[voltages]] = voltages
        self._layout, self._period_s, self._tallies, self._totals = layout, period_s, tallies, totals
        self._checked_ns, self._checked = time_ns, self._counts()
        self._delay_samples_s: list[list[float]] = []
        attributes = {
            "source": np.array(self._source_names, object)[self._pmu_source].tolist(),
            "station": layout.naming.stations.texts.tolist(),
        }
        self._table = SignalTable(TABLE, TABLE, layout.pmu_subjects, QUANTITIES, attributes=attributes)
        self._labels = Labels(pmu=(shown := layout.pmu_labels[:MAX_SERIES]))
        self._count_labels = [
            Labels(pmu=shown, quality=[name] * len(shown)) for name in ("expected", *COUNTS)
        ]

    def _advance(self, time_ns: int) -> None:
        while (end_ns := (self._start_ns // _INTERVAL_NS + 1) * _INTERVAL_NS) <= time_ns:
            self._close(end_ns)

    def _counts(self) -> Floats:
        """The `COUNTS` since each PMU was first seen."""
        return np.asarray(self._totals[1:] + [self._tallies[name] for name in COUNTS])

    def _close(self, end_ns: int) -> None:
        tallies, start_ns = self._tallies, self._start_ns
        if end_ns - start_ns < 1000:  # periods are not whole nanoseconds
            return
        self._start_ns = end_ns
        if not len(tallies):
            return
        counts = np.array([(end_ns - start_ns) / 1e9 / self._periods_s, *(tallies[name] for name in COUNTS)])
        open_gap_ns = end_ns - tallies["usable_ns"] - tallies["period_ns"]
        gap_ns = np.maximum(tallies["longest_gap_ns"], open_gap_ns * (2 * open_gap_ns > tallies["period_ns"]))
        delays_s = np.array(self._delay_samples_s or [self._delays_s(self._source_names)])
        with np.errstate(invalid="ignore"):
            delay_ms = 1000 * np.nansum(delays_s, axis=0) / np.isfinite(delays_s).sum(axis=0)
            noise = (
                100 * _SIGMA_PER_BEND * tallies["magnitude_bends"] / tallies["phasor_bend_count"],
                np.degrees(_SIGMA_PER_BEND * tallies["angle_bends"] / tallies["phasor_bend_count"]),
                _SIGMA_PER_BEND * tallies["frequency_bends"] / tallies["frequency_bend_count"],
            )
        self._board.publish(
            self._table, start_ns, [*counts, gap_ns / 1e9, delay_ms[self._pmu_source], *noise]
        )
        self._totals += counts
        self._delay_samples_s = []
        for name in (*COUNTS, *_BENDS, "longest_gap_ns"):
            tallies[name] = 0

    def _check(self, time_ns: int) -> None:
        counts, watch = self._counts(), self._watch
        received, invalid = (counts - self._checked)[:2]
        expected = (time_ns - self._checked_ns) / 1e9 / self._periods_s
        self._checked_ns, self._checked = time_ns, counts
        self._delay_samples_s.append(self._delays_s(self._source_names))
        invalid_percent = 100 * invalid / np.maximum(received, 1)
        # A source that has sent nothing is down, which has an alarm of its own. One frame may be a matter of timing.
        lost_percent = 100 * np.where((received > 0) & (expected - received > 1), 1 - received / expected, 0)
        findings, began_ns, self._began_ns = {}, self._began_ns, {}
        firsts: dict[tuple[int, int], str] = {}
        for pmu in np.flatnonzero(invalid_percent).tolist():
            subject, percent = self._table.subjects[pmu], float(invalid_percent[pmu])
            if watch.is_above(subject, percent, limit := watch.rule(subject).high or 0):
                self._began_ns[subject] = since_ns = began_ns.get(subject, time_ns)
                # The PMUs of one source that fail together have one cause, so the first stands for them all.
                first = firsts.setdefault((int(self._pmu_source[pmu]), since_ns), subject)
                causes = [(DATA_QUALITY.name, first)] * (first != subject)
                findings[subject] = self._invalid(pmu, percent, limit)._replace(causes=causes)
        for source in np.unique(self._pmu_source[lost_percent > 0]).tolist():
            name, percent = self._source_names[source], float(lost_percent[self._layout.pmu_starts[source]])
            if watch.is_above(subject := f"source:{name}", percent, limit := watch.rule(subject).high or 0):
                advice = "Check its link, and whether its frames come later than `wait_ms` allows"
                findings[subject] = Finding(
                    f"Source {name} loses {percent:.0f} % of its frames. {advice}", percent, limit
                )
        is_unknown = np.flatnonzero(received == 0).tolist() if watch.subjects() else ()
        watch.report(time_ns, findings, {self._table.subjects[pmu] for pmu in is_unknown})

    def _invalid(self, pmu: int, percent: float, limit: float) -> Finding:
        source, configuration = self._layout.pmus[pmu]
        return Finding(
            f"PMU {configuration.idcode} is marked invalid in {percent:.0f} % of its frames, which are left out. "
            f"Check the device, and its link to source {source} if that is a concentrator",
            percent,
            limit,
            details={"source": source, "pmu": configuration.idcode, "station": configuration.station},
        )
