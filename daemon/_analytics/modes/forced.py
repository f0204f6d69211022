"""What is said of sustained oscillations: their fields, signals, metrics and alarm."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from phasord.daemon._alarms.engine import Finding
from phasord.daemon._alarms.rules import AlarmKind
from phasord.daemon._analytic import Context
from phasord.daemon._messages import four_digits
from phasord.daemon._metrics import Labels, Metric, Series
from phasord.daemon._signals import SignalTable
from phasord.grid._wording import listed
from phasord.grid.oscillations._sources import Verdict
from phasord.grid.oscillations._survey import Forcing, Sizes
from phasord.grid.oscillations._sustained import is_same_frequency

FORCED_OSCILLATION = AlarmKind(
    "forced_oscillation",
    "A sustained oscillation has reached one of the amplitudes in `[modes]`; `value` is that amplitude. The "
    "subject is its source, or `system` if that was unknown when the alarm was raised.",
    clear_after_s=90.0,
    found_within_s=60.0,
    is_of_the_grid=True,
)
COUNT = Metric("phasord_forced_oscillations", "gauge", "Sustained oscillations of any size that go on now.")
FREQUENCY = Metric(
    "phasord_forced_oscillation_frequency_hertz",
    "gauge",
    "A sustained oscillation's frequency. Rank 1 is the largest.",
    ("rank", "origin"),
)
AMPLITUDE = Metric(
    "phasord_forced_oscillation_amplitude_watts",
    "gauge",
    "Its greatest swing in active power.",
    ("rank", "origin"),
)
SIZE = Metric(
    "phasord_forced_oscillation_size_ratio",
    "gauge",
    "Its amplitude over that for an alarm.",
    ("rank", "origin"),
)
_RANKS = 5
_TABLE = SignalTable(
    "modes",
    "forced",
    [f"forced:{rank}" for rank in range(1, _RANKS + 1)],
    ("frequency_hz", "amplitude_mw", "amplitude_mvar", "amplitude_pu", "amplitude_hz"),
)
_UNITS = "Hz", "pu", "MW", "Mvar"
_SIZE_TO_STAND = 0.7
_FORGOTTEN_AFTER_NS = 180 * 10**9


@dataclass(eq=False)
class _Track:
    since_ns: int
    seen_ns: int
    forcing: Forcing
    fields: dict[str, Any]
    is_present: bool = True
    is_faint: bool = True
    """Only a thorough survey finds it, so a quick one that does not says nothing."""
    subject: str | None = None
    """Of its alarm. It never changes, so that a source that is found later raises no second one."""


class ForcedOscillations:
    def __init__(self, context: Context, topic: str, alarm_sizes: Sizes) -> None:
        self._context, self._alarm_sizes = context, alarm_sizes
        self._watch = context.alarms.watch(FORCED_OSCILLATION, topic)
        self._tracks: list[_Track] = []
        self._has_looked = False

    @property
    def fields(self) -> list[dict[str, Any]]:
        return [track.fields for track in self._present()]

    def follow(self, time_ns: int, found: list[tuple[Forcing, Verdict, str]], is_thorough: bool) -> None:
        """With each oscillation go its source, and the subject of the terminal that swings most."""
        self._has_looked = True
        missed = [track for track in self._tracks if time_ns - track.seen_ns < _FORGOTTEN_AFTER_NS]
        self._tracks = missed.copy()
        for forcing, verdict, largest_at in found:
            if track := _continued(missed, forcing):
                missed.remove(track)
                track.is_faint = is_thorough and (track.is_faint or not track.is_present)
            else:
                track = _Track(
                    time_ns - round(forcing.duration_s * 1e9), 0, forcing, {}, is_faint=is_thorough
                )
                self._tracks.append(track)
            track.seen_ns, track.forcing, track.is_present = time_ns, forcing, True
            track.fields = self._fields(track, verdict, largest_at)
        for track in missed:
            track.is_present &= track.is_faint and not is_thorough
        columns = np.full((len(_TABLE.quantities), _RANKS), np.nan)
        for column, fields in zip(columns.T, self.fields, strict=False):
            column[:] = [fields[quantity] for quantity in _TABLE.quantities]
        self._context.signals.publish(_TABLE, time_ns, columns)
        self._watch.report(time_ns, self._findings())

    def collect(self) -> Iterable[Series]:
        if not self._has_looked:
            return
        tracks = self._present()
        origins = [track.fields["source"] or "unknown" for track in tracks]
        labels = Labels(rank=range(1, len(tracks) + 1), origin=origins)
        yield COUNT.one(len(tracks))
        yield FREQUENCY.many(labels, [track.forcing.frequency_hz for track in tracks])
        yield AMPLITUDE.many(labels, [1e6 * track.forcing.sizes.active_mw for track in tracks])
        yield SIZE.many(labels, [track.forcing.size for track in tracks])

    def _present(self) -> list[_Track]:
        return sorted(
            (track for track in self._tracks if track.is_present), key=lambda each: -each.forcing.size
        )

    def _fields(self, track: _Track, verdict: Verdict, largest_at: str) -> dict[str, Any]:
        forcing, sizes = track.forcing, track.forcing.sizes
        return {
            "frequency_hz": four_digits(forcing.frequency_hz),
            "harmonics_hz": list(map(four_digits, forcing.harmonics_hz)),
            "since": self._context.publisher.format_time(track.since_ns),
            "amplitude_mw": four_digits(sizes.active_mw),
            "amplitude_mvar": four_digits(sizes.reactive_mvar),
            "amplitude_pu": four_digits(sizes.voltage_pu),
            "amplitude_hz": four_digits(sizes.frequency_hz),
            "is_large": forcing.size >= 1,
            "largest_at": largest_at,
            "source": verdict.source,
            "candidates": list(verdict.candidates),
            "region": list(verdict.region),
            "energy_flows": [
                {"subject": subject, "flow": four_digits(flow), "sigma": four_digits(sigma)}
                for subject, flow, sigma in verdict.flows
            ],
        }

    def _findings(self) -> dict[str, Finding]:
        findings: dict[str, Finding] = {}
        for track in self._present():
            stands = track.subject is not None and self._watch.stands(track.subject)
            if track.forcing.size >= (_SIZE_TO_STAND if stands else 1):
                if not stands:
                    track.subject = self._subject(track)
                findings.setdefault(track.subject or "system", self._finding(track))
        return findings

    def _subject(self, track: _Track) -> str:
        """After a restart an alarm may stand that no track has yet. One that could be this track's is."""
        source = track.fields["source"]
        for subject in sorted(self._watch.subjects() - {each.subject for each in self._tracks}):
            if subject in (source, "system") or (source is None and subject in track.fields["candidates"]):
                return subject
        return source or "system"

    def _finding(self, track: _Track) -> Finding:
        forcing, fields = track.forcing, track.fields
        amplitude, limit = (each[forcing.largest_signal] for each in (forcing.sizes, self._alarm_sizes))
        message = (
            f"Sustained oscillation at {forcing.frequency_hz:.3g} Hz, of up to {amplitude:.3g} "
            f"{_UNITS[forcing.largest_signal]}. {source_in_words(fields)}"
        )
        return Finding(message, four_digits(amplitude), limit, track.since_ns, details=fields)


