"""Finding the instants at which the phasors stepped, and by how much, as if the PMUs had no filters.

Machines move smoothly; only a change in the network makes a phasor jump. A PMU's filter is linear, so each
channel is a smooth curve plus the filter's response to a step and to a ramp at each such instant (`_curves`).
The instants are common to all channels, and the filter to those of one PMU.

`_instants` searches for them on the channels that moved most. Then all channels are fitted. A step that stands
out of no channel's residuals is dropped, which is how a violent swing is told from a switching.

A step is known only in a channel that has readings close to it on both sides, so a gap is never a step.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from phasord.grid._incidents._curves import KNOTS_APART_S, NEAR_S, Curves, Group, with_rarity
from phasord.grid._incidents._excerpt import Excerpt
from phasord.grid._incidents._filters import Response
from phasord.grid._incidents._instants import LEAST_APART_S, InstantSearch
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

_MOVED_SIGMAS, _LEAST_SCORE = 4.5, 6.0
"""In sigmas: the change of a channel that has moved, and the least that a step must make in some channel."""
_SWING_S = 0.5
"""A step must stand out of the swings within this of it."""
_OPPOSED, _SLIGHT = 0.5, 0.3
"""The two edges of a brief fault are opposed, by this cosine at least, and neither is slight beside the other."""


class Step(NamedTuple):
    """Arrays are per channel: the probes, and then each three-phase voltage's zero and negative sequence."""

    time_s: float
    before: Complexes
    after: Complexes
    sigma: Floats
    """Of the difference."""
    midway: Complexes
    """Half way to the next step, turned back by what the grid's frequency has turned it since this one."""

    @property
    def change(self) -> Complexes:
        return self.after - self.before

    @property
    def has_moved(self) -> Bools:
        return np.abs(self.change) > _MOVED_SIGMAS * self.sigma


def find_steps(excerpt: Excerpt) -> list[Step]:
    if excerpt.times_s[-1] < 2 * KNOTS_APART_S * excerpt.pace:
        return []
    curves = Curves(excerpt)
    search = InstantSearch(curves, excerpt.period_s)
    instants = search.find()
    while instants:
        steps = _measure(curves, instants)
        scores = [np.nanmax(np.append(np.abs(x.change) / x.sigma, 0)) for x in steps]
        halves = [k for k, pair in enumerate(pairwise(steps)) if _are_halves(*pair, excerpt.pace)]
        if halves:
            pair = slice(halves[0], halves[0] + 2)
            changed_s = float(np.average(instants[pair], weights=np.add(scores[pair], 1e-9)))
            instants[pair] = [changed_s]
        elif min(scores) < _LEAST_SCORE:
            changed_s = instants.pop(int(np.argmin(scores)))
        else:
            return steps
        instants = search.refined(instants, np.array([changed_s]))[0]
    return []


def _are_halves(first: Step, second: Step, pace: float) -> bool:
    """They come so close together, and go so much the same way, that they are one step through an unknown filter."""
    with np.errstate(invalid="ignore"):  # absent channels are NaN
        one, other = (np.nan_to_num(step.change / first.sigma) for step in (first, second))
    is_alike = np.vdot(one, other).real > -_OPPOSED * np.linalg.norm(one) * np.linalg.norm(other)
    is_slight = min(np.linalg.norm(one), np.linalg.norm(other)) < _SLIGHT * max(
        np.linalg.norm(one), np.linalg.norm(other)
    )
    return second.time_s - first.time_s < 2 * LEAST_APART_S * pace and bool(is_alike or is_slight)


def _measure(curves: Curves, instants: list[float]) -> list[Step]:
    at_s, ones = np.array(instants), np.ones(len(curves.times_s))
    midway_s = (at_s + np.append(at_s[1:], curves.times_s[-1])) / 2
    before, jump, midway = np.full((3, len(at_s), len(curves.pmu)), complex(np.nan, np.nan))
    sigma = np.full(before.shape, np.nan)
    of_steps = slice(curves.spline_count, curves.spline_count + len(at_s))
    for group, response, channels in _by_filter(curves, instants):
        times_s, values = curves.times_s[group.rows], curves.values[np.ix_(group.rows, channels)]
        design, solver = curves.design(group, response, instants, ones)
        factors = solver @ values
        residuals = values - design @ factors
        apart_s = np.abs(times_s - at_s[:, None])
        is_near = apart_s < max(NEAR_S * curves.pace, 3 * group.period_s)
        squares = is_near @ np.abs(residuals) ** 2 / np.maximum(is_near.sum(1) - 4, 1)[:, None]
        is_around = apart_s < _SWING_S * curves.pace
        shams = _sham_steps(response.step(times_s[:, None] - times_s), design, solver, residuals)
        squares = np.maximum(squares, is_around @ shams**2 / np.maximum(is_around.sum(1), 1)[:, None])
        spread = np.linalg.norm(solver[of_steps], axis=1)[:, None]
        is_seen = curves.is_seen(group, at_s)[:, None]
        sigma[:, channels] = spread * np.maximum(np.sqrt(squares), curves.noise[channels])
        jump[:, channels] = np.where(is_seen, factors[of_steps], np.nan)
        before[:, channels] = np.where(is_seen, curves.unfiltered(at_s, at_s) @ factors, np.nan)
        midway[:, channels] = np.where(is_seen, curves.unfiltered(midway_s, at_s) @ factors, np.nan)
    turns = np.exp(1j * curves.phase(at_s[:, None]))
    since_rad = np.array([curves.common_rate(time_s) for time_s in at_s]) * (midway_s - at_s)
    midway *= np.exp(1j * (curves.phase(midway_s[:, None]) - since_rad[:, None]))
    return list(map(Step, instants, before * turns, (before + jump) * turns, sigma, midway))


def _sham_steps(steps: Floats, design: Floats, solver: Floats, residuals: Complexes) -> Floats:
    """Per reading and channel: how much of the residuals a further step there would take.

    For white noise that is the noise's size. A swing that is too fast for the spline gives much more, since each
    of its flanks looks like a step.
    """
    unfitted = steps - design @ (solver @ steps)
    return np.asarray(np.abs((unfitted / (np.linalg.norm(unfitted, axis=0) + 1e-9)).T @ residuals))


def _by_filter(curves: Curves, instants: list[float]) -> Iterator[tuple[Group, Response, Ints]]:
    """Each group's channels, parted by the filter that suits their PMU best."""
    ones = np.ones(len(curves.times_s))
    for group in curves.groups:
        values, (pmus, of_pmu) = curves.whitened(group, ones), curves.by_pmu(group)
        costs = []
        for index, response in enumerate(group.filters):
            design, solver = curves.design(group, response, instants, ones)
            costs.append(
                with_rarity(of_pmu @ np.sum((values - design @ (solver @ values)) ** 2, axis=0), index)
            )
        chosen = np.argmin(costs, axis=0)[pmus]
        yield from ((group, group.filters[k], group.channels[chosen == k]) for k in set(chosen.tolist()))
