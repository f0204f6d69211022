"""What numpy lacks for angles, and for values of which some are absent."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from phasord.kernels._jit import Floats


def wrapped_rad(angle_rad: ArrayLike) -> Floats:
    """The same angle above -pi and up to pi."""
    return np.asarray(np.pi - np.subtract(np.pi, angle_rad) % (2 * np.pi))


def wrapped_deg(angle_deg: ArrayLike) -> Floats:
    """The same angle above -180 and up to 180."""
    return np.asarray(180 - np.subtract(180, angle_deg) % 360)


def known_median(values: Floats, axis: int = 0) -> Floats:
    """Of what is not NaN, and NaN if all is. numpy's own warns of that, and is many times slower."""
    if not values.shape[axis]:
        return np.full(np.delete(values.shape, axis), np.nan)
    ordered, count = np.sort(values, axis), (~np.isnan(values)).sum(axis, keepdims=True)
    lower, upper = (np.take_along_axis(ordered, middle, axis) for middle in ((count - 1) // 2, count // 2))
    return np.asarray((lower + upper).squeeze(axis) / 2)


def running_median(values: Floats, reach: int) -> Floats:
    """Of each value with `reach` neighbours on either side. The series is mirrored at its ends.

    It is padded here: given a window longer than the series, scipy errs, and before 1.15.3 corrupts the heap.
    """
    padded = np.pad(values, reach, "reflect")
    return np.asarray(ndimage.median_filter(padded, 2 * reach + 1)[reach : reach + len(values)])
