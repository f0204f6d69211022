"""What the `modes` analytic costs a set, what its surveys cost a worker, and that its memory is bounded."""

import time
import tracemalloc
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks._harness import duration, median_s, print_table
from benchmarks.events import RATE, made_up_frames
from phasord.daemon._alarms.engine import AlarmEngine
from phasord.daemon._analytic import Context, Sample
from phasord.daemon._analytics.modes.analytic import ModesAnalytic
from phasord.daemon._analytics.modes.settings import ModesSettings
from phasord.daemon._jobs import Jobs, Runner
from phasord.daemon._loading import load_site
from phasord.daemon._messages import Publisher
from phasord.daemon._timeline import Timeline
from phasord.grid.oscillations._survey import Survey, run_survey

SECONDS = 60


class _Keeper(Runner):
    """Keeps the latest survey of each kind, in place of running it."""

    def __init__(self) -> None:
        super().__init__()
        self.surveys: dict[bool, Survey] = {}

    def start(self, name: str, key: str, argument: Any) -> None:
        survey, _wiring = argument
        self.surveys[survey.mode_band_hz is not None] = survey
        del self.running[name, key]


def _feeder(count: int) -> tuple[Callable[[int], float], ModesAnalytic, _Keeper]:
    """A function that gives the analytic so many sets, and returns its mean processor time for one."""
    timeline, keeper, frames = Timeline(), _Keeper(), made_up_frames(count)
    alarms = AlarmEngine({}, timeline.format, lambda _: None)
    context = Context(load_site(None), Publisher(timeline, lambda *_: None, ()), alarms, Jobs(keeper))
    analytic = ModesAnalytic(context, ModesSettings())
    analytic.warm_up()
    noises = np.random.default_rng(0).normal(0, 1e-3, (7, 2 * len(frames.phasors))).view(np.complex128)
    samples = [
        Sample(0, 1 / RATE, replace(frames, phasors=frames.phasors * (1 + noise)), None) for noise in noises
    ]
    indices = iter(range(1, 10**9))

    def feed(sets: int) -> float:
        began_s = time.process_time()
        for _, index in zip(range(sets), indices, strict=False):
            sample = samples[index % len(samples)]
            sample.time_ns = index * 10**9 // RATE
            analytic.process(sample)
        return (time.process_time() - began_s) / sets

    return feed, analytic, keeper


def _swinging(survey: Survey) -> Survey:
    """With ten modes and one forced line in all its signals."""
    random = np.random.default_rng(0)
    rows, *shape = survey.slow.signals.shape
    frequencies_hz, modes_hz = np.fft.rfftfreq(rows, 0.2)[:, None], np.linspace(0.3, 1.6, 10)
    gains = 1 / (modes_hz**2 - frequencies_hz**2 + 0.1j * modes_hz * frequencies_hz)
    swings = np.fft.irfft(gains * np.fft.rfft(random.normal(size=(rows, 10)), axis=0), rows, axis=0)
    swings = np.column_stack([swings, 10 * np.sin(0.7 * np.arange(rows))])
    signals = (
        1000 + np.tensordot(swings, random.normal(size=(11, *shape)), 1) + random.normal(size=(rows, *shape))
    )
    assert survey.fast
    fast = survey.fast._replace(signals=random.normal(1000, 1, survey.fast.signals.shape).astype(np.float32))
    return survey._replace(slow=survey.slow._replace(signals=signals.astype(np.float32)), fast=fast)


def main() -> None:
    rows = []
    for count in (10, 118, 9241):
        feed, analytic, keeper = _feeder(count)
        tracemalloc.start()
        feed(1)
        memory_mb = tracemalloc.get_traced_memory()[0] / 1e6
        assert analytic.recorder
        analytic.recorder._slow.count = 10**6  # as after hours, so that each survey gets a whole window
        feed(RATE * 5)
        growth_kb = (tracemalloc.get_traced_memory()[0] - memory_mb * 1e6) / 1e3
        tracemalloc.stop()
        per_set_s = feed(RATE * SECONDS)
        surveys = [_swinging(keeper.surveys[is_thorough]) for is_thorough in (False, True)]
        fits = [
            duration(median_s(lambda survey=survey: run_survey(survey), least_runs=2)) for survey in surveys
        ]
        rows.append((count, duration(per_set_s), *fits, f"{memory_mb:.0f} MB", f"{growth_kb:.0f} kB"))
    columns = (
        "PMUs",
        "Per set, with copying",
        "Quick survey",
        "Modes and faint lines",
        "Memory",
        "Growth in 300 sets",
    )
    print_table(f"The modes topic, at {RATE} frames/s and four currents a PMU", columns, rows)


if __name__ == "__main__":
    main()
