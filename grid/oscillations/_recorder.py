"""A sliding window of frequency, voltage and power at a bounded number of terminals.

A *terminal* is a voltage, with one of the currents that flow where it is measured, or with none. The last half
minute is kept at the full rate, and the whole window at about five samples a second.
"""

from typing import NamedTuple

import numpy as np

from phasord.grid._core.activity import displacements
from phasord.grid._core.learnt import Learnt
from phasord.grid._core.windows import Ring
from phasord.grid.oscillations._conditioning import longest_bridged_step, low_pass_taps, slowing_factor
from phasord.kernels._decimation import filter_symmetric
from phasord.kernels._events import track_activity
from phasord.kernels._jit import Bools, Complexes, Floats, Ints
from phasord.kernels._terminals import (
    ACTIVE_MW,
    DEVIATION_HZ,
    REACTIVE_MVAR,
    SIGNALS,
    VOLTS,
    measure_frequency,
    read_terminals,
    store_bridging,
)

_FAST_S = 30.0
_WATCHED_PER_SET = 1024
"""Of the terminals that are not recorded, so many are looked at in each set, in turn."""
_MEGAWATTS_PER_UNIT, _MEGAWATTS_PER_HERTZ = 2000.0, 1000.0
"""A swing of 0.5 % in voltage, or of 10 mHz, is as worth recording as one of 10 MW."""
_MOST_CAUGHT_UP = 4
"""The slow samples that are still worked out after a hole. A longer hole is a gap in any case."""
_SAME_SITE_WITHIN = 0.05
"""Once the count of terminals has changed by more than this share, the recorded ones are chosen afresh."""
_NEVER = -(2**40)


class Terminals(NamedTuple):
    """Parallel arrays."""

    parts: Ints
    """Terminal by (voltage, current) by 3: the set's phasors that make it up, and then -1."""
    weights: Complexes
    """What each of those is multiplied by, to give positive-sequence volts and amperes."""
    pmu: Ints
    is_at_plant: Bools

    @property
    def sites(self) -> Ints:
        """Equal for the terminals that share a voltage."""
        return np.where(self.parts[:, 0, 0] >= 0, self.parts[:, 0, 0], -1 - self.pmu)


class Recorded(NamedTuple):
    signals: Floats
    """Row by signal by terminal, to the latest row. The signals are those of `kernels/_terminals.py`."""
    rate_hz: float


