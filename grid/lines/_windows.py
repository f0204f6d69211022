"""The sliding windows of many lines, fed a frame at a time."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import NamedTuple

import numpy as np

from phasord.grid._core.learnt import Learnt, matching
from phasord.grid.lines._line import Blocks, Line
from phasord.kernels import _line_windows as kernels
from phasord.kernels._jit import Bools, Bytes, Complexes, Floats, Ints

CAUSES = ("incomplete", "clock", "open", "voltage", "idle", "jump", "unbalance")
"""Why a frame is refused, in the order of the kernel's verdicts."""
EVERY_LINE = slice(None)
_FILLING = ("sums", "frequency", "unbalance", "frames", "blocks", "start_s", "end_s", "close_at_s")
"""The fields of a line's record that describe its window."""
_JUMP_SCREEN = (
    "series_level",
    "shunt_level",
    "series_scatter",
    "shunt_scatter",
    "frames_learned",
    "jumps",
    "steady_at_s",
)
_DESIGN = ["half_impedance", "half_admittance"]
_LEAST_CURRENT_A = 1.0
_LONGEST_RECLOSE_S = 3600.0
_LINES_PER_SET, _LEAST_RATE = 2000, 8.0


@dataclass(frozen=True)
class FrameLimits:
    """Which frames are used, and for how long."""

    voltage_band: float = 0.2
    unbalance: float = 0.1
    time_error_s: float = 1e-5
    window_s: float = 86_400.0


class LineChannels(NamedTuple):
    """Where each line's four channels lie in the arrays of a frame. The first axis is the line."""

    points: Ints
    pmus: Ints
    has_phases: Bools
    base_amperes: Floats


class PhaseProducts(NamedTuple):
    """The sum of v v^H over `count` samples v of the twelve phasors, in volts and amperes."""

    products: Complexes
    samples: int


class LineWindow(NamedTuple):
    """A copy of what one line's window holds, in volts and amperes."""

    blocks: Blocks
    refusal: str | None
    """If no frame has been used lately, which of the `CAUSES` is to blame."""
    refused_phasors: Complexes
    refused_phases: Complexes
    phase_products: PhaseProducts | None


