"""The search for the instants at which the phasors stepped.

On the channels that moved most, the instant or pair that explains most is added, and moved with its neighbours to
their best places, each PMU taking the filter that suits it. This repeats while it pays.
"""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import maximum_filter1d

from phasord.grid._incidents._curves import NEAR_S, STEP_RIDGE, Curves, with_rarity
from phasord.grid._incidents._filters import USUAL_FILTERS
from phasord.kernels._jit import Floats

_MOST_STEPS = 8
LEAST_APART_S = 0.025
"""No breaker clears a fault in less than a cycle and a half."""
_INSTANTS_PER_FRAME = 12
_LEAST_GAIN, _LEAST_GAIN_SHARE = 40.0, 0.08
"""Of a new step: in units of the noise's variance beyond what noise gives, and of what is still unexplained."""
_PULSES_S, _PULSE_HANDICAP = (0.035, 0.06, 0.085, 0.12), 2.0
"""A pair of steps must explain so many times as much as a single one."""
_FILTER_ERROR = 0.02
"""Of a step: how well one of our filters matches a device's own."""


class InstantSearch:
    def __init__(self, curves: Curves, period_s: float) -> None:
        self._curves, self._pace = curves, curves.pace
        self._leading, self._weights = curves.leading_groups(), _weigh_sets(curves)
        self._grid_s = np.arange(0, curves.times_s[-1], period_s / _INSTANTS_PER_FRAME)

    def find(self) -> list[float]:
        """A brief fault is hardly like either of its steps alone, so pairs of them are tried as well."""
        instants: list[float] = []
        grid_s = self._grid_s[:: _INSTANTS_PER_FRAME // 3]
        widths_s = np.array(_PULSES_S) * self._pace
        shifts = np.unique(np.rint(widths_s / grid_s[1]).astype(np.int64)).tolist()
        cost = float(self._costs([], None, grid_s[:1], (), USUAL_FILTERS)[1])
        while self._leading and len(instants) < _MOST_STEPS:
            costs, base = self._costs(instants, None, grid_s, shifts, USUAL_FILTERS)
            gains = base - costs
            least = max(_LEAST_GAIN + 2 * len(self._curves.leading), _LEAST_GAIN_SHARE * cost)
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
            k for k, time_s in enumerate(instants) if np.abs(around_s - time_s).min() < NEAR_S * self._pace
        ]
        for _ in range(5):
            before_s = np.array(instants)
            for index in loose:
                near_s = self._grid_s[np.abs(self._grid_s - instants[index]) < 2 * LEAST_APART_S * self._pace]
                costs, base = self._costs(instants, index, near_s, (), None)
                if (cost := float(costs.min())) < base:
                    instants[index] = float(near_s[costs.argmin()])
            if np.abs(before_s - instants).max(initial=0) < self._grid_s[1] / 2:
                break
        return sorted(instants), cost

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
        curves = self._curves
        others_s = np.array([time_s for index, time_s in enumerate(instants) if index != moved])
        is_apart = (np.abs(grid_s[:, None] - others_s) >= LEAST_APART_S * self._pace).all(axis=1)
        total, base = np.zeros((1 + len(shifts), len(grid_s))), 0.0
        least = (STEP_RIDGE * self._weights.min()) ** 2
        for group in self._leading:
            values, of_pmu = curves.whitened(group, self._weights), curves.by_pmu(group)[1]
            is_free = is_apart & curves.is_seen(group, grid_s)
            after_s, weights = curves.times_s[group.rows, None] - grid_s, self._weights[group.rows, None]
            best, best_base = np.full((len(of_pmu), *total.shape), np.inf), np.full(len(of_pmu), np.inf)
            for index, response in enumerate(group.filters[:filters]):
                design, solver = curves.design(group, response, instants, self._weights, moved)
                residuals, steps = values - design @ (solver @ values), response.step(after_s) * weights
                unexplained = of_pmu @ np.sum(values * residuals, axis=0)
                columns = steps, steps - design @ (solver @ steps), residuals.T @ steps
                gains = np.zeros(best.shape)
                for row, shift in enumerate((0, *shifts)):
                    whole, left, matches = (x[:, :-shift] - x[:, shift:] if shift else x for x in columns)
                    is_allowed = is_free[: len(grid_s) - shift] & is_free[shift:]
                    sizes = np.sum(whole * left, axis=0) + least
                    gains[:, row, : len(sizes)] = is_allowed * (of_pmu @ matches**2) / sizes
                best = np.minimum(best, with_rarity(unexplained[:, None, None] - gains, index))
                best_base = np.minimum(best_base, with_rarity(unexplained, index))
            total += best.sum(axis=0)
            base += float(best_base.sum())
        return total, base


def _weigh_sets(curves: Curves) -> Floats:
    """Around a large step, the filters' error far exceeds the noise."""
    moves = np.abs(np.diff(curves.values[:, curves.leading], axis=0, prepend=np.nan))
    squares = np.nan_to_num(moves / curves.scales[curves.leading]) ** 2
    reach = round(NEAR_S / 2 * curves.pace / np.median(np.diff(curves.times_s)))
    activity = maximum_filter1d(squares.sum(axis=1) / max(len(curves.leading), 1), 2 * reach + 1)
    return np.asarray(1 / np.sqrt(1 + _FILTER_ERROR**2 * activity))
