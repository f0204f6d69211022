"""Arithmetic on single numbers, which the other kernels share."""

import math

import numpy as np

from phasord.kernels._jit import kernel


@kernel
def squared(value: complex) -> float:
    """Of the magnitude, without its root."""
    return value.real * value.real + value.imag * value.imag


@kernel
def wrapped(angle_rad: float) -> float:
    """The same angle above -pi and up to pi."""
    return float(angle_rad - 2 * math.pi * np.ceil(angle_rad / (2 * math.pi) - 0.5))
