"""Gathers the terminals' signals, and has them surveyed. See docs/methods/oscillations.md."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from phasord.daemon._analytic import Context, Report, Sample
from phasord.daemon._analytics.modes.forced import ForcedOscillations
from phasord.daemon._analytics.modes.natural import NaturalModes
from phasord.daemon._analytics.modes.settings import ModesSettings
from phasord.daemon._analytics.modes.terminals import SiteTerminals, point_weights
from phasord.daemon._concentrator.layout import FrameSet
from phasord.daemon._jobs import job
from phasord.daemon._metrics import Series
from phasord.daemon._windowed import Schedule, WindowedAnalytic
from phasord.grid import Network, PointKind, Points
from phasord.grid._core.learnt import Deferred, Learnt
from phasord.grid.oscillations._recorder import TerminalRecorder, warm_up_recorder
from phasord.grid.oscillations._sources import Verdict, locate_by_channel, locate_in_network
from phasord.grid.oscillations._survey import Forcing, Sizes, Survey, Surveyed, run_survey
from phasord.grid.oscillations._sustained import LONGEST_S, QUICK_S
from phasord.kernels._jit import Bools, Ints

_QUICK_EVERY_S, _THOROUGH_EVERY_S = 10.0, 60.0


class Wiring(NamedTuple):
    """Where the recorded terminals' currents flow."""

    network: Network
    points: Points
    currents: Ints
    """Per terminal: its point, or -1."""


@job("survey_oscillations")
def survey_oscillations(argument: tuple[Survey, Wiring | None]) -> tuple[Surveyed, list[Verdict | None]]:
    """Also the source of each forcing, if the network shows it."""
    survey, wiring = argument
    surveyed = run_survey(survey)
    return surveyed, [
        locate_in_network(*wiring, forcing.amplitudes, forcing.flows) if wiring else None
        for forcing in surveyed.forcings
    ]


