"""Which of many signals to record, where there is room for only a few.

Half of the places are spread evenly and stay, since a short event is over before a newcomer has a window.
The others go to the signals that have lately moved most, so that a lasting oscillation is found anywhere.
"""

import numpy as np

from phasord.kernels._jit import Floats, Ints

_POWER_TO_DISPLACE = 4.0
"""A newcomer starts with an empty window, so it must swing twice as far as the signal whose place it takes."""


def displacements(held: Ints, power: Floats) -> tuple[Ints, Ints]:
    """The places that should change hands, and the signals to put there. The odd places are the movable ones."""
    movable = np.arange(1, len(held), 2)
    places = movable[np.argsort(power[held[movable]])]
    outside = power.copy()
    outside[held] = -1
    best = np.argpartition(-outside, len(places))[: len(places)]
    best = best[np.argsort(-outside[best])]
    wins = outside[best] > _POWER_TO_DISPLACE * power[held[places]]
    return places[wins], best[wins]
