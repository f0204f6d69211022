"""Line parameters: one recording beside the published method, and many lines on the frame path."""

import time
import tracemalloc
from collections.abc import Callable

import numpy as np

from benchmarks._harness import duration, median_s, print_table
from phasord.grid.lines import Line, estimate_baseline, estimate_line
from phasord.grid.lines._assessment import Inquiry, assess
from phasord.grid.lines._windows import FrameLimits, LineChannels, Windows
from tests.support.lines import balanced, class_errors, make_trial

_FRAME_S = 1 / 60


def one_recording() -> None:
    random = np.random.default_rng(0)
    trial = make_trial(random, "P", class_errors(random, 0.5), rate=50, noise=3e-4)
    line = trial.design(random)
    joint_s = median_s(lambda: estimate_line(line, trial.recording))
    rows = [
        (
            "Joint estimator",
            duration(joint_s),
            *(f"{error:+.2%}" for error in trial.errors(estimate_line(line, trial.recording))),
        )
    ]
    short = make_trial(random, hours=0.1, rate=1)
    estimate_baseline("correction-bounded", line, short.recording)  # compile
    for method in ("direct", "correction-30-rounds"):
        start_s = time.perf_counter()
        pi = estimate_baseline(method, line, trial.recording).pi
        took_s = time.perf_counter() - start_s
        assert pi
        errors = pi.r_ohm / trial.r_ohm - 1, pi.x_ohm / trial.x_ohm - 1, pi.b_us / trial.b_us - 1
        rows.append((method, duration(took_s), *(f"{error:+.2%}" for error in errors)))
    columns = "Method", "Time", "Error in R", "Error in X", "Error in B"
    print_table("One hour of one line at 50 frames/s, class 0.5", columns, rows)


def _fleet(count: int, three_phase: bool) -> tuple[Line, Windows, Callable[[float], None]]:
    """Windows of `count` lines, and a function that gives them all a frame at a time."""
    random = np.random.default_rng(0)
    trial = make_trial(random, "constant", hours=0.01, noise=0)
    line, points = trial.design(), np.arange(4 * count).reshape(count, 4)
    wiring = LineChannels(points, points // 2 % count, np.full((count, 4), three_phase), np.ones(count))
    windows = Windows([line] * count, wiring, FrameLimits())
    clean = np.tile(trial.recording.phasors[0] / [line.nominal_volts, line.nominal_volts, 1, 1], (1, count))
    frames = [clean * (1 + 1e-3 * (random.standard_normal((1, 4 * count, 2)) @ [1, 1j])) for _ in range(7)]
    phasors, phases = frames[0].copy(), balanced(frames[0])
    hz, clock_s = np.full((1, count), 60.0), np.zeros((1, count))

    def feed(time_s: float) -> None:
        phasors[:] = frames[round(time_s * 60) % 7]
        windows.add(np.array([time_s]), phasors, phases, hz, clock_s, windows.next_part(_FRAME_S))

    return line, windows, feed


def frame_path() -> None:
    rows = []
    for count, three_phase in ((1000, False), (1000, True), (14_000, False)):
        line, windows, feed = _fleet(count, three_phase)
        for time_s in np.arange(0, 80, 0.125):  # fill the windows, so that closing a block also merges two
            feed(time_s)
        took_s = []
        for frame in range(600):
            start_s = time.perf_counter()
            feed(80 + frame * _FRAME_S)
            took_s.append(time.perf_counter() - start_s)
        mean_s, inquiry = float(np.mean(took_s[120:])), Inquiry(line, windows.copy(0, 90.0), 90.0)
        refit_s = median_s(lambda inquiry=inquiry: assess(inquiry), 0.2)  # type: ignore[misc]
        label = f"{count:,}" + ", three phases" * three_phase
        rows.append((label, duration(mean_s), f"{mean_s / _FRAME_S:.1%}", duration(refit_s)))
    print_table(
        "Lines on the frame path",
        ("Lines", "Mean per frame", "Of a 60 Hz period", "Refit of one, in the worker"),
        rows,
    )


def memory() -> None:
    tracemalloc.start()
    *_, feed = _fleet(1000, False)
    rows = []
    for step in range(48 * 360 + 1):
        feed(10.0 * step)
        if step in (360, 24 * 360, 48 * 360):
            rows.append((step // 360, f"{tracemalloc.get_traced_memory()[0] / 1e6:.2f} MB"))
    tracemalloc.stop()
    print_table("Memory of 1,000 lines, with their test frames", ("Hours run", "In use"), rows)


if __name__ == "__main__":
    one_recording()
    frame_path()
    memory()