class ModesAnalytic(WindowedAnalytic):
    topic = "modes"
    settings_table = ModesSettings
    reads = ("grid",)
    after = ("state",)
    message_fields: ClassVar[Mapping[str, str]] = {
        "status": "`ok`, or `waiting` while there are under four minutes of ambient data; `forced` does not wait",
        "window_s": "The ambient data behind `modes`, without gaps and switchings",
        "modes": "The natural modes that this window and an earlier one show, in rising order of frequency",
        "modes.subject": "As in alarms and signals: `mode:` and its `name`, or its frequency when first seen",
        "modes.name": "That of the band in `[modes]` in which it lies, or null",
        "modes.since": "When it was first seen",
        "modes.frequency_hz": "With its standard deviation in `frequency_sigma_hz`",
        "modes.damping_percent": "Interval: its damping ratio",
        "modes.shape": "Up to 32 places that swing most: `source`, `pmu` (IDCODE), `station`, `bus` (or null), "
        "and `amplitude` and `angle_deg` against the first",
        "forced": "The sustained oscillations that go on now, the largest first",
        "forced.frequency_hz": "Its fundamental; `harmonics_hz` has the multiples that were found with it",
        "forced.since": "The start of the stretch in which it was first found",
        "forced.amplitude_mw": "The greatest in active power at any terminal, from the mean to the peak; 0 if it "
        "is lost in the noise, and null without currents. Likewise `amplitude_mvar`, `amplitude_pu` in voltage, "
        "and `amplitude_hz` in frequency",
        "forced.is_large": "It has reached an amplitude for an alarm",
        "forced.largest_at": "The channel that swings most, which need not be near the source",
        "forced.source": "`generator:3-1` or `bus:7`; without a network, the current that most of the energy "
        "passes, as `channel:3/IA`; or null",
        "forced.candidates": "The subjects that may be the source, the likeliest first",
        "forced.region": "If the energy surely comes from one part of the grid with several candidates, its buses",
        "forced.energy_flows": "The largest exports (above 0) and imports: `subject`, and `flow` with its `sigma` "
        "in MW·rad/s. A region goes by its first candidate",
    }

    def __init__(self, context: Context, settings: ModesSettings) -> None:
        self._context, self._settings = context, settings
        power = settings.alarm_amplitude_mw
        self._alarm_sizes = Sizes(settings.alarm_amplitude_hz, settings.alarm_amplitude_pu, power, power)
        self._natural = NaturalModes(context, self.topic, settings.band)
        self._forced = ForcedOscillations(context, self.topic, self._alarm_sizes)
        self.schedule = Schedule(_QUICK_EVERY_S, "on the clock")
        self._thorough = Schedule(_THOROUGH_EVERY_S, "on the clock")
        self._published_ns = 0
        self.site: SiteTerminals | None = None
        self.recorder: TerminalRecorder | None = None
        self._rejected: Bools | None = None
        self._learnt: Learnt = {}
        """What the recorder of the next layout starts with."""

    def report(self) -> Report:
        settings, grid = self._settings, self._context.site.grid
        summary = (
            f"damping from {settings.lowest_hz:g} to {settings.highest_hz:g} Hz in {settings.window_s / 60:g} "
            "minutes of ambient data; sustained oscillations and their sources"
        )
        if not grid:
            return Report(
                summary, ("Without [grid], a source is given as the current that its energy passes",)
            )
        if (grid.channels.points.kind == PointKind.VOLTAGE).all():
            return Report(summary, ("No current is mapped, so no source can be found",))
        return Report(summary)

    def warm_up(self) -> None:
        warm_up_recorder()
        if grid := self._context.site.grid:
            point_weights(grid.channels)

    def add(self, sample: Sample) -> None:
        frames, recorder = sample.frames, self.recorder
        if (
            not (recorder and self.site)
            or frames.layout is not self.site.layout
            or sample.period_s != recorder.period_s
        ):
            recorder = self._adopt(frames, sample.period_s)
            self._thorough.is_due(sample.time_ns)  # starts its clock
        layout = frames.layout
        deviation_hz = np.where(frames.trusted, frames.frequency_hz - layout.nominal_hz, np.nan)
        recorder.add(sample.time_ns, frames.phasors, layout.phasor_pmu, frames.trusted, deviation_hz)
        self._rejected = sample.state.rejected if sample.state else None

    def may_fit(self) -> bool:
        return not self._context.jobs.busy(survey_oscillations)

    def fit(self, parts: list[int], is_last: bool) -> None:
        recorder, site, settings = self.recorder, self.site, self._settings
        if not (recorder and site) or self.time_ns == self._published_ns:
            return
        is_thorough = is_last or self._thorough.is_due(self.time_ns)
        if is_thorough:
            self._thorough.take(self.time_ns, recorder.period_s)
        survey = Survey(
            recorder.slow(max(settings.window_s, LONGEST_S) if is_thorough else QUICK_S),
            recorder.fast(),
            recorder.period_s,
            recorder.terminals.sites[recorder.held],
            self._alarm_sizes,
            (settings.lowest_hz, settings.highest_hz) if is_thorough else None,
            settings.window_s,
        )
        self._context.jobs.submit(
            survey_oscillations,
            (survey, self._wiring(site, recorder.held)),
            partial(self._publish, self.time_ns, site, recorder.held),
        )
        recorder.follow_activity()

    def hand_over(self) -> Learnt:
        signals = self._learnt
        if self.recorder and self.site and not signals:
            signals = self.recorder.hand_over(self.site.keys(self.recorder.held))
        tracks = self._natural.tracker.hand_over()
        return Deferred(lambda: {**signals, **tracks}) if signals else {}

    def take_back(self, learnt: Learnt) -> None:
        """Which PMUs there are is known only at the first set."""
        self._learnt = learnt
        self._natural.tracker.take_back(learnt)

    def collect(self) -> Iterable[Series]:
        yield from self._natural.collect()
        yield from self._forced.collect()

    def _adopt(self, frames: FrameSet, period_s: float) -> TerminalRecorder:
        """Sources connect one by one, so what was taken back is kept until the first survey."""
        site, recorder = SiteTerminals(frames, self._context.site.grid), self.recorder
        is_under_way = recorder and recorder.period_s == period_s and not self._learnt
        if recorder and self.site and is_under_way and recorder.suits(site.terminals):
            recorder.carry_on(site.terminals, site.find(self.site, recorder.held))
            self.site = site
            return recorder
        learnt, self.site = self.hand_over(), site
        window_s = max(self._settings.window_s, LONGEST_S)
        self.recorder = TerminalRecorder(
            self.site.terminals, self._settings.max_terminals, period_s, window_s
        )
        if learnt:
            self.recorder.take_back(self.site.keys(self.recorder.held), learnt)
        return self.recorder

    def _publish(
        self, time_ns: int, site: SiteTerminals, held: Ints, result: tuple[Surveyed, list[Verdict | None]]
    ) -> None:
        (surveyed, verdicts), self._learnt = result, {}
        ambient = surveyed.ambient
        if surveyed.has_data or surveyed.forcings:
            subjects = [site.subject(terminal) for terminal in held.tolist()]
            found = [_located(*each, subjects) for each in zip(surveyed.forcings, verdicts, strict=True)]
            self._forced.follow(time_ns, found, is_thorough=ambient is not None)
        if ambient is None:
            return
        self._natural.follow(time_ns, ambient, site, held)
        self._published_ns = time_ns
        fields = {
            "status": "ok" if ambient.duration_s else "waiting",
            "window_s": round(ambient.duration_s, 1),
            "modes": self._natural.fields,
            "forced": self._forced.fields,
        }
        self._context.publisher.publish(self.topic, time_ns, fields)

    def _wiring(self, site: SiteTerminals, held: Ints) -> Wiring | None:
        if not (live := self._context.live):
            return None
        currents = site.current_points[held]
        if self._rejected is not None:
            currents = np.where(self._rejected[currents], -1, currents)
        return Wiring(live.network, live.channels.points, currents)


def _located(forcing: Forcing, verdict: Verdict | None, subjects: list[str]) -> tuple[Forcing, Verdict, str]:
    """With its source, and the terminal that swings most."""
    largest = int(np.nan_to_num(forcing.amplitudes.seen()[forcing.largest_signal]).argmax())
    return (
        forcing,
        verdict or locate_by_channel(subjects, forcing.amplitudes, forcing.flows),
        subjects[largest],
    )
