"""What the two detectors that work on raw frames have in common."""

import numpy as np

from phasord.daemon._concentrator.layout import FrameSet, Layout
from phasord.grid.events._screen import Screen


def make_screen(layout: Layout) -> Screen:
    return Screen(layout.voltages, layout.phasor_pmu, layout.nominal_hz)


def read_frames(screen: Screen, frames: FrameSet) -> None:
    screen.read(frames.phasors, frames.nominal_volts, frames.trusted, frames.frequency_hz)


def warm_up_screen() -> None:
    numbers, indices = np.zeros(0), np.zeros(0, np.int64)
    Screen(indices, indices, numbers).read(np.zeros(0, complex), numbers, np.zeros(0, np.bool_), numbers)