class TerminalRecorder:
    """Records at most `capacity` terminals: at first those at plants, and an even spread of the others."""

    def __init__(self, terminals: Terminals, capacity: int, period_s: float, window_s: float) -> None:
        self.terminals, self.period_s = terminals, period_s
        self.held = _first_choice(terminals.is_at_plant, capacity)
        self._capacity, self._chosen_among = capacity, len(terminals.pmu)
        self._hold()
        count, rate_hz = len(self.held), 1 / period_s
        self._factor, self._longest_step = slowing_factor(rate_hz), longest_bridged_step(rate_hz)
        self._slow = Ring(round(window_s * rate_hz / self._factor), SIGNALS, count, dtype=np.float32)
        self._fast = self._slow
        if self._factor > 1:
            self._fast = Ring(round(_FAST_S * rate_hz), SIGNALS, count, dtype=np.float32)
        taps = low_pass_taps(self._factor)
        self._taps, self._reach = taps[len(taps) // 2 :], np.arange(1, len(taps) // 2 + 1)
        self._next_centre = 0
        self._time_ns: int | None = None
        self._signals, self._work = np.empty((SIGNALS, count)), np.empty((2, SIGNALS * count))
        self._voltages, self._earlier = np.zeros((2, count), np.complex128)
        self._earlier_rows, self._known_rows = np.full(count, _NEVER), np.full((SIGNALS, count), _NEVER)
        self._has_turned = np.zeros(count, np.bool_)
        self._activity = _no_activity(len(terminals.pmu), count)
        self._watched = np.full((SIGNALS, _WATCHED_PER_SET), np.nan)
        self._watched_voltages = np.empty(_WATCHED_PER_SET, np.complex128)

    def add(
        self, time_ns: int, phasors: Complexes, phasor_pmu: Ints, trusted: Bools, deviation_hz: Floats
    ) -> None:
        """`trusted` and the reported `deviation_hz` are per PMU."""
        steps = 1 if self._time_ns is None else round((time_ns - self._time_ns) / 1e9 / self.period_s)
        self._time_ns = time_ns
        self._fast.advance(steps if steps >= 0 else self._factor * len(self._slow.rows))
        row, signals = self._fast.count - 1, self._signals
        read_terminals(phasors, phasor_pmu, trusted, self._parts, self._weights, self._voltages, signals)
        measure_frequency(
            self._voltages,
            deviation_hz[self._pmus],
            row,
            self.period_s,
            self._longest_step,
            self._earlier,
            self._earlier_rows,
            self._has_turned,
            signals[DEVIATION_HZ],
        )
        store_bridging(signals, self._fast.rows, row, self._longest_step, self._known_rows)
        if self._factor > 1 and row >= self._next_centre + len(self._reach):
            self._slow_down(row)
        if len(self._activity):
            turn = row % len(self._activity)
            part = slice(turn * _WATCHED_PER_SET, (turn + 1) * _WATCHED_PER_SET)
            parts, weights = self.terminals.parts[part], self.terminals.weights[part]
            self._watched[:, len(parts) :] = np.nan
            self._watched[DEVIATION_HZ, : len(parts)] = deviation_hz[self.terminals.pmu[part]]
            read_terminals(
                phasors, phasor_pmu, trusted, parts, weights, self._watched_voltages, self._watched
            )
            track_activity(self._watched.ravel(), self.period_s * len(self._activity), self._activity[turn])

    def slow(self, duration_s: float) -> Recorded:
        rate_hz = 1 / (self.period_s * self._factor)
        return Recorded(self._slow.latest(min(round(duration_s * rate_hz), self._slow.count)), rate_hz)

    def fast(self) -> Recorded | None:
        """None if the slow samples are all there are."""
        return Recorded(self._fast.latest(self._fast.count), 1 / self.period_s) if self._factor > 1 else None

    def follow_activity(self) -> None:
        if not len(self._activity):
            return
        by_signal = self._activity.reshape(-1, 3, SIGNALS, _WATCHED_PER_SET)
        levels, power = by_signal[:, 1], by_signal[:, 2]
        in_voltage = power[:, VOLTS] * (_MEGAWATTS_PER_UNIT / np.maximum(levels[:, VOLTS], 1.0)) ** 2
        in_frequency = power[:, DEVIATION_HZ] * _MEGAWATTS_PER_HERTZ**2
        score = (
            power[:, ACTIVE_MW] + power[:, REACTIVE_MVAR] + np.nan_to_num(in_voltage) + in_frequency
        ).ravel()
        places, newcomers = displacements(self.held, score[: len(self.terminals.pmu)])
        self._fill(places, newcomers)

    def suits(self, terminals: Terminals) -> bool:
        """Whether it can `carry_on` with these, which keeps the window where it is."""
        count = len(terminals.pmu)
        is_near = abs(count - self._chosen_among) <= _SAME_SITE_WITHIN * self._chosen_among
        return is_near and min(count, self._capacity) == len(self.held)

    def carry_on(self, terminals: Terminals, held: Ints) -> None:
        """`held` says where among `terminals` each recorded one now stands, with -1 for one that has gone."""
        self.terminals, self.held, places = terminals, held, np.flatnonzero(held < 0)
        self._activity = _no_activity(len(terminals.pmu), len(held))
        self._fill(places, _spread(_others(len(terminals.pmu), held), len(places)))

    def hand_over(self, keys: Ints) -> Learnt:
        """`keys` has one for each held terminal."""
        return {
            **self._slow.hand_over(keys),
            "fast_rows": self._fast.latest(None if self._factor > 1 else 0),
            "period_s": np.array(self.period_s),
            "time_ns": np.array(self._time_ns or 0),
            "rows_to_centre": np.array(self._fast.count - self._next_centre),
        }

    def take_back(self, keys: Ints, learnt: Learnt) -> None:
        """Rows of another rate are of no use."""
        if learnt["period_s"] != self.period_s or not learnt["time_ns"]:
            return
        self._slow.take_back(keys, learnt)
        if self._factor > 1:
            self._fast.take_back(keys, {"keys": learnt["keys"], "rows": learnt["fast_rows"]})
        self._time_ns = int(learnt["time_ns"])
        self._next_centre = self._fast.count - int(learnt["rows_to_centre"])

    def _fill(self, places: Ints, newcomers: Ints) -> None:
        self.held = self.held.copy()
        self.held[places] = newcomers
        self._hold()
        self._fast.rows[:, :, places] = self._slow.rows[:, :, places] = np.nan
        self._earlier_rows[places] = self._known_rows[:, places] = _NEVER
        self._has_turned[places] = False

    def _hold(self) -> None:
        terminals, held = self.terminals, self.held
        self._parts, self._weights, self._pmus = (
            terminals.parts[held],
            terminals.weights[held],
            terminals.pmu[held],
        )

    def _slow_down(self, row: int) -> None:
        due = (row - len(self._reach) - self._next_centre) // self._factor + 1
        if (skipped := due - _MOST_CAUGHT_UP) > 0:
            self._slow.advance(skipped)
        length = len(self._fast.rows)
        history = self._fast.rows.reshape(length, -1)
        for index in range(max(skipped, 0), due):
            centre = self._next_centre + index * self._factor
            before, after = (centre - self._reach) % length, (centre + self._reach) % length
            filter_symmetric(
                history, centre % length, before, after, self._taps[1:], self._taps[0], self._work
            )
            self._slow.advance()[:] = self._work[0].reshape(SIGNALS, -1)
        self._next_centre += due * self._factor


def _first_choice(is_at_plant: Bools, capacity: int) -> Ints:
    """The even places, which stay, go to the plants first."""
    if len(is_at_plant) <= capacity:
        return np.arange(len(is_at_plant))
    staying = (capacity + 1) // 2
    plants = _spread(np.flatnonzero(is_at_plant), staying)
    others = _spread(_others(len(is_at_plant), plants), capacity - len(plants))
    also_staying = _spread(others, staying - len(plants))
    held = np.empty(capacity, np.int64)
    held[::2], held[1::2] = np.concatenate([plants, also_staying]), np.setdiff1d(others, also_staying)
    return held


def _spread(terminals: Ints, count: int) -> Ints:
    return terminals[np.linspace(0, len(terminals) - 1, min(count, len(terminals))).round().astype(np.int64)]


def _others(count: int, taken: Ints) -> Ints:
    return np.flatnonzero(~np.isin(np.arange(count), taken))


def _no_activity(count: int, held_count: int) -> Floats:
    turns = -(-count // _WATCHED_PER_SET) if count > held_count else 0
    activity = np.full((turns, 3, SIGNALS * _WATCHED_PER_SET), np.nan)
    activity[:, 2] = 0
    return activity


def warm_up_recorder() -> None:
    """With more terminals than places, and for long enough to reach every kernel."""
    count = 3
    parts, weights = np.zeros((count, 2, 3), np.int64), np.zeros((count, 2, 3), np.complex128)
    pmus, is_true = np.zeros(count, np.int64), np.ones(count, np.bool_)
    recorder = TerminalRecorder(Terminals(parts, weights, pmus, is_true), count - 1, 0.1, 1.0)
    for time_ns in (0, 10**10):
        recorder.add(time_ns, np.zeros(1, np.complex128), pmus, is_true, np.zeros(1))
