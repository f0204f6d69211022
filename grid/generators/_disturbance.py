"""A recorded disturbance at one machine's terminals, and which of its frames can be trusted for a playback."""

from typing import NamedTuple

import numpy as np

from phasord.grid._arithmetic import running_median
from phasord.kernels._jit import Bools, Complexes, Floats

BEFORE_S, AFTER_S = 5.0, 30.0
"""Of a longer record, so much is used around the largest change of power."""
_CUT_BEFORE_S, _CUT_AFTER_S = 0.15, 0.2
"""Around a switching, the product of two filtered phasors is not the filtered power."""
_LEAST_JUMP_PU = 0.01
_JUMP_OVER_USUAL = 10.0
_LONGEST_BRIDGED_FRAMES = 2.5
_LONGEST_GAP_S = 2.0
_SWING_S = 4.0


class TerminalRecord(NamedTuple):
    """Per unit on the network's base, with the current leaving the machine. What is absent is NaN."""

    time_s: Floats
    voltage_pu: Complexes
    current_pu: Complexes
    field_voltage_pu: Floats
    mechanical_power_pu: Floats

    @property
    def power_pu(self) -> Complexes:
        return np.asarray(self.voltage_pu * self.current_pu.conj())

    @property
    def period_s(self) -> float:
        return float(np.median(np.diff(self.time_s)))

    def select(self, which: Bools) -> "TerminalRecord":
        return TerminalRecord._make(column[which] for column in self)


def busiest_stretch(record: TerminalRecord) -> TerminalRecord:
    """The whole frames around the largest change of power, with no long gap. An input that is mostly absent
    is made wholly so."""
    is_whole = np.isfinite(record.power_pu) & (record.voltage_pu != 0)
    inputs = {}
    for name in ("field_voltage_pu", "mechanical_power_pu"):
        is_present = np.isfinite(getattr(record, name))
        if 2 * (is_present & is_whole).sum() > is_whole.sum():
            is_whole &= is_present
        else:
            inputs[name] = np.full(len(is_whole), np.nan)
    record = record._replace(**inputs).select(is_whole)
    if len(record.time_s) < 2:
        return record
    stretch = np.append(0, np.cumsum(np.diff(record.time_s) > _LONGEST_GAP_S))
    power_pu = running_median(record.power_pu.real, 2)  # a lone bad frame is no disturbance
    largest = int(np.argmax(np.abs(np.diff(power_pu)) * (np.diff(stretch) == 0)))
    since_s = record.time_s - record.time_s[largest]
    is_near = (since_s >= -BEFORE_S) & (since_s <= AFTER_S) | (np.ptp(since_s) <= BEFORE_S + AFTER_S)
    return record.select(is_near & (stretch == stretch[largest]))


def frame_noise(values: Floats | Complexes) -> float:
    """The sigma of either part, from third differences, which a swing hardly enters."""
    differences = np.diff(values, 3)
    return float(np.median(np.abs(differences.view(np.float64))) / 0.6745 / np.sqrt(20))


def usable_frames(record: TerminalRecord, rating_pu: float) -> Bools:
    """All but those around a switching, a bad frame or a gap."""
    time_s, period_s = record.time_s, record.period_s
    is_jump = np.diff(time_s, prepend=time_s[0]) > _LONGEST_BRIDGED_FRAMES * period_s
    for signal in (record.power_pu / rating_pu, np.abs(record.voltage_pu)):
        # Against a straight line through its neighbours, which holds also where a frame is missing.
        share = (time_s[1:-1] - time_s[:-2]) / (time_s[2:] - time_s[:-2])
        bends = np.pad(2 * (signal[1:-1] - (1 - share) * signal[:-2] - share * signal[2:]), 1, "edge")
        roughness = np.abs(np.diff(bends, prepend=bends[0]))
        usual = running_median(roughness, round(1 / period_s))
        is_jump |= roughness > np.maximum(_LEAST_JUMP_PU, _JUMP_OVER_USUAL * usual)
    jumps_s = time_s[is_jump]
    nearby = np.searchsorted(jumps_s, [time_s - _CUT_AFTER_S, time_s + _CUT_BEFORE_S])
    return np.asarray(nearby[0] == nearby[1])


def swing_pu(record: TerminalRecord, is_usable: Bools) -> float:
    """The RMS of the power about its mean, over the busiest four seconds between switchings."""
    piece, length = np.cumsum(~is_usable), round(_SWING_S / record.period_s)
    swings = [0.0]
    for label in np.unique(piece[is_usable]).tolist():
        power_pu = record.power_pu.real[is_usable & (piece == label)]
        if len(power_pu) >= length:
            swings.append(np.lib.stride_tricks.sliding_window_view(power_pu, length).std(axis=1).max())
    return float(max(swings))
