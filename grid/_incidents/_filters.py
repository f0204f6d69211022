"""What the filters that PMUs may have make of a step and of a ramp.

A PMU does not say which it has. Each is symmetric about the time that its frames bear. The P class has a
triangle over two cycles, or in some devices four. The M class has a windowed sinc with its edge near a third
of the frame rate, which shows a step well before it happens, and overshoots.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from phasord.kernels._jit import Floats

_POINTS = 201
_M_FRAMES, _M_EDGE = 9, 1 / 3
USUAL_FILTERS = 2
_M_STRETCHES = (1.0, 0.8, 1.25, 0.5)
"""The last is that of a stream from which every other frame has been dropped."""


class Response(NamedTuple):
    times_s: Floats
    to_step: Floats
    to_ramp: Floats

    def step(self, after_s: Floats) -> Floats:
        return np.interp(after_s, self.times_s, self.to_step)

    def ramp(self, after_s: Floats) -> Floats:
        return np.where(after_s < self.times_s[-1], np.interp(after_s, self.times_s, self.to_ramp), after_s)


@lru_cache(maxsize=32)
def responses(period_s: float, nominal_hz: float) -> tuple[Response, ...]:
    """The usual two first. None is shorter than a frame, since data could not place a step any finer."""
    share = np.linspace(-1, 1, _POINTS)
    triangle = 1 - np.abs(share)
    sinc = np.sinc(_M_EDGE * _M_FRAMES * share) * (0.54 + 0.46 * np.cos(np.pi * share))
    reaches_s = dict.fromkeys(max(cycles / nominal_hz, period_s / 2) for cycles in (1, 0, 2))
    p_class = [(reach_s, triangle) for reach_s in reaches_s]
    m_class = [(stretch * period_s * _M_FRAMES / 2, sinc) for stretch in _M_STRETCHES]
    shapes = p_class[0], *m_class, *p_class[1:]
    return tuple(_response(reach_s * share, weights) for reach_s, weights in shapes)


def _response(times_s: Floats, weights: Floats) -> Response:
    to_step = (np.cumsum(weights) - weights / 2) / weights.sum()
    to_step[[0, -1]] = 0, 1
    return Response(times_s, to_step, (np.cumsum(to_step) - to_step / 2) * (times_s[1] - times_s[0]))