class Windows:
    def __init__(self, lines: Sequence[Line], wiring: LineChannels, screen: FrameLimits) -> None:
        count = len(lines)
        volts, amperes = np.array([line.nominal_volts for line in lines]), wiring.base_amperes
        self._bases = np.stack([volts, volts, amperes, amperes], axis=1)
        self._limits = np.array([astuple(screen)], kernels.LIMITS)
        self._lines = np.zeros(count, kernels.LINE)
        self._lines["points"], self._lines["pmus"] = wiring.points, wiring.pmus
        self._lines["half_impedance"] = np.array([line.impedance_ohm for line in lines]) * amperes / volts / 2
        shunts_us = np.array([1j * line.b_us + sum(line.end_shunts_us) for line in lines])
        self._lines["half_admittance"] = shunts_us * 1e-6 * volts / amperes / 2
        self._lines["least_current"] = _LEAST_CURRENT_A / amperes
        self._lines["has_phases"] = wiring.has_phases.any(axis=1)
        three_phase = wiring.has_phases.all(axis=1)
        self._lines["phase_slot"] = np.where(three_phase, np.cumsum(three_phase) - 1, -1)
        self._blocks = np.empty((count, kernels.BLOCKS), kernels.BLOCK)
        self._blocks.view(np.uint8).fill(
            0
        )  # or the pages of all lines would first be written in the same few sets
        self._refused = np.zeros(count, kernels.REFUSED)
        self._refused["phases"], self._refused["at_s"] = np.nan, -np.inf
        self._phase_sums = np.zeros(three_phase.sum(), kernels.PHASE_SUMS)
        self._sets = 0

    def add(
        self,
        times_s: Floats,
        phasors_pu: Complexes,
        phases_pu: Complexes,
        hz: Floats,
        time_error_s: Floats,
        part: slice = EVERY_LINE,
    ) -> Bytes:
        """Give frames, which are the first axis, to some of the lines. Returns 0 for each one used."""
        state = self._lines[part], self._blocks[part], self._refused[part], self._phase_sums
        verdicts = np.empty((len(times_s), len(state[0])), np.uint8)
        kernels.add_frames(times_s, phasors_pu, phases_pu, hz, time_error_s, self._limits, *state, verdicts)
        return verdicts

    def next_part(self, period_s: float) -> slice:
        """Whose turn it is. Among thousands of lines each takes only some of the sets: its errors come
        from its instruments, not from noise."""
        count = len(self._lines)
        parts = min(math.ceil(count / _LINES_PER_SET), int(1 / (period_s * _LEAST_RATE)))
        if parts <= 1:
            return EVERY_LINE
        self._sets += 1
        # Each round starts elsewhere, or a part might always fall between the frames of a slow source.
        round_, turn = divmod(self._sets, parts)
        part = (turn + zlib.crc32(round_.to_bytes(8))) % parts
        return slice(part * count // parts, (part + 1) * count // parts)

    def set_open(self, is_open: Bools) -> None:
        self._lines["is_open"] = is_open

    def forget_if_long_out(self, index: int, time_s: float) -> None:
        """A line keeps its window unless it has been out for long enough to have been worked on."""
        if time_s - self._lines["end_s"][index] > _LONGEST_RECLOSE_S:
            self.forget(index)

    def forget(self, index: int, before_s: float = np.inf) -> None:
        """Drop what a line's window holds from before a time."""
        line, blocks = self._lines[index], self._blocks[index]
        held = blocks[: line["blocks"]]
        kept = held[held["start_s"] >= before_s]
        blocks[: len(kept)], line["blocks"] = kept, len(kept)
        if line["start_s"] < before_s:
            line["sums"] = line["frequency"] = line["unbalance"] = line["frames"] = 0
        if line["phase_slot"] >= 0:
            self._phase_sums[line["phase_slot"]] = np.zeros((), kernels.PHASE_SUMS)

    def hand_over(self, keys: Ints) -> Learnt:
        """`keys` has one for each line."""
        return {
            "keys": keys,
            "lines": self._lines,
            "blocks": self._blocks,
            "refused": self._refused,
            "phase_sums": self._phase_sums,
        }

    def take_back(self, keys: Ints, learnt: Learnt) -> None:
        """The blocks hold readings alone, so they outlive a change of design values. The jump screen does not."""
        now, earlier = matching(keys, learnt["keys"])
        lines = learnt["lines"][earlier]
        for name in _FILLING:
            self._lines[name][now] = lines[name]
        is_alike = self._lines[_DESIGN][now] == lines[_DESIGN]
        for name in _JUMP_SCREEN:
            self._lines[name][now[is_alike]] = lines[name][is_alike]
        self._blocks[now], self._refused[now] = learnt["blocks"][earlier], learnt["refused"][earlier]
        slots, has_slot = self._lines["phase_slot"][now], lines["phase_slot"] >= 0
        self._phase_sums[slots[has_slot]] = learnt["phase_sums"][lines["phase_slot"][has_slot]]

    def refused_frames(self) -> Ints:
        """Over all lines, for each of the `CAUSES`."""
        return np.asarray(self._refused["frames"][:, 1:].sum(axis=0))

    def copy(self, index: int, time_s: float, patience_s: float = np.inf) -> LineWindow:
        """A window that has had no frame for `patience_s` is marked as refused."""
        line, refused, bases = self._lines[index], self._refused[index], self._bases[index]
        is_fed = (line["frames"] or line["blocks"]) and line["end_s"] > time_s - patience_s
        cause = CAUSES[refused["cause"] - 1 if refused["at_s"] > time_s - patience_s else 0]
        refusal = "open" if line["is_open"] else None if is_fed else cause
        return LineWindow(
            self._copy_blocks(index, time_s - self._limits[0]["window_s"]),
            refusal,
            refused["phasors"] * bases,
            refused["phases"] * bases[:, None],
            self._copy_products(line["phase_slot"], np.repeat(bases, 3)),
        )

    def _copy_blocks(self, index: int, oldest_s: float) -> Blocks:
        line = self._lines[index]
        count, frames = int(line["blocks"]), int(line["frames"])
        held = np.empty(count + bool(frames), kernels.BLOCK)
        held[:count] = self._blocks[index, :count]
        if frames:
            means = (line[name] / frames for name in ("sums", "frequency", "unbalance"))
            held[count] = (line["start_s"], line["end_s"], *means, frames)
        held = held[np.searchsorted(held["end_s"], oldest_s) :]
        start_s, end_s, counts, deviation, unbalance = (
            held[name].astype(np.float64) for name in ("start_s", "end_s", "frames", "frequency", "unbalance")
        )
        return Blocks(start_s, end_s, held["means"] * self._bases[index], counts, 1 + deviation, unbalance)

    def _copy_products(self, slot: int, bases: Floats) -> PhaseProducts | None:
        if slot < 0:
            return None
        sums = self._phase_sums[slot]
        packed = sums["products"][sums["means"] > 0].sum(axis=0)
        below = np.triu(packed, 1).T + 1j * np.tril(packed, -1)
        products = below + below.conj().T + np.diag(packed.diagonal())
        return PhaseProducts(products * np.outer(bases, bases), int(sums["means"].sum()))
