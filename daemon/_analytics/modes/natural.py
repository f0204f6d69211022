"""What is said of the natural modes: their fields, signals, metrics and alarm."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from phasord.daemon._alarms.engine import Finding
from phasord.daemon._alarms.rules import AlarmKind
from phasord.daemon._analytic import Context
from phasord.daemon._analytics.modes.settings import BandSettings
from phasord.daemon._analytics.modes.terminals import SiteTerminals
from phasord.daemon._messages import four_digits
from phasord.daemon._metrics import Labels, Metric, Series
from phasord.daemon._signals import SignalTable, with_bounds
from phasord.grid._arithmetic import wrapped_deg
from phasord.grid.oscillations import AmbientFit, AmbientMode
from phasord.grid.oscillations._tracks import ModeTrack, ModeTracker
from phasord.kernels._jit import Ints

LOW_DAMPING = AlarmKind(
    "oscillation",
    "From the mode meter: the whole interval of a mode's damping, in per cent, is under the limit. The subject "
    "is the mode, as `mode:0.62Hz` or `mode:NAME`.",
    clear_after_s=300.0,
    low=3.0,
    deadband=0.5,
    is_of_the_grid=True,
)
FREQUENCY = Metric("phasord_mode_frequency_hertz", "gauge", "A natural mode's frequency.", ("mode",))
DAMPING = Metric(
    "phasord_mode_damping_ratio",
    "gauge",
    "A natural mode's damping ratio; `bound` is `value`, or `low` or `high` of its 95 % interval.",
    ("mode", "bound"),
)
_QUANTITIES = ("frequency_hz", *with_bounds("damping_percent"))
_MOST_PLACES = 32


class NaturalModes:
    def __init__(self, context: Context, topic: str, bands: list[BandSettings]) -> None:
        self._context, self._bands = context, bands
        self._watch = context.alarms.watch(LOW_DAMPING, topic)
        self._table = SignalTable(topic, topic, [], _QUANTITIES)
        self.tracker = ModeTracker()
        self.fields: list[dict[str, Any]] = []

    def follow(self, time_ns: int, fit: AmbientFit, site: SiteTerminals, held: Ints) -> None:
        tracks = self.tracker.follow(time_ns, fit.modes, site.site_keys(held))
        confirmed = [pair for pair in zip(tracks, fit.modes, strict=True) if pair[0].is_confirmed]
        names = self._names([track for track, _ in confirmed])
        self.fields = [
            {
                "subject": f"mode:{names.get(track, track.label)}",
                "name": names.get(track),
                "since": self._context.publisher.format_time(track.first_ns),
                "frequency_hz": four_digits(mode.frequency_hz.value),
                "frequency_sigma_hz": four_digits(mode.frequency_hz.sigma),
                "damping_percent": {
                    key: round(bound, 2) for key, bound in mode.damping_percent._asdict().items()
                },
                "shape": _shape(mode, site, held),
            }
            for track, mode in confirmed
        ]
        self._publish_signals(time_ns)
        if fit.duration_s:
            self._watch.report(time_ns, dict(self._findings()))

    def collect(self) -> Iterable[Series]:
        labels = [mode["subject"].removeprefix("mode:") for mode in self.fields]
        yield FREQUENCY.many(Labels(mode=labels), [mode["frequency_hz"] for mode in self.fields])
        for bound in ("value", "low", "high"):
            ratios = [mode["damping_percent"][bound] / 100 for mode in self.fields]
            yield DAMPING.many(Labels(mode=labels, bound=[bound] * len(labels)), ratios)

    def _names(self, tracks: list[ModeTrack]) -> dict[ModeTrack, str]:
        """Of several modes in a band, the one that has been seen most often bears its name."""
        names = {}
        for band in self._bands:
            if inside := [track for track in tracks if band.low_hz <= track.frequency_hz < band.high_hz]:
                names[max(inside, key=lambda track: track.sightings)] = band.name
        return names

    def _publish_signals(self, time_ns: int) -> None:
        """A mode that is missing from one window stays in the table, so that the table seldom changes."""
        rows = {
            mode["subject"]: (mode["frequency_hz"], *mode["damping_percent"].values()) for mode in self.fields
        }
        if not rows.keys() <= set(self._table.subjects):
            alive = {f"mode:{track.label}" for track in self.tracker.tracks} & set(self._table.subjects)
            subjects = sorted({*rows, *alive, *(f"mode:{band.name}" for band in self._bands)})
            self._table = SignalTable(self._table.topic, self._table.name, subjects, _QUANTITIES)
        if self._table.subjects:
            unknown = (math.nan,) * len(_QUANTITIES)
            columns = np.array([rows.get(subject, unknown) for subject in self._table.subjects]).T
            self._context.signals.publish(self._table, time_ns, columns)

    def _findings(self) -> Iterable[tuple[str, Finding]]:
        """An alarm is raised only on damping that is surely low, and stays while it is likely to be."""
        for mode in self.fields:
            subject, damping, place = mode["subject"], mode["damping_percent"], mode["shape"][0]
            limit = self._watch.rule(subject).low or 0.0
            if self._watch.is_below(
                subject, damping["value" if self._watch.stands(subject) else "high"], limit
            ):
                message = (
                    f"The {mode['name'] + ' ' if mode['name'] else ''}mode at {mode['frequency_hz']:.2f} Hz has "
                    f"{damping['value']:.1f} % damping ({damping['low']:.1f} to {damping['high']:.1f}), so a "
                    f"disturbance would ring for long. It swings most at {place_in_words(place)}"
                )
                yield subject, Finding(message, damping["value"], limit, details=mode)


def place_in_words(place: dict[str, Any]) -> str:
    return f"PMU {place['pmu']} ({place['station']})" if place["bus"] is None else f"bus {place['bus']}"


def _shape(mode: AmbientMode, site: SiteTerminals, held: Ints) -> list[dict[str, Any]]:
    largest = np.argsort(-np.abs(mode.shape))[
        : min(np.isfinite(mode.shape).sum(), _MOST_PLACES)
    ]  # NaN sorts last
    return [
        {
            **site.place(held[index]),
            "amplitude": round(float(abs(mode.shape[index])), 3),
            "angle_deg": int(wrapped_deg(round(np.angle(mode.shape[index], deg=True)))),
        }
        for index in largest
    ]
