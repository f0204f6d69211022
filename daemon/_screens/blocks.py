"""Leaving out the PMU blocks that are idle or frozen, though their STAT says that they are good.

A block is *idle* if its phasors are all zero and it has no frequency: a concentrator's filler for a PMU
that it has not got. A dead bus whose PMU still reports a frequency is a measurement.

A block is *frozen* if it repeats its phasors and its frequency exactly, as a concentrator does that holds
the last value of a lost PMU. But honest blocks repeat too: 16-bit numbers on a quiet grid, and noiseless
simulations. So a repeat counts only if one of these shows that the values should have changed:

1. The block was noisy, well above its rounding. After n changes in a row, a repeat has a chance of about
   1 / (n + 2), so one to three repeats are enough.
2. It was turning, and the frequency that it reports says that it still should be.
3. Other PMUs are noisy, so the data are real. Then floats never repeat for long, and 16-bit phasors must
   turn when those PMUs are off nominal. This finds a block that was frozen before the daemon started.

The first block that differs ends it.
"""

import math
from collections.abc import Iterable

import numpy as np

from phasord.daemon._alarms.engine import AlarmEngine, Finding
from phasord.daemon._alarms.rules import AlarmKind
from phasord.daemon._concentrator.layout import FrameSet, Layout
from phasord.daemon._metrics import Labels, Metric, Series
from phasord.kernels._jit import Floats, Ints
from phasord.kernels._screens import BLOCK, FROZEN, IDLE, screen_blocks
from phasord.protocol import Format

FROZEN_DATA = AlarmKind(
    "frozen_data",
    "A PMU repeats the same values under a good STAT, and is left out of every analytic. The subject is "
    "`pmu:7`, and `value` is for how many seconds",
    hold_off_s=2.0,
)
LEFT_OUT = Metric(
    "phasord_pmus_left_out", "gauge", "PMUs with a good STAT that are frozen or idle.", ("cause",)
)
BLOCKS = Metric("phasord_blocks_left_out_total", "counter", "The blocks that those PMUs sent.", ("cause",))
_CAUSES = Labels(cause=("frozen", "idle"))


class BlockScreen:
    def __init__(self) -> None:
        self._layout = Layout([])
        self._blocks = np.zeros(0, BLOCK)
        self._integer_steps = np.zeros(0)
        self._others_hz = math.nan
        self._left_out = np.zeros(3, np.int64)

    @property
    def verdicts(self) -> Ints:
        """Per PMU of the latest set: `SOUND`, `FROZEN` or `IDLE`, as of the last block with a good STAT."""
        return np.asarray(self._blocks["verdict"])

    def configure(self, alarms: AlarmEngine, owner: str, finds_frozen: bool) -> None:
        self._watch, self._finds_frozen = alarms.watch(FROZEN_DATA, owner), finds_frozen

    def warm_up(self) -> None:
        numbers, indices, flags = np.zeros(0), np.zeros(3, np.int64), np.zeros(0, np.bool_)
        blocks, phasors = self._blocks[:0], np.zeros(0, np.complex128)
        screen_blocks(
            0, phasors, indices, numbers, numbers, numbers, 0.0, True, blocks, flags, flags, indices
        )

    def screen(self, time_ns: int, frames: FrameSet) -> None:
        """Clears `trusted` and `synchronised` for the blocks that are left out."""
        if (layout := frames.layout) is not self._layout:
            self._adopt(layout)
        others_hz = screen_blocks(
            time_ns,
            frames.phasors,
            layout.phasor_starts,
            self._integer_steps,
            frames.frequency_hz,
            layout.nominal_hz,
            self._others_hz,
            self._finds_frozen,
            self._blocks,
            frames.trusted,
            frames.synchronised,
            self._left_out,
        )
        if frames.due.all() or not math.isnan(others_hz):
            self._others_hz = others_hz

    def check(self, time_ns: int, since_ns: int) -> None:
        """A PMU that has sent nothing since `since_ns` stays as it is."""
        blocks, subjects = self._blocks, self._layout.pmu_subjects
        findings = {
            subjects[pmu]: self._finding(pmu, time_ns)
            for pmu in np.flatnonzero((blocks["verdict"] == FROZEN) & (blocks["seen_ns"] > since_ns)).tolist()
        }
        # A block that was frozen in an earlier run takes a moment to show it again.
        is_unknown = (blocks["seen_ns"] <= since_ns) | (blocks["repeats"] > 0)
        unknown = {subjects[pmu] for pmu in np.flatnonzero(is_unknown)} if self._watch.subjects() else set()
        self._watch.report(time_ns, findings, unknown - findings.keys())

    def collect(self) -> Iterable[Series]:
        yield LEFT_OUT.many(_CAUSES, np.bincount(self.verdicts, minlength=3)[[FROZEN, IDLE]])
        yield BLOCKS.many(_CAUSES, self._left_out[[FROZEN, IDLE]])

    def _adopt(self, layout: Layout) -> None:
        blocks = np.zeros(len(layout.pmus), BLOCK)
        layout.carry_over(self._layout, (blocks, self._blocks))
        self._layout, self._blocks, self._integer_steps = layout, blocks, _integer_steps(layout)

    def _finding(self, pmu: int, time_ns: int) -> Finding:
        source, configuration = self._layout.pmus[pmu]
        changed_ns = int(self._blocks["changed_ns"][pmu])
        return Finding(
            f"PMU {configuration.idcode} repeats the same values under a good STAT, and is left out. "
            f"Check the device, and whether source {source} holds the last value of a PMU that it has lost",
            (time_ns - changed_ns) / 1e9,
            since_ns=changed_ns,
            details={"source": source, "pmu": configuration.idcode, "station": configuration.station},
            explains=[("bad_data", f"channel:{configuration.idcode}/*")],
        )


def _integer_steps(layout: Layout) -> Floats:
    """Per PMU: the coarsest count of its 16-bit phasors, in volts or amperes; 0 for floats."""
    steps = np.zeros(len(layout.formats))
    np.fmax.at(steps, layout.phasor_pmu, np.abs(layout.phasor_factors))
    return np.where(layout.formats & Format.FLOAT_PHASORS, 0.0, steps)
