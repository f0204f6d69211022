"""What the event and oscillation detectors cost a set, and what one fit of the modes costs a worker."""

from dataclasses import replace
from itertools import cycle

import numpy as np

from benchmarks._harness import duration, median_s, print_table
from phasord.daemon._alarms.engine import AlarmEngine
from phasord.daemon._analytic import Analytic, Context, Sample
from phasord.daemon._analytics.events.analytic import EventsAnalytic, EventsSettings
from phasord.daemon._analytics.events.oscillations import OscillationsAnalytic, OscillationsSettings
from phasord.daemon._concentrator.layout import FrameSet, Layout, SourceLayout
from phasord.daemon._jobs import Jobs
from phasord.daemon._loading import load_site
from phasord.daemon._messages import Publisher
from phasord.daemon._screens.blocks import BlockScreen
from phasord.daemon._timeline import Timeline
from phasord.grid.events import find_modes
from phasord.protocol import Configuration, PhasorChannel, PmuConfiguration

RATE = 60
CHANNELS = (PhasorChannel("V"), *(PhasorChannel(f"I{number}", is_current=True) for number in range(4)))


def made_up_frames(count: int) -> FrameSet:
    pmus = tuple(PmuConfiguration("", idcode, phasors=CHANNELS) for idcode in range(count))
    layout = Layout([SourceLayout("all", Configuration(pmus, RATE))])
    yes, zeros = np.ones(count, np.bool_), np.zeros(count, np.int64)
    phasors = np.full(len(layout.is_current), 1000 + 0j)
    return FrameSet(
        layout,
        yes,
        yes,
        zeros,
        zeros,
        yes,
        yes,
        np.zeros(count),
        np.full(count, 60.0),
        np.zeros(count),
        phasors,
        np.zeros(0),
        zeros[:0],
        np.where(layout.is_current, np.nan, 1000.0),
        np.full(len(phasors), -1),
    )


def _time_per_set(analytic: Analytic, frames: FrameSet) -> str:
    noise_hz = np.random.default_rng(0).normal(0, 1e-3, (7, len(frames.present)))
    samples = [Sample(0, 1 / RATE, replace(frames, frequency_hz=60 + row), None) for row in noise_hz]
    count = 0

    def process() -> None:
        nonlocal count
        count += 1
        sample = samples[count % len(samples)]
        sample.time_ns = count * 10**9 // RATE
        analytic.process(sample)

    analytic.warm_up()
    return duration(median_s(process, least_runs=200))


def _screen_time_per_set(alarms: AlarmEngine, frames: FrameSet) -> str:
    screen, random = BlockScreen(), np.random.default_rng(0)
    screen.configure(alarms, "benchmark", finds_frozen=True)
    noises = random.normal(1, 1e-3, (7, len(frames.phasors)))
    sets = cycle([replace(frames, phasors=frames.phasors * noise) for noise in noises])
    return duration(median_s(lambda: screen.screen(0, next(sets)), least_runs=200))


def main() -> None:
    timeline = Timeline()
    rows = []
    for count in (118, 1354, 9241):
        alarms = AlarmEngine({}, timeline.format, lambda _: None)
        context = Context(load_site(None), Publisher(timeline, lambda *_: None, ()), alarms, Jobs())
        analytics = (
            EventsAnalytic(context, EventsSettings()),
            OscillationsAnalytic(context, OscillationsSettings()),
        )
        frames = made_up_frames(count)
        times = [_time_per_set(analytic, frames) for analytic in analytics]
        rows.append((count, *times, _screen_time_per_set(alarms, frames)))
    columns = "PMUs", "Sags, frequency, ROCOF", "Oscillation window", "Frozen and idle blocks"
    print_table("Event detectors, per set", columns, rows)

    signals = np.random.default_rng(0).normal(size=(20 * RATE, 64)).cumsum(axis=0)
    fit_s = median_s(lambda: find_modes(signals, RATE))
    print_table("One fit of the modes, in a worker", ("Signals", "Time"), [(64, duration(fit_s))])


if __name__ == "__main__":
    main()
