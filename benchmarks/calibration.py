"""The time and memory of one fit of the calibration, on a full record, with curved current transformers."""

import resource
import time

from benchmarks._harness import case, duration, print_table
from tests.support.calibration import DAY_S, Days

GRIDS = "case118", "case_ACTIVSg500", "case_ACTIVSg2000"
BLOCKS = 72
"""As many as the record holds of the largest grid."""


def main() -> None:
    Days(case("case14")).run(DAY_S / 2).calibrate()  # loads the kernels
    rows = []
    for name in GRIDS:
        days = Days(case(name), curved=True).run(DAY_S, DAY_S / BLOCKS)
        start_s = time.process_time()
        result = days.calibrate()
        took_s, channels = time.process_time() - start_s, len(days.rows)
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        sizes = f"{len(days.file.buses):,}", f"{channels:,}"
        rows.append(
            [*sizes, result.verdict, duration(took_s), duration(took_s / channels), f"{peak_mb:.0f} MB"]
        )
    columns = ["Buses", "Channels", "Status", "One fit", "For each channel", "Peak of the process"]
    print_table("Calibrating a day of every bus's voltage, branch currents and injection", columns, rows)


if __name__ == "__main__":
    main()
