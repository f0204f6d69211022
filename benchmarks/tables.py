"""Replaying a large CSV recording, beside pandas reading it. `python -m benchmarks.tables 500` takes 500 MB."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks._harness import duration, print_table

PMUS, CHANNELS, RATE_HZ = 20, ("VA", "VB", "VC", "IA", "IB", "IC"), 30
START_S = 1_767_614_400
TITLES = ["Freq", *(f"{channel} {part}" for channel in CHANNELS for part in ("Mag", "Ang"))]


def readings() -> Iterator[tuple[str, list[list[str]]]]:
    """Each time, with each PMU's cells. The same second's noise comes round again."""
    means = [60.0, *(part for size in (132e3, 400) for angle in (10, -110, 130) for part in (size, angle))]
    values = means * (1 + 1e-4 * np.random.default_rng(0).standard_normal((RATE_HZ, PMUS, len(means))))
    cells = np.char.mod("%.7g", values).tolist()
    for slot in range(10**9):
        yield str(np.datetime64(START_S * 1000 + round(slot * 1000 / RATE_HZ), "ms")), cells[slot % RATE_HZ]


def a_column_for_each_signal() -> Iterator[str]:
    yield "Time," + ",".join(f"PMU {pmu}:{title}" for pmu in range(PMUS) for title in TITLES) + "\n"
    for time, pmus in readings():
        yield f"{time},{','.join(map(','.join, pmus))}\n"


def a_row_for_each_signal() -> Iterator[str]:
    yield "Time,Tag,Value\n"
    tags = [f"PMU {pmu}:{title}" for pmu in range(PMUS) for title in TITLES]
    for time, pmus in readings():
        cells = (cell for own in pmus for cell in own)
        yield "".join(f"{time},{tag},{cell}\n" for tag, cell in zip(tags, cells, strict=True))


def cost(*arguments: str) -> tuple[float, str]:
    """The processor time and the peak memory of a Python process."""
    process = subprocess.Popen(
        [sys.executable, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return usage.ru_utime + usage.ru_stime, f"{usage.ru_maxrss * 1024 / 1e6:.0f} MB"


def main(size_mb: float) -> None:
    rows = []
    for layout in (a_column_for_each_signal, a_row_for_each_signal):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "recording.csv"
            with path.open("w") as file:
                written = 0
                for text in layout():
                    if (written := written + file.write(text)) >= size_mb * 1e6:
                        break
            ours_s, ours_memory = cost("-m", "phasord.cli", "replay", str(path), "--topic", "alarms")
            peer_s, peer_memory = cost("-c", f"import pandas; pandas.read_csv({str(path)!r})")
        name = layout.__name__.replace("_", " ").capitalize()
        rows.append([name, duration(ours_s), ours_memory, duration(peer_s), peer_memory])
    columns = ["Layout", "phasord replay", "Its memory", "pandas.read_csv", "Its memory"]
    print_table(f"A CSV recording of {size_mb:g} MB: {PMUS} PMUs at {RATE_HZ} frames/s", columns, rows)


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else 100)
