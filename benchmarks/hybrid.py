"""The hybrid estimate with PMUs at a fifth of the buses and SCADA at all: a frame, and the slow fit.

A frame is the estimate from the PMUs, the fill of the other buses, and the bookkeeping between scans. The
slow fit is also timed on its way to the worker and back, which the frame path pays for.
"""

import logging
import pickle
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from itertools import count, cycle

import numpy as np

from benchmarks._harness import case, duration, median_s, print_table
from phasord.grid import Measurements
from phasord.grid._hybrid.scan import ScadaReadings, Scan
from phasord.grid._hybrid.slow_fit import fit_anchor
from phasord.grid.security._live import Request, run_study
from phasord.grid.security._sweep import SweepRules
from phasord.simulator._scada import ScadaConditions
from tests.support.hybrid import WRONG_FILE, HybridRun, Step, load_step, rms_and_cover

CASES = ("case1354pegase", "case9241pegase")
_PERIOD_NS = 16_666_667
_RATE, _WARM_S = 2, 14.0
_FRAMES = 120


def _processor_s(work: Callable[[], object]) -> float:
    start_s = time.process_time()
    work()
    return time.process_time() - start_s


def _in_step(frames: list[Measurements]) -> list[Measurements]:
    """They were simulated half a second apart. Turn them to differ in angle as successive frames at 60 Hz would."""
    first_pu = np.nan_to_num(frames[0].phasor_pu)
    for frame in frames[1:]:
        turn = np.exp(1j * np.angle(np.vdot(np.nan_to_num(frame.phasor_pu), first_pu)) * (1 - _RATE / 60))
        frame.phasor_pu[:] *= turn
        frame.phases_pu[:] *= turn
    return frames


def _frames_s(run: HybridRun, start_ns: int) -> tuple[float, float]:
    """The median times of the estimate from the PMUs alone, and of the whole frame, on the next few frames' data."""
    frames, times_ns = (
        cycle(_in_step([run.field.frame().measurements for _ in range(4)])),
        count(start_ns, _PERIOD_NS),
    )
    alone_s, whole_s = [], []
    for _ in range(_FRAMES):
        measurements, time_ns, start_s = next(frames), next(times_ns), time.thread_time()
        run.live.follow(time_ns, measurements)
        measured = run.estimator.estimate(time_ns, measurements)
        alone_s.append(time.thread_time() - start_s)
        run.tracker.fill(time_ns, measurements, measured)
        run.tracker.next_scan(time_ns, run.points, may_start=False)
        whole_s.append(time.thread_time() - start_s)
    return statistics.median(alone_s), statistics.median(whole_s)


def _study(run: HybridRun, last: Step, scan: Scan) -> None:
    """The load margin and its interval, as the daemon finds them where there is no SCADA."""
    unread = replace(scan, scada=ScadaReadings.none(), carried=None)
    rules = SweepRules((), None, 1, True, None)
    found = run_study(Request(run.file, last.measured.voltage_pu, rules, None, None, False, scan=unread))
    assert found.margin_percent


def _row(name: str) -> list[object]:
    network = case(name)
    step = load_step(_WARM_S + 2, int(np.argmax(network.buses.load_pu.real)))
    conditions, scada = WRONG_FILE.with_file_errors(0.5), ScadaConditions(has_breakers=False)
    run = HybridRun(
        network, conditions=conditions, scada=scada, rate=_RATE, changes=[step], solve_every_s=60.0
    )
    last = run.steps(_WARM_S)[-1]
    error, _ = rms_and_cover([last], run.unseen)
    scan = replace(run.scans[-1], scada=run.points.readings(last.time_ns), carried=run.tracker.carried)
    alone_s, quiet_s = _frames_s(run, last.time_ns + _PERIOD_NS)
    _, event_s = _frames_s(run, last.time_ns + (_FRAMES + 1) * _PERIOD_NS)
    return [
        f"{len(network.buses):,}",
        f"{run.unseen.sum():,}",
        f"{len(run.points):,}",
        f"{error:.2f}",
        duration(alone_s),
        f"{duration(quiet_s)} ({quiet_s * 60:.0%})",
        f"{duration(event_s)} ({event_s * 60:.0%})",
        duration(_processor_s(lambda: fit_anchor(scan))),
        duration(median_s(lambda: (pickle.dumps(scan), pickle.loads(pickle.dumps(run.tracker.anchor))), 0.2)),
        duration(_processor_s(lambda: _study(run, last, scan))),
    ]


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print_table(
        "Every bus on every frame. The error is the RMS at the unseen buses, and a share is of a 60 Hz period",
        [
            "Buses",
            "Unseen",
            "SCADA points",
            "Error, 0.001 pu",
            "PMUs alone",
            "Whole frame",
            "After a load step",
            "Warm slow fit",
            "To and from the worker",
            "Margin on assumed loads",
        ],
        map(_row, sys.argv[1:] or CASES),
    )
