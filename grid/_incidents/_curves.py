"""An excerpt's channels as curves: a cubic spline, plus a filter's response to a step and a ramp at each instant.

Given the instants and the filter, the rest is linear least squares. Each PMU's steady turning is taken out of
its values, so that the spline has only the machines' swings to follow.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import BSpline

from phasord.grid._arithmetic import known_median
from phasord.grid._incidents._excerpt import Excerpt
from phasord.grid._incidents._filters import USUAL_FILTERS, Response, responses
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

KNOTS_APART_S = 0.3
NEAR_S = 0.2
"""Within this, a step has a part in a channel's residuals and in the fit of another step."""
_MOST_LEADING, _MOST_LEADING_OF_A_PMU = 24, 3
_MOST_SIGMAS_OF_A_CHANNEL = 100.0
_UNUSUAL_FILTER = 1.25
_LEAST_NOISE, _LAST_DIGIT = 1e-4, 1e-3
"""Of a channel's own size, and of the largest channel's."""
STEP_RIDGE, _RAMP_RIDGE = 1e-3, 0.02
"""They settle what the readings leave open, as in a fault of one frame, in favour of no slope."""


@dataclass
class Group:
    """The channels that have readings at the same times."""

    rows: Ints
    channels: Ints
    filters: tuple[Response, ...]
    period_s: float


