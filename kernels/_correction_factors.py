"""The inner loops of the correction-factor method of Curbelo, Montañés and Scoseria (2019)."""

import numpy as np

from phasord.kernels._jit import Bools, Complexes, Floats, kernel
from phasord.kernels._scalars import wrapped


@kernel
def flatness_cost(
    factors: Floats, phasors: Complexes, z_targets: Complexes, y_target: complex, weights: Floats
) -> tuple[float, Floats]:
    """The weighted squared distance of R, X, G and B from their targets, and its gradient.

    `factors` are four magnitudes and then four angles. The receiving current flows into the line.
    """
    scale = np.empty(4, np.complex128)
    for channel in range(4):
        scale[channel] = factors[channel] * np.exp(1j * factors[4 + channel])
    cost, slopes = 0.0, np.zeros(4, np.complex128)
    for sample in range(len(phasors)):
        vs, vr = phasors[sample, 0] * scale[0], phasors[sample, 1] * scale[1]
        i_s, i_r = phasors[sample, 2] * scale[2], -phasors[sample, 3] * scale[3]
        per_power, per_volt = 1 / (vs * i_r + vr * i_s), 1 / (vs + vr)
        z, y = (vs * vs - vr * vr) * per_power, 2 * (i_s - i_r) * per_volt
        z_off, y_off = z - z_targets[sample], y - y_target
        z_pull = complex(weights[0] ** 2 * z_off.real, -(weights[1] ** 2) * z_off.imag)
        y_pull = complex(weights[2] ** 2 * y_off.real, -(weights[3] ** 2) * y_off.imag)
        cost += (z_pull * z_off).real + (y_pull * y_off).real
        # Z and Y are holomorphic in the logarithm of each factor.
        z_pull, y_pull = 2 * z_pull * per_power, 2 * y_pull * per_volt
        slopes[0] += z_pull * vs * (2 * vs - z * i_r) - y_pull * y * vs
        slopes[1] -= z_pull * vr * (2 * vr + z * i_s) + y_pull * y * vr
        slopes[2] += (2 * y_pull - z_pull * z * vr) * i_s
        slopes[3] -= (2 * y_pull + z_pull * z * vs) * i_r
    gradient = np.empty(8)
    for channel in range(4):
        gradient[channel] = slopes[channel].real / factors[channel]
        gradient[4 + channel] = -slopes[channel].imag
    return cost, gradient


@kernel
def follow_angles(time_s: Floats, angles: Floats, limits: Floats, patience_s: float, good: Bools) -> None:
    """Clear `good` where an angle has jumped since the last good frame.

    It starts from the first two neighbours that agree, and starts again after `patience_s`.
    """
    last, previous = -1, -1
    for frame in range(len(time_s)):
        if not good[frame]:
            continue
        if last >= 0 and time_s[frame] - time_s[last] > patience_s:
            last = -1
        reference = last if last >= 0 else previous
        good[frame] = reference >= 0
        for k in range(2):
            jump = wrapped(angles[frame, k] - angles[reference, k])
            if abs(jump) > limits[k]:
                good[frame] = False
        previous = frame
        if good[frame]:
            last = frame
