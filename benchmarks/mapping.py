"""How much of a channel map `phasord map` gets right, on simulated sites with the field's errors."""

import time

import numpy as np

from benchmarks._harness import case, duration, print_table
from phasord.grid._mapping.draft import draft_map
from tests.support.unmapped import OTHER_STYLES, nameless, unmapped_site

SEEDS = range(20, 23)
SITES = [
    ("ACTIVSg500", 100, "Abbreviated in six styles", {}),
    ("ACTIVSg500", 100, "The same, with currents in the file's order", {"is_ordered": True}),
    ("ACTIVSg500", 100, "Five other styles", {"styles": OTHER_STYLES}),
    ("ACTIVSg500", 100, "No names", {"styles": [nameless]}),
    ("ACTIVSg2000", 100, "Five other styles", {"styles": OTHER_STYLES}),
    ("ACTIVSg2000", 100, "The same, with loads 30 % stale", {"styles": OTHER_STYLES, "stale": 0.3}),
]


def main() -> None:
    rows = []
    for grid, pmus, names, options in SITES:
        scores, start_s = [], time.process_time()
        for seed in SEEDS:
            site = unmapped_site(case(f"case_{grid}"), pmus, seed, **options)
            scores.append(site.score(draft_map(site.file, site.heard)))
        shares = (f"{100 * share:.1f} %" for share in np.mean(scores, axis=0))
        rows.append([grid, names, *shares, duration((time.process_time() - start_s) / len(SEEDS))])
    columns = ["Grid", "Stations' names", "Right", "Marked doubtful", "Wrong and not marked", "Time"]
    print_table(f"Rows of the map, for 100 three-phase PMUs; the mean of {len(SEEDS)} sites", columns, rows)


if __name__ == "__main__":
    main()