class Curves:
    """The channels are the probes, and then each three-phase voltage's zero and negative sequence."""

    def __init__(self, excerpt: Excerpt) -> None:
        self.times_s, self.pace = excerpt.times_s, excerpt.pace
        count = len(self.times_s)
        owner = np.append(np.arange(len(excerpt.pmu)), np.repeat(excerpt.phased, 2))
        self.pmu = np.unique(excerpt.pmu, return_inverse=True)[1][owner]
        values = np.column_stack([excerpt.phasors, excerpt.unbalance.reshape(count, -1)])
        self._rates = _turning_rates(excerpt)
        self._start_rate, self._acceleration = (x[owner] for x in _steady_turning(self.times_s, self._rates))
        self.values = values * np.exp(-1j * self.phase(self.times_s[:, None]))
        spans = max(1, round(self.times_s[-1] / (KNOTS_APART_S * self.pace)))
        knots_s = self.times_s[-1] / spans * np.arange(-3, spans + 4)
        self.spline_count = spans + 3
        self._spline = BSpline(knots_s, np.eye(self.spline_count), 3)
        self._smooth = self._spline(self.times_s)
        self.groups = self._group(excerpt, self.spline_count + 4)
        self.noise, sizes = self._measure()
        sigmas = sizes / self.noise
        self.leading = self._choose_leading(sigmas[: len(excerpt.pmu)])
        """The probes that moved most."""
        most = max(_MOST_SIGMAS_OF_A_CHANNEL, 3 * np.median(sigmas[self.leading]) if self.leading else 0)
        self.scales = np.maximum(self.noise, sizes / most)
        """The noise; or more, so that no channel outvotes all the others."""

    def leading_groups(self) -> list[Group]:
        groups = (replace(x, channels=np.intersect1d(x.channels, self.leading)) for x in self.groups)
        return [group for group in groups if len(group.channels)]

    def phase(self, times_s: Floats) -> Floats:
        """The turning that was taken out."""
        return np.asarray((self._start_rate + self._acceleration * times_s / 2) * times_s)

    def common_rate(self, time_s: float) -> float:
        """Of all PMUs, just before this time."""
        is_before = np.abs(self.times_s[1:] - time_s + 1.5 * NEAR_S * self.pace) < NEAR_S * self.pace
        return float(np.nan_to_num(known_median(known_median(self._rates[is_before]))))

    def design(
        self,
        group: Group,
        response: Response,
        instants: list[float],
        weights: Floats,
        without: int | None = None,
    ) -> tuple[Floats, Floats]:
        """The weighted columns, and the matrix that gives their factors from weighted readings."""
        after_s = self.times_s[group.rows, None] - np.array(instants)
        steps = response.step(after_s)
        if without is not None:
            steps[:, without] = 0
        own = weights[group.rows, None]
        design = np.column_stack([self._smooth[group.rows], steps, response.ramp(after_s)]) * own
        counts = self.spline_count, len(instants), len(instants)
        ridge = np.repeat([1e-6, STEP_RIDGE, _RAMP_RIDGE * self.pace], counts) * own.min()
        return design, np.linalg.solve(design.T @ design + np.diag(ridge**2), design.T)

    def unfiltered(self, times_s: Floats, instants_s: Floats) -> Floats:
        after_s = times_s[:, None] - instants_s
        return np.column_stack([self._spline(times_s), after_s > 0, np.maximum(after_s, 0)])

    def whitened(self, group: Group, weights: Floats) -> Floats:
        """Real and imaginary parts side by side."""
        values = self.values[np.ix_(group.rows, group.channels)] / self.scales[group.channels]
        return np.ascontiguousarray(values * weights[group.rows, None]).view(np.float64)

    def by_pmu(self, group: Group) -> tuple[Ints, Floats]:
        """Each channel's PMU within the group, and the matrix that sums the columns of `whitened` by it."""
        pmus = np.unique(self.pmu[group.channels], return_inverse=True)[1]
        return pmus, 1.0 * (np.repeat(pmus, 2) == np.arange(pmus.max() + 1)[:, None])

    def is_seen(self, group: Group, instants_s: Floats) -> Bools:
        """There are two readings on each side, and no more than two or three are missing among them."""
        times_s = np.pad(self.times_s[group.rows], 2, constant_values=(-np.inf, np.inf))
        next_one = np.searchsorted(times_s, instants_s)
        return np.asarray(times_s[next_one + 1] - times_s[next_one - 2] < 6.5 * group.period_s)

    def _group(self, excerpt: Excerpt, least_rows: int) -> list[Group]:
        is_present, members = np.isfinite(self.values).T, dict[bytes, list[int]]()
        for channel, pattern in enumerate(np.packbits(is_present, axis=1)):
            members.setdefault(pattern.tobytes(), []).append(channel)
        groups = []
        for channels in members.values():
            if len(rows := np.flatnonzero(is_present[channels[0]])) >= least_rows:
                period_s = round(float(np.median(np.diff(self.times_s[rows]))), 4)
                groups.append(
                    Group(rows, np.array(channels), responses(period_s, excerpt.nominal_hz), period_s)
                )
        return groups

    def _measure(self) -> tuple[Floats, Floats]:
        """Each channel's noise, and the size of its most abrupt change."""
        noise, sizes = np.ones(len(self.pmu)), np.zeros(len(self.pmu))
        for group in self.groups:
            values = self.values[np.ix_(group.rows, group.channels)]
            bends = np.abs(np.diff(values, 2, axis=0))
            least = np.maximum(_LEAST_NOISE * np.abs(values).max(axis=0) + 1e-9, _rounding(values))
            # The median size of a second difference is 2.04 times the RMS of a complex white noise.
            noise[group.channels] = np.maximum(np.median(bends, axis=0) / 2.04, least)
            steps_s = np.diff(self.times_s[group.rows])
            is_unbroken = np.maximum(steps_s[1:], steps_s[:-1]) < 3.5 * group.period_s
            sizes[group.channels] = np.max(bends * is_unbroken[:, None], axis=0)
        return noise, sizes

    def _choose_leading(self, sigmas: Floats) -> list[int]:
        chosen, counts = list[int](), np.zeros(self.pmu.max() + 1, np.int64)
        for probe in np.argsort(-sigmas).tolist():
            if len(chosen) == _MOST_LEADING or not sigmas[probe]:
                break
            if counts[self.pmu[probe]] < _MOST_LEADING_OF_A_PMU:
                counts[self.pmu[probe]] += 1
                chosen.append(probe)
        return chosen


def _rounding(values: Complexes) -> Floats:
    """Per channel: half the least step of its magnitude, if that is only a last digit.

    A small, quiet current that is sent in whole numbers stands still, and then jumps by one. Its differences
    would show no noise, and so make a step of that.
    """
    magnitudes = np.abs(values)
    steps = np.abs(np.diff(magnitudes, axis=0))
    least = np.min(steps, axis=0, where=steps > _LEAST_NOISE * magnitudes[1:], initial=np.inf)
    return np.where(least < _LAST_DIGIT * np.median(magnitudes, axis=0).max(), least / 2, 0)


def with_rarity(costs: Floats, filter_index: int) -> Floats:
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
    early, late = known_median(rates[:half]), known_median(rates[half:])
    early, late = np.where(np.isnan(early), late, early), np.where(np.isnan(late), early, late)
    early, late = (np.where(np.isnan(x), np.nan_to_num(known_median(x)), x) for x in (early, late))
    slope = (late - early) / (times_s[-1] / 2)
    return early - slope * times_s[-1] / 4, slope