def source_in_words(fields: dict[str, Any]) -> str:
    source, candidates = (
        fields["source"],
        listed([subject_in_words(each) for each in fields["candidates"]], 4),
    )
    if source and source.startswith("channel:"):
        return f"Most of its energy passes through {subject_in_words(source)}"
    if source:
        return f"Its energy comes from {subject_in_words(source)}"
    if fields["region"]:
        return f"Its energy comes from a region whose sources are not metered one by one: {candidates}"
    if candidates:
        return f"Its source is unknown; the likeliest are {candidates}"
    return f"Its source is unknown; it is largest at {subject_in_words(fields['largest_at'])}"


def subject_in_words(subject: str) -> str:
    kind, _, label = subject.partition(":")
    return f"{'PMU' if kind == 'pmu' else kind} {label}"


def _continued(tracks: list[_Track], forcing: Forcing) -> _Track | None:
    """A harmonic may be found before its fundamental, or without it."""

    def distance_hz(track: _Track) -> float:
        pairs = [(track.forcing.frequency_hz, each) for each in (forcing.frequency_hz, *forcing.harmonics_hz)]
        pairs += [(each, forcing.frequency_hz) for each in track.forcing.harmonics_hz]
        return min(
            (abs(one - other) for one, other in pairs if is_same_frequency(one, other)), default=math.inf
        )

    return min((track for track in tracks if distance_hz(track) < math.inf), key=distance_hz, default=None)
