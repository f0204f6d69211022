"""Finding the instants at which the phasors stepped, and by how much, as if the PMUs had no filters.

Machines move smoothly; only a change in the network makes a phasor jump. A PMU's filter is linear, so each
channel is a smooth curve, here a cubic spline, plus the filter's response to a step and to a ramp at each
such instant. The instants are common to all channels, and the filter to those of one PMU. Given both, the
rest is linear least squares.

1. Each PMU's steady turning is taken out, and put back at the end.
2. On the channels that moved most, the instant or pair that explains most is added, and moved with its
   neighbours to their best places, each PMU taking the filter that suits it. This repeats while it pays.
3. All channels are fitted. A step that stands out of no channel's residuals is dropped, which is how a
   violent swing is told from a switching.

A step is known only in a channel that has readings close to it on both sides, so a gap is never a step.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline
from scipy.ndimage import maximum_filter1d

from phasord.grid._incidents._excerpt import Excerpt
from phasord.grid._incidents._filters import USUAL_FILTERS, Response, responses
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

_KNOTS_APART_S = 0.3
_MOST_STEPS, _MOST_LEADING, _MOST_LEADING_OF_A_PMU = 8, 24, 3
_LEAST_APART_S = 0.025
"""No breaker clears a fault in less than a cycle and a half."""
_INSTANTS_PER_FRAME = 12
_LEAST_GAIN, _LEAST_GAIN_SHARE = 40.0, 0.08
"""Of a new step: in units of the noise's variance beyond what noise gives, and of what is still unexplained."""
_PULSES_S, _PULSE_HANDICAP = (0.035, 0.06, 0.085, 0.12), 2.0
"""A pair of steps must explain so many times as much as a single one."""
_UNUSUAL_FILTER = 1.25
_FILTER_ERROR = 0.02
"""Of a step: how well one of our filters matches a device's own."""
_MOST_SIGMAS_OF_A_CHANNEL = 100.0
_LEAST_SCORE = 6.0
_OPPOSED, _SLIGHT = 0.5, 0.3
"""The two edges of a brief fault are opposed, by this cosine at least, and neither is slight beside the other."""
_NEAR_S = 0.2
_LEAST_NOISE = 1e-4
_STEP_RIDGE, _RAMP_RIDGE = 1e-3, 0.02
"""They settle what the readings leave open, as in a fault of one frame, in favour of no slope."""


class Step(NamedTuple):
    """Arrays are per channel: the probes, and then each three-phase voltage's zero and negative sequence."""

    time_s: float
    before: Complexes
    after: Complexes
    sigma: Floats
    """Of the difference."""
    midway: Complexes
    """Half way to the next step, turned back by what the grid's frequency has turned it since this one."""


@dataclass
class _Group:
    """The channels that have readings at the same times."""

    rows: Ints
    channels: Ints
    filters: tuple[Response, ...]
    period_s: float


def find_steps(excerpt: Excerpt) -> list[Step]:
    times_s = excerpt.times_s
    if times_s[-1] < 2 * _KNOTS_APART_S * excerpt.pace:
        return []
    fit = _Fit(excerpt)
    instants = fit.search()
    while instants:
        steps = fit.steps(instants)
        scores = [np.nanmax(np.append(np.abs(x.after - x.before) / x.sigma, 0)) for x in steps]
        halves = [k for k, pair in enumerate(pairwise(steps)) if _are_halves(*pair, excerpt.pace)]
        if not halves and min(scores) >= _LEAST_SCORE:
            return steps
        dropped = min(halves[0], halves[0] + 1, key=scores.__getitem__) if halves else int(np.argmin(scores))
        dropped_s = instants.pop(dropped)
        instants = fit.refined(instants, np.array([dropped_s]))[0]
    return []


def _are_halves(first: Step, second: Step, pace: float) -> bool:
    """They come so close together, and go so much the same way, that they are one step through an unknown filter."""
    with np.errstate(invalid="ignore"):  # absent channels are NaN
        one, other = (np.nan_to_num((step.after - step.before) / first.sigma) for step in (first, second))
    is_alike = np.vdot(one, other).real > -_OPPOSED * np.linalg.norm(one) * np.linalg.norm(other)
    is_slight = min(np.linalg.norm(one), np.linalg.norm(other)) < _SLIGHT * max(
        np.linalg.norm(one), np.linalg.norm(other)
    )
    return second.time_s - first.time_s < 2 * _LEAST_APART_S * pace and bool(is_alike or is_slight)


