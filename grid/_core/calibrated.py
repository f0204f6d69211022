"""How an estimator takes up the calibration, so that the product has one value for each gain.

It corrects its readings by the gains, and allows each instrument only the error that is left. Without a
calibration, which is `None`, nothing changes.
"""

from dataclasses import replace

import numpy as np

from phasord.grid._core.meters import Meters
from phasord.grid._core.uncertainty import Gains
from phasord.grid._core.windows import Block


def calibrated_meters(meters: Meters, gains: Gains | None) -> Meters:
    """`gains` is per point of the channel map."""
    if gains is None:
        return meters
    classes = np.where(meters.point >= 0, gains.remaining_class[meters.point], meters.errors.accuracy_class)
    return replace(meters, errors=meters.errors._replace(accuracy_class=classes))


def calibrated_blocks(blocks: tuple[Block, ...], meters: Meters, gains: Gains | None) -> tuple[Block, ...]:
    """The blocks hold those of `meters` that are points of the map, in order."""
    if gains is None:
        return blocks
    factors = np.exp(gains.log_gain[meters.point[meters.point >= 0]]).astype(np.complex64)
    return tuple(block._replace(mean_pu=block.mean_pu * factors) for block in blocks)
