"""Counting each PMU's good and bad frames, and measuring its gaps and its noise."""

import numpy as np

from phasord.kernels._jit import Bools, Complexes, Floats, Ints, kernel
from phasord.kernels._screens import FROZEN, IDLE, Records

COUNTS = ("received", "invalid", "unlocked", "frozen", "idle")
TALLY = np.dtype(
    [
        *((name, "i8") for name in COUNTS),
        ("voltage", "i8"),  # the position of its first voltage phasor, or -1
        ("period_ns", "i8"),
        ("usable_ns", "i8"),  # the time of its last usable frame
        ("longest_gap_ns", "i8"),
        # The last two usable frames, and how many have come in a row.
        ("run", "i8"),
        ("phasors", "c16", 2),
        ("frequencies_hz", "f8", 2),
        # Sums of the sizes of second differences, in which a steady drift cancels, and their counts.
        ("magnitude_bends", "f8"),
        ("angle_bends", "f8"),
        ("phasor_bend_count", "i8"),
        ("frequency_bends", "f8"),
        ("frequency_bend_count", "i8"),
    ]
)


@kernel
def tally_frames(
    time_ns: int,
    present: Bools,
    trusted: Bools,
    synchronised: Bools,
    stat: Ints,
    verdicts: Ints,
    phasors: Complexes,
    frequency_hz: Floats,
    tallies: Records,
) -> None:
    for pmu in range(len(present)):
        if not present[pmu]:
            continue
        own = tallies[pmu]
        own["received"] += 1
        if not trusted[pmu]:
            has_good_stat = stat[pmu] & 0xC000 == 0
            if has_good_stat and verdicts[pmu] == FROZEN:
                own["frozen"] += 1
            elif has_good_stat and verdicts[pmu] == IDLE:
                own["idle"] += 1
            else:
                own["invalid"] += 1
            continue
        own["unlocked"] += not synchronised[pmu]
        gap_ns = time_ns - own["usable_ns"] - own["period_ns"]
        own["usable_ns"] = time_ns
        if 2 * gap_ns > own["period_ns"]:
            own["longest_gap_ns"], own["run"] = max(own["longest_gap_ns"], gap_ns), 0
        phasor = phasors[own["voltage"]] if own["voltage"] >= 0 else 0j
        older, old = own["phasors"][0], own["phasors"][1]
        if own["run"] >= 2:
            size = old.real**2 + old.imag**2
            if size > 0:
                # Its distance from 1 is the second difference of the phasor's logarithm.
                bend = phasor * older * (old * old).conjugate() * (1 / size**2)
                if abs(bend.real - 1) < 1:
                    own["magnitude_bends"] += abs(bend.real - 1)
                    own["angle_bends"] += abs(bend.imag)
                    own["phasor_bend_count"] += 1
            bend_hz = abs(frequency_hz[pmu] - 2 * own["frequencies_hz"][1] + own["frequencies_hz"][0])
            if bend_hz < np.inf:
                own["frequency_bends"] += bend_hz
                own["frequency_bend_count"] += 1
        own["phasors"][0], own["phasors"][1] = old, phasor
        own["frequencies_hz"][0], own["frequencies_hz"][1] = own["frequencies_hz"][1], frequency_hz[pmu]
        own["run"] += 1