def quiet_median(values: Floats, axis: int = 0) -> Floats:
    """NaN where there is no value, without a warning. It is several times quicker than `np.nanmedian`."""
    if not values.shape[axis]:
        return np.full(values.sum(axis).shape, np.nan)
    ordered, count = np.sort(values, axis), np.expand_dims(np.sum(values == values, axis), axis)
    middles = (np.take_along_axis(ordered, k, axis) for k in (np.maximum(count - 1, 0) // 2, count // 2))
    return np.asarray(sum(middles) / 2).squeeze(axis)


class _Fit:
    def __init__(self, excerpt: Excerpt) -> None:
        self._times_s, self._pace = excerpt.times_s, excerpt.pace
        count = len(self._times_s)
        owner = np.append(np.arange(len(excerpt.pmu)), np.repeat(excerpt.phased, 2))
        self._pmu = np.unique(excerpt.pmu, return_inverse=True)[1][owner]
        values = np.column_stack([excerpt.phasors, excerpt.unbalance.reshape(count, -1)])
        self._rates = _turning_rates(excerpt)
        self._start_rate, self._acceleration = (x[owner] for x in _steady_turning(self._times_s, self._rates))
        self._values = values * np.exp(-1j * self._phase(self._times_s[:, None]))
        spans = max(1, round(self._times_s[-1] / (_KNOTS_APART_S * self._pace)))
        knots_s = self._times_s[-1] / spans * np.arange(-3, spans + 4)
        self._spline = BSpline(knots_s, np.eye(spans + 3), 3)
        self._smooth = self._spline(self._times_s)
        self._groups = self._group(excerpt, spans + 7)
        self._noise, self._sizes = self._measure()
        self._choose_leading(len(excerpt.pmu))
        self._grid_s = np.arange(0, self._times_s[-1], excerpt.period_s / _INSTANTS_PER_FRAME)

    def search(self) -> list[float]:
        """A brief fault is hardly like either of its steps alone, so pairs of them are tried as well."""
        instants: list[float] = []
        grid_s = self._grid_s[:: _INSTANTS_PER_FRAME // 3]
        widths_s = np.array(_PULSES_S) * self._pace
        shifts = np.unique(np.rint(widths_s / grid_s[1]).astype(np.int64)).tolist()
        cost = float(self._costs([], None, grid_s[:1], (), USUAL_FILTERS)[1])
        while self._leading and len(instants) < _MOST_STEPS:
            costs, base = self._costs(instants, None, grid_s, shifts, USUAL_FILTERS)
            gains = base - costs
            least = max(_LEAST_GAIN + 2 * self._leading_count, _LEAST_GAIN_SHARE * cost)
            if gains.max() < least:
                break
            gains[0] *= _PULSE_HANDICAP
            row, first = np.unravel_index(gains.argmax(), gains.shape)
            new_s = grid_s[[first, first + shifts[row - 1]] if row else [first]]
            more, more_cost = self.refined(sorted([*instants, *new_s.tolist()]), new_s)
            if more_cost > cost - least:
                break
            instants, cost = more, more_cost
        return instants

    def refined(self, instants: list[float], around_s: Floats) -> tuple[list[float], float]:
        """Move each of the instants that are near those given to its best place. Also what is left unexplained."""
        instants, cost = list(instants), np.inf
        loose = [
            k for k, time_s in enumerate(instants) if np.abs(around_s - time_s).min() < _NEAR_S * self._pace
        ]
        for _ in range(5):
            before_s = np.array(instants)
            for index in loose:
                near_s = self._grid_s[
                    np.abs(self._grid_s - instants[index]) < 2 * _LEAST_APART_S * self._pace
                ]
                costs, base = self._costs(instants, index, near_s, (), None)
                if (cost := float(costs.min())) < base:
                    instants[index] = float(near_s[costs.argmin()])
            if np.abs(before_s - instants).max(initial=0) < self._grid_s[1] / 2:
                break
        return sorted(instants), cost

    def steps(self, instants: list[float]) -> list[Step]:
        at_s, ones = np.array(instants), np.ones(len(self._times_s))
        midway_s = (at_s + np.append(at_s[1:], self._times_s[-1])) / 2
        before, jump, midway = np.full((3, len(at_s), len(self._pmu)), complex(np.nan, np.nan))
        sigma = np.full(before.shape, np.nan)
        of_steps = slice(self._smooth.shape[1], self._smooth.shape[1] + len(at_s))
        for group, response, channels in self._by_filter(instants):
            times_s, values = self._times_s[group.rows], self._values[np.ix_(group.rows, channels)]
            design, solver = self._design(group, response, instants, ones)
            factors = solver @ values
            is_near = np.abs(times_s - at_s[:, None]) < max(_NEAR_S * self._pace, 3 * group.period_s)
            squares = (
                is_near @ np.abs(values - design @ factors) ** 2 / np.maximum(is_near.sum(1) - 4, 1)[:, None]
            )
            spread = np.linalg.norm(solver[of_steps], axis=1)[:, None]
            is_seen = self._is_seen(group, at_s)[:, None]
            sigma[:, channels] = spread * np.maximum(np.sqrt(squares), self._noise[channels])
            jump[:, channels] = np.where(is_seen, factors[of_steps], np.nan)
            before[:, channels] = np.where(is_seen, self._unfiltered(at_s, at_s) @ factors, np.nan)
            midway[:, channels] = np.where(is_seen, self._unfiltered(midway_s, at_s) @ factors, np.nan)
        turns = np.exp(1j * self._phase(at_s[:, None]))
        since_rad = np.array([self._common_rate(time_s) for time_s in at_s]) * (midway_s - at_s)
        midway *= np.exp(1j * (self._phase(midway_s[:, None]) - since_rad[:, None]))
        return list(map(Step, instants, before * turns, (before + jump) * turns, sigma, midway))

    def _phase(self, times_s: Floats) -> Floats:
        return np.asarray((self._start_rate + self._acceleration * times_s / 2) * times_s)

    def _common_rate(self, time_s: float) -> float:
        """Of all PMUs, just before this time."""
        is_before = np.abs(self._times_s[1:] - time_s + 1.5 * _NEAR_S * self._pace) < _NEAR_S * self._pace
        return float(np.nan_to_num(quiet_median(quiet_median(self._rates[is_before]))))

    def _group(self, excerpt: Excerpt, least_rows: int) -> list[_Group]:
        is_present, members = np.isfinite(self._values).T, dict[bytes, list[int]]()
        for channel, pattern in enumerate(np.packbits(is_present, axis=1)):
            members.setdefault(pattern.tobytes(), []).append(channel)
        groups = []
        for channels in members.values():
            if len(rows := np.flatnonzero(is_present[channels[0]])) >= least_rows:
                period_s = round(float(np.median(np.diff(self._times_s[rows]))), 4)
                groups.append(
                    _Group(rows, np.array(channels), responses(period_s, excerpt.nominal_hz), period_s)
                )
        return groups

    def _measure(self) -> tuple[Floats, Floats]:
        """Each channel's noise, and the size of its most abrupt change."""
        noise, sizes = np.ones(len(self._pmu)), np.zeros(len(self._pmu))
        for group in self._groups:
            values = self._values[np.ix_(group.rows, group.channels)]
            bends = np.abs(np.diff(values, 2, axis=0))
            least = _LEAST_NOISE * np.abs(values).max(axis=0) + 1e-9
            # The median size of a second difference is 2.04 times the RMS of a complex white noise.
            noise[group.channels] = np.maximum(np.median(bends, axis=0) / 2.04, least)
            steps_s = np.diff(self._times_s[group.rows])
            is_unbroken = np.maximum(steps_s[1:], steps_s[:-1]) < 3.5 * group.period_s
            sizes[group.channels] = np.max(bends * is_unbroken[:, None], axis=0)
        return noise, sizes

    def _choose_leading(self, probe_count: int) -> None:
        """Also weigh the sets: around a large step, the filters' error far exceeds the noise."""
        sigmas, chosen, counts = self._sizes / self._noise, [], np.zeros(self._pmu.max() + 1, np.int64)
        for channel in np.argsort(-sigmas[:probe_count]).tolist():
            if sigmas[channel] and counts[self._pmu[channel]] < _MOST_LEADING_OF_A_PMU:
                counts[self._pmu[channel]] += 1
                chosen.append(channel)
                if len(chosen) == _MOST_LEADING:
                    break
        most = max(_MOST_SIGMAS_OF_A_CHANNEL, 3 * float(np.median(sigmas[chosen])) if chosen else 0)
        self._scales = np.maximum(self._noise, self._sizes / most)
        self._leading_count = len(chosen)
        self._leading = [
            _Group(group.rows, own, group.filters, group.period_s)
            for group in self._groups
            if len(own := np.intersect1d(group.channels, chosen))
        ]
        moves = np.nan_to_num(
            np.abs(np.diff(self._values[:, chosen], axis=0, prepend=np.nan)) / self._scales[chosen]
        )
        reach = round(_NEAR_S / 2 * self._pace / np.median(np.diff(self._times_s)))
        activity = maximum_filter1d(np.sum(moves**2, axis=1) / max(len(chosen), 1), 2 * reach + 1)
        self._weights = 1 / np.sqrt(1 + _FILTER_ERROR**2 * activity)

    def _design(
        self,
        group: _Group,
        response: Response,
        instants: list[float],
        weights: Floats,
        without: int | None = None,
    ) -> tuple[Floats, Floats]:
        """The weighted columns, and the matrix that gives their factors from weighted readings."""
        after_s = self._times_s[group.rows, None] - np.array(instants)
        steps = response.step(after_s)
        if without is not None:
            steps[:, without] = 0
        own = weights[group.rows, None]
        design = np.column_stack([self._smooth[group.rows], steps, response.ramp(after_s)]) * own
        counts = self._smooth.shape[1], len(instants), len(instants)
        ridge = np.repeat([1e-6, _STEP_RIDGE, _RAMP_RIDGE * self._pace], counts) * own.min()
        return design, np.linalg.solve(design.T @ design + np.diag(ridge**2), design.T)

    def _unfiltered(self, times_s: Floats, instants_s: Floats) -> Floats:
        after_s = times_s[:, None] - instants_s
        return np.column_stack([self._spline(times_s), after_s > 0, np.maximum(after_s, 0)])

    def _whitened(self, group: _Group, weights: Floats) -> Floats:
        """Real and imaginary parts side by side."""
        values = self._values[np.ix_(group.rows, group.channels)] / self._scales[group.channels]
        return np.ascontiguousarray(values * weights[group.rows, None]).view(np.float64)

    def _by_filter(self, instants: list[float]) -> Iterator[tuple[_Group, Response, Ints]]:
        """Each group's channels, parted by the filter that suits their PMU best."""
        ones = np.ones(len(self._times_s))
        for group in self._groups:
            values, (pmus, of_pmu) = self._whitened(group, ones), self._by_pmu(group)
            costs = []
            for index, response in enumerate(group.filters):
                design, solver = self._design(group, response, instants, ones)
                costs.append(
                    _with_rarity(of_pmu @ np.sum((values - design @ (solver @ values)) ** 2, axis=0), index)
                )
            chosen = np.argmin(costs, axis=0)[pmus]
            yield from ((group, group.filters[k], group.channels[chosen == k]) for k in set(chosen.tolist()))

    def _by_pmu(self, group: _Group) -> tuple[Ints, Floats]:
        """Each channel's PMU within the group, and the matrix that sums the columns of `_whitened` by it."""
        pmus = np.unique(self._pmu[group.channels], return_inverse=True)[1]
        return pmus, 1.0 * (np.repeat(pmus, 2) == np.arange(pmus.max() + 1)[:, None])

    def _costs(
        self,
        instants: list[float],
        moved: int | None,
        grid_s: Floats,
        shifts: Sequence[int],
        filters: int | None,
    ) -> tuple[Floats, float]:
        """What is left unexplained with a step at each of `grid_s` in place of the `moved` one; and without.

        Further rows are for a step that is taken back so many `shifts` of the grid later. For each place, every
        PMU has the best of the first so many `filters`.
        """
        others_s = np.array([time_s for index, time_s in enumerate(instants) if index != moved])
        is_apart = (np.abs(grid_s[:, None] - others_s) >= _LEAST_APART_S * self._pace).all(axis=1)
        total, base = np.zeros((1 + len(shifts), len(grid_s))), 0.0
        least = (_STEP_RIDGE * self._weights.min()) ** 2
        for group in self._leading:
            values, of_pmu = self._whitened(group, self._weights), self._by_pmu(group)[1]
            is_free = is_apart & self._is_seen(group, grid_s)
            after_s, weights = self._times_s[group.rows, None] - grid_s, self._weights[group.rows, None]
            best, best_base = np.full((len(of_pmu), *total.shape), np.inf), np.full(len(of_pmu), np.inf)
            for index, response in enumerate(group.filters[:filters]):
                design, solver = self._design(group, response, instants, self._weights, moved)
                residuals, steps = values - design @ (solver @ values), response.step(after_s) * weights
                unexplained = of_pmu @ np.sum(values * residuals, axis=0)
                columns = steps, steps - design @ (solver @ steps), residuals.T @ steps
                gains = np.zeros(best.shape)
                for row, shift in enumerate((0, *shifts)):
                    whole, left, matches = (x[:, :-shift] - x[:, shift:] if shift else x for x in columns)
                    is_allowed = is_free[: len(grid_s) - shift] & is_free[shift:]
                    sizes = np.sum(whole * left, axis=0) + least
                    gains[:, row, : len(sizes)] = is_allowed * (of_pmu @ matches**2) / sizes
                best = np.minimum(best, _with_rarity(unexplained[:, None, None] - gains, index))
                best_base = np.minimum(best_base, _with_rarity(unexplained, index))
            total += best.sum(axis=0)
            base += float(best_base.sum())
        return total, base

    def _is_seen(self, group: _Group, instants_s: Floats) -> Bools:
        """There are two readings on each side, and no more than two or three are missing among them."""
        times_s = np.pad(self._times_s[group.rows], 2, constant_values=(-np.inf, np.inf))
        next_one = np.searchsorted(times_s, instants_s)
        return np.asarray(times_s[next_one + 1] - times_s[next_one - 2] < 6.5 * group.period_s)


def _with_rarity(costs: Floats, filter_index: int) -> Floats:
    """An unusual filter must fit clearly better: with a longer one, a shorter and deeper fault fits almost as well."""
    return costs if filter_index < USUAL_FILTERS else _UNUSUAL_FILTER * costs


def _turning_rates(excerpt: Excerpt) -> Floats:
    """Shape (sets - 1, probes): how fast the voltage beside each probe has turned since its last reading."""
    voltages = np.column_stack([excerpt.phasors, np.full(len(excerpt.phasors), np.nan)])[
        :, excerpt.voltage_of
    ]
    rows = np.arange(len(voltages))[:, None]
    last = np.maximum.accumulate(np.where(np.isfinite(voltages), rows, 0), axis=0)[:-1]
    turns = voltages[1:] * np.take_along_axis(voltages, last, axis=0).conj()
    return np.where(turns != 0, np.angle(turns), np.nan) / (excerpt.times_s[1:, None] - excerpt.times_s[last])


def _steady_turning(times_s: Floats, rates: Floats) -> tuple[Floats, Floats]:
    """Each probe's rate at the start, and its slope, from medians, which are deaf to steps."""
    half = len(rates) // 2
    early, late = quiet_median(rates[:half]), quiet_median(rates[half:])
    early, late = np.where(np.isnan(early), late, early), np.where(np.isnan(late), early, late)
    early, late = (np.where(np.isnan(x), np.nan_to_num(quiet_median(x)), x) for x in (early, late))
    slope = (late - early) / (times_s[-1] / 2)
    return early - slope * times_s[-1] / 4, slope
