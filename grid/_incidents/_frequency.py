"""The frequency of the grid as a whole, and what it did after a disturbance.

The median PMU swings with its own area. The mean of all PMUs, each weighted by the machines nearest to it, comes
close to the frequency of the centre of inertia, which does not swing.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from phasord.grid._arithmetic import running_median
from phasord.grid._incidents._surroundings import electrical_graph, typical_ratings_pu
from phasord.grid._network import Network
from phasord.kernels._jit import Floats, Ints

_BEFORE_S = 5.0
_SMOOTHING_S = 0.3
"""Long enough to pass over the spike that a jump of the angles makes in a PMU's frequency."""
_ROCOF_FROM_S, _ROCOF_TO_S = 0.15, 0.65
_SETTLED_AFTER_S, _SETTLED_OVER_S = 10.0, 5.0
EXCURSION_S = 5.0
_LONGEST_GAP_S = 0.5
_ONSET_SHARE = 0.1


class FrequencyResponse(NamedTuple):
    before_hz: float
    extreme_hz: float
    """The nadir, or the peak if that is further from `before_hz`."""
    extreme_after_s: float
    rocof_hz_s: float | None
    settling_hz: float | None


def inertia_weights(network: Network, pmu_buses: Ints) -> Floats:
    """Per PMU: the ratings of the machines to which no other is nearer. A PMU with no bus has -1."""
    if not len(metered := np.unique(pmu_buses[pmu_buses >= 0])):
        return np.ones(len(pmu_buses))
    nearest = csgraph.dijkstra(electrical_graph(network), False, metered, True, min_only=True)[2]
    of_unit = nearest[network.generators.bus_position]
    of_bus = np.bincount(of_unit[of_unit >= 0], typical_ratings_pu(network)[of_unit >= 0], len(nearest) + 1)
    sharing = np.bincount(pmu_buses[pmu_buses >= 0], minlength=len(of_bus)).clip(1)
    return np.asarray((of_bus / sharing)[pmu_buses])


def frequency_response(times_s: Floats, frequency_hz: Floats, imbalance_s: float) -> FrequencyResponse | None:
    """The disturbance begins at 0, and leaves generation and load unequal from `imbalance_s` on."""
    times_s, frequency_hz = times_s[frequency_hz == frequency_hz], frequency_hz[frequency_hz == frequency_hz]
    is_before, is_after = (times_s > -_BEFORE_S) & (times_s < -_SMOOTHING_S / 2), times_s > 0
    if not (is_before.any() and is_after.sum() > 2):
        return None
    before_hz, smooth_hz = float(np.median(frequency_hz[is_before])), _smoothed(times_s, frequency_hz)
    extreme = np.argmax(np.abs(smooth_hz - before_hz) * is_after)
    is_early = (times_s > imbalance_s + _ROCOF_FROM_S) & (times_s < imbalance_s + _ROCOF_TO_S)
    rocof_hz_s = (
        float(np.polyfit(times_s[is_early], frequency_hz[is_early], 1)[0]) if is_early.sum() > 2 else None
    )
    is_settled = times_s[-1] >= imbalance_s + _SETTLED_AFTER_S
    settling_hz = float(frequency_hz[times_s > times_s[-1] - _SETTLED_OVER_S].mean()) if is_settled else None
    return FrequencyResponse(
        before_hz, float(smooth_hz[extreme]), float(times_s[extreme]), rocof_hz_s, settling_hz
    )


def find_excursion(times_s: Floats, deviation_hz: Floats, least_hz: float) -> tuple[float, float] | None:
    """When the frequency began to leave its nominal and by how much, if it has just gone that far without a gap."""
    times_s, deviation_hz = times_s[deviation_hz == deviation_hz], deviation_hz[deviation_hz == deviation_hz]
    if len(times_s) < 5 or np.ptp(deviation_hz) < least_hz:
        return None
    gaps = np.flatnonzero(np.diff(times_s) > max(_LONGEST_GAP_S, 2.5 * np.median(np.diff(times_s))))
    times_s, deviation_hz = (x[gaps[-1] + 1 if len(gaps) else 0 :] for x in (times_s, deviation_hz))
    if np.count_nonzero(is_now := times_s > times_s[-1] - _SMOOTHING_S) == len(times_s):
        return None
    smooth_hz, now_hz = (
        _smoothed(times_s, deviation_hz),
        deviation_hz[is_now][np.abs(deviation_hz[is_now]).argmin()],
    )
    gone_hz = (now_hz - smooth_hz) * np.sign(now_hz)
    if (step_hz := float(gone_hz.max())) < least_hz or abs(now_hz) < least_hz / 2:
        return None
    onset = np.flatnonzero(gone_hz >= (1 - _ONSET_SHARE) * step_hz)[-1]
    return float(times_s[onset]), float(step_hz * np.sign(now_hz))


def _smoothed(times_s: Floats, values: Floats) -> Floats:
    reach = max(1, round(_SMOOTHING_S / 2 / np.median(np.diff(times_s))))
    return running_median(values, reach)
