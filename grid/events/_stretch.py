"""The latest stretch of some signals that one linear system could have made: no gap and no switching."""

from typing import NamedTuple

import numpy as np

from phasord.grid._arithmetic import known_median
from phasord.kernels._jit import Bools, Floats, Ints

_BRIDGED_S = 0.25
_SETTLING_S = 0.5
_LONGEST_DISTURBANCE_S = 0.7
_JUMP_RATIO = 10.0
_LEAST_RATE_HZ = 8.0


class Stretch(NamedTuple):
    values: Floats
    """To the last row, with short holes bridged."""
    signals: Ints
    """The columns that are whole over it."""
    before: Floats | None = None
    """If it follows a jump: those columns before that, with NaN for what is missing."""


def latest_stretch(signals: Floats, rate_hz: float, least_jump: Floats) -> Stretch:
    """It starts after the last gap in half of the signals, and the last jump in a quarter of them.

    A signal with a later gap or jump of its own is left out, so one PMU's trouble costs only that PMU.
    """
    count = len(signals)
    is_known = np.isfinite(signals)
    whole_from = _after_last(_in_gap(is_known, max(round(_BRIDGED_S * rate_hz), 2)))
    # Bridging the reports of a slow source would make images of its modes at higher frequencies.
    least_share = min(_LEAST_RATE_HZ / rate_hz, 0.5)
    reports = (is_known & (np.arange(count)[:, None] >= whole_from)).sum(axis=0)
    present = np.flatnonzero(reports > np.maximum(least_share * (count - whole_from), 2))
    if not len(present):
        return Stretch(np.zeros((0, 0)), present)
    whole_from = whole_from[present]
    values = np.column_stack([_bridged(signals[:, column], is_known[:, column]) for column in present])
    bends = np.where(is_known[1:-1, present], np.abs(np.diff(values, 2, axis=0)), np.nan)
    calm_from = _after_last(_is_jump(bends, rate_hz, least_jump[present]))
    jump = int(np.quantile(calm_from, 0.75, method="higher"))
    settled = jump + 2 + round(_SETTLING_S * rate_hz) if jump else 0
    start = max(int(np.quantile(whole_from, 0.5, method="lower")), settled)
    kept = (whole_from <= start) & (calm_from <= start)
    end = count - int(np.argmax(is_known[::-1, present[kept]].any(axis=1)))
    before = signals[: max(jump - round(_LONGEST_DISTURBANCE_S * rate_hz), 0), present[kept]]
    return Stretch(values[start:end, kept], present[kept], before if jump else None)


def _after_last(flags: Bools) -> Ints:
    return np.where(flags.any(axis=0), len(flags) - flags[::-1].argmax(axis=0), 0)


def _in_gap(is_known: Bools, longest: int) -> Bools:
    rows = np.arange(len(is_known))[:, None]
    last_known = np.maximum.accumulate(np.where(is_known, rows, -1 - longest), axis=0)
    return np.asarray(rows - last_known > longest)


def _bridged(signal: Floats, is_known: Bools) -> Floats:
    rows = np.arange(len(signal))
    return signal if is_known.all() else np.interp(rows, rows[is_known], signal[is_known])


def _is_jump(bends: Floats, rate_hz: float, least_jump: Floats) -> Bools:
    """A second difference far above the usual ones, both of the whole window and of the seconds around."""
    size = max(round(rate_hz), 8)
    padded = np.pad(bends, ((0, -len(bends) % size), (0, 0)), constant_values=np.nan)
    local = known_median(padded.reshape(-1, size, bends.shape[1]).swapaxes(0, 1))
    local[-1] = known_median(bends[-size:])
    local[:-1] = np.fmax(local[:-1], local[1:])
    usual = np.repeat(np.fmax(local, known_median(bends)), size, axis=0)[: len(bends)]
    return np.asarray(bends > _JUMP_RATIO * usual + least_jump)
