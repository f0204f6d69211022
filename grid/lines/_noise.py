"""The noise in a line's residuals: a part that is new in every frame, and a part with a memory.

The channels' stated noise is rarely right, so the first part is scaled to what neighbouring blocks show.
The second does not show between neighbours, and does not average out within its memory. Left out, it passes
for the response to a change of load. So its size and memory are chosen by the likelihood of the residuals,
with all that the unknowns could have explained taken into account. Where the window is too short to tell,
the largest that the data allow is taken.

The four *series* are Re e1, Re e2, Im e1 and Im e2 (see `_joint`). Both parts of a residual have one memory.
"""

import numpy as np

from phasord.grid._core.uncertainty import rounding_sigma
from phasord.grid.lines._line import Blocks, Line
from phasord.grid.lines._priors import Y, Z
from phasord.kernels._jit import Complexes, Floats

_STATED_WEIGHT = 2.0
"""The stated noise counts as much as this many blocks."""
_MOST_SCALE = 10.0
_TRIMMED_MEAN = 0.68
"""Of squared unit normals that are cut off at their 80th percentile."""
_SLOW_SIZES = np.array([0.0, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0])
"""As multiples of a frame's stated noise. More than this is a misfit, and is reported as one."""
_SLOW_MEMORY_S = 30.0
"""A shorter memory is a smaller size at this one, together with more of the white part."""
_ROUNDING_BLOCKS = 8.0
"""About so many blocks in a row share one error of rounding."""
_ALIKE_DEVIANCE = 1.0
"""Sizes whose likelihood is within one sigma of the best are not told apart."""


class Noise:
    def __init__(self, line: Line, blocks: Blocks) -> None:
        sizes = np.abs(blocks.phasors)
        peak_a = sizes[:, 2:].max()
        ratings_a = np.array(line.ratings_a, np.float64)
        rounding_a = rounding_sigma(ratings_a, np.hypot(sizes[:, 2:] * line.sigmas[2:], line.noise_floors_a))
        sizes[:, 2:] = np.hypot(sizes[:, 2:], 0.2 * peak_a)
        one_frame = np.hypot(sizes * np.maximum(line.sigmas, 1e-5), (0, 0, *line.noise_floors_a))
        variances = one_frame**2 / blocks.frames[:, None]
        self._blocks = blocks
        self._voltage, self._current = variances[:, :2].sum(axis=1), variances[:, 2:].sum(axis=1)
        hours = (blocks.end_s[-1] - blocks.start_s[0]) / 3600
        floor = 1e-5 * np.clip(hours, 1, 27) ** (1 / 3)
        self._floor = (floor * np.array([line.nominal_volts, peak_a] * 2)) ** 2
        # Rounding follows the reading, and so does not average out over the blocks either.
        self._floor = self._floor + _ROUNDING_BLOCKS * np.outer((rounding_a**2).sum(axis=1), [0, 1, 0, 1])
        self._scale = np.ones(4)
        self._unmixing: Floats | None = None
        """Shape (series, blocks, blocks): it makes residuals in `sigmas` independent."""

    def sigmas(self, quantities: Complexes) -> tuple[Floats, Floats]:
        """Of the white part; and the share of the variance of e1 that comes from the currents."""
        stated, through_z = self._stated(quantities)
        variances = stated * self._scale + self._floor
        return np.sqrt(variances), through_z * self._scale[0] / variances[:, 0]

    def independent(self, values: Floats) -> Floats:
        """`values` are in `sigmas`, with the shape (blocks, series, anything)."""
        if self._unmixing is None:
            return values
        return (self._unmixing @ values.transpose(1, 0, 2)).transpose(1, 0, 2)

    def learn_white(self, quantities: Complexes, errors: Floats) -> None:
        stated, _ = self._stated(quantities)
        steps = np.diff(errors, axis=0) ** 2 / (stated[1:] + stated[:-1])
        count = len(steps)
        if count < 5:
            return
        # Cutting off the largest keeps a few real steps in the residuals from passing as noise.
        seen = np.minimum(steps, np.sort(steps, axis=0)[int(0.8 * count)]).mean(axis=0)
        scale = (_STATED_WEIGHT + count * seen / _TRIMMED_MEAN) / (_STATED_WEIGHT + count)
        self._scale = np.minimum(scale, _MOST_SCALE**2)

    def learn_slow(self, quantities: Complexes, errors: Floats, by_unknown: Floats) -> None:
        """`by_unknown` has the derivatives of `errors` by unknowns whose prior sigma is 1."""
        count, (sigmas, _) = len(errors), self.sigmas(quantities)
        one_frame = np.sqrt(self._stated(quantities)[0] * self._blocks.frames[:, None])
        size = (one_frame / sigmas).T
        slow = size[:, :, None] * _block_correlations(self._blocks) * size[:, None, :]
        slopes = (by_unknown / sigmas[:, :, None]).transpose(1, 0, 2)
        # With the residuals as a last row, one Cholesky factor gives their whitened values too.
        bordered = np.zeros((len(_SLOW_SIZES), 4, count + 1, count + 1))
        bordered[..., :-1, :-1] = np.eye(count) + slopes @ slopes.transpose(0, 2, 1)
        bordered[..., :-1, :-1] += _SLOW_SIZES[:, None, None, None] ** 2 * slow
        bordered[..., -1, :-1], bordered[..., -1, -1] = (errors / sigmas).T, np.inf
        factors = np.linalg.cholesky(bordered)
        pivots = np.diagonal(factors, axis1=2, axis2=3)[..., :-1]
        deviance = (2 * np.log(pivots) + factors[..., -1, :-1] ** 2).sum(axis=2).reshape(-1, 2, 2).sum(axis=1)
        is_allowed = deviance <= deviance.min(axis=0) + _ALIKE_DEVIANCE
        chosen = np.tile((_SLOW_SIZES[:, None] * is_allowed).max(axis=0), 2)
        if chosen.any():
            covariance = np.eye(count) + chosen[:, None, None] ** 2 * slow
            self._unmixing = np.linalg.inv(np.linalg.cholesky(covariance))

    def _stated(self, quantities: Complexes) -> tuple[Floats, Floats]:
        z, y = quantities[:, Z], quantities[:, Y]
        through_z = np.abs(z) ** 2 * self._current / 4
        series = self._voltage * np.abs(1 + z * y / 4) ** 2 + through_z
        shunt = self._current + np.abs(y) ** 2 * self._voltage / 4
        return np.array([series, shunt, series, shunt]).T, through_z


def _block_correlations(blocks: Blocks) -> Floats:
    """The covariance of the blocks' means of a unit Gauss-Markov process."""
    start, end = ((times - blocks.start_s[0]) / _SLOW_MEMORY_S for times in (blocks.start_s, blocks.end_s))
    length = np.maximum(end - start, 1e-4)
    kept = -np.expm1(-length) / length
    between = np.triu(np.outer(kept, kept) * np.exp(-np.maximum(start - end[:, None], 0)), 1)
    return np.asarray(between + between.T + np.diag(2 * (1 - kept) / length))
