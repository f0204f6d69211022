"""One PMU's readings as the fields of a message."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from phasord.kernels._jit import Complexes
from phasord.protocol import PmuConfiguration


def polar(phasors: Complexes) -> list[tuple[float, float]]:
    """Magnitudes, and angles in (-180, 180] degrees."""
    angle_deg = np.angle(phasors, deg=True)
    return list(
        zip(np.abs(phasors).tolist(), np.where(angle_deg <= -180, 180.0, angle_deg).tolist(), strict=True)
    )


def pmu_fields(
    pmu: PmuConfiguration,
    stat: int,
    frequency_hz: float,
    rocof_hz_s: float,
    phasors: Sequence[tuple[float, float]],
    analogs: Sequence[float],
    digitals: Sequence[int],
) -> dict[str, Any]:
    return {
        "idcode": pmu.idcode,
        "station": pmu.station,
        "stat": stat,
        "frequency_hz": frequency_hz,
        "rocof_hz_s": rocof_hz_s,
        "phasors": [
            {"name": channel.name, "magnitude": magnitude, "angle_deg": angle_deg}
            for channel, (magnitude, angle_deg) in zip(pmu.phasors, phasors, strict=True)
        ],
        "analogs": analogs,
        "digitals": digitals,
    }
