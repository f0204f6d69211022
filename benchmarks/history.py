"""The history: its bytes, its cost in CPU time, and how quickly it is read.

    python -m benchmarks.history [--size PMUS]...

The bytes need the field recordings, in `recordings/` under $PHASORD_TEST_DATA.
"""

import argparse
import os
import statistics
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks._harness import duration, median_s, print_table
from benchmarks.realtime import make_simulation
from phasord.daemon._history.feed import HistoryFeed
from phasord.daemon._loading import load_site
from phasord.daemon._outputs.recorder import Recorder
from phasord.daemon._pipeline import Pipeline
from phasord.daemon._recordings.frames import TableOptions
from phasord.daemon._recordings.merge import merge_recordings
from phasord.daemon._replay import Replay
from phasord.daemon._settings.history import HistorySettings
from phasord.daemon._settings.outputs import RecordingSettings
from phasord.history import History, export
from phasord.history._rows import Contents
from phasord.history._spool import Spool
from phasord.history._upkeep import keep_up
from phasord.history._writer import Policy, SpoolWriter

RATE = 60
SETS_PER_WRITE = 24
START_US = 1_767_571_200 * 10**6
SPANS_S = {118: (10, 600), 9241: (2, 30)}
"""Of data that go through the pipeline, and of the file into which those are repeated for sealing."""


def folder_bytes(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def cpu_s(work: Callable[[], object]) -> float:
    began_s = time.process_time()
    work()
    return time.process_time() - began_s


def aligned_sets(site, files):
    """As the aligner gives them to the pipeline."""
    replay, sets = Replay(site.without_analytics(), (), lambda topic, message: None), []
    replay.pipeline.process = lambda aligned: sets.append(aligned) or ()
    replay.run(merge_recordings(files, TableOptions()))
    return sets


def write_plain(history: History, patterns, path: Path) -> int:
    """One wide table with pyarrow's defaults. Returns the count of values."""
    table = history.read(patterns).to_arrow()
    pq.write_table(table, path)
    return sum(len(column) - column.null_count for column in table.columns[1:])


def column_bytes(folder: Path, columns: set[str]) -> int:
    """Without the subjects, the times and the footers, which weigh on a short recording."""
    groups = [
        footer.row_group(number)
        for footer in map(pq.read_metadata, folder.rglob("*.parquet"))
        for number in range(footer.num_row_groups)
    ]
    chunks = [group.column(number) for group in groups for number in range(group.num_columns)]
    return sum(chunk.total_compressed_size for chunk in chunks if chunk.path_in_schema in columns)


def bytes_row(recording: Path, folder: Path) -> list[object]:
    signals, sizes = ("channel:*", "pmu:*/frequency_hz", "pmu:*/rocof_hz_s"), []
    for is_rounded in (False, True):
        site = load_site(None)
        settings = site.settings.model_copy(update={"history": HistorySettings(round_channels=is_rounded)})
        replay = Replay(
            replace(site, settings=settings), (), lambda *_: None, history_folder=folder / str(is_rounded)
        )
        replay.run(merge_recordings([recording], TableOptions()))
        sizes.append(
            sum(folder_bytes(folder / str(is_rounded) / "signals" / each) for each in ("channels", "pmus"))
        )
    stored, quantities = folder / "False/signals", {"magnitude", "angle_deg", "frequency_hz", "rocof_hz_s"}
    sizes.insert(1, sum(column_bytes(stored / each, quantities) for each in ("channels", "pmus")))
    values = write_plain(History(folder / "False"), signals, folder / "plain.parquet")
    sets = aligned_sets(site, [recording])
    recorder = Recorder(RecordingSettings(clips=False), folder / "recording", replay.pipeline.timeline.format)
    for aligned in sets:
        recorder.on_set(aligned, {})
    recorder.close()
    sizes += [(folder / "plain.parquet").stat().st_size, folder_bytes(folder / "recording")]
    return [recording.stem, f"{values:,}", *(f"{size / values:.2f}" for size in sizes)]


def cost_row(pmus: int, folder: Path) -> list[object]:
    """Two pipelines take turns with each set, one with a history and one without."""
    seconds, file_s = SPANS_S[pmus]
    simulation = make_simulation(pmus)
    files, site = simulation.record(folder, seconds), load_site(simulation.write_site(folder))
    sets = aligned_sets(site, files)
    pipelines = [Pipeline(site, lambda *_: None, lambda alarm: None, topics=site.analytics) for _ in range(2)]
    feed = HistoryFeed(pipelines[1], HistorySettings(), folder / "history", Policy())
    feed.attach()
    for pipeline in pipelines:
        pipeline.runner.start = lambda *_: None  # the daemon's jobs run elsewhere
        pipeline.warm_up()
    to_state_s, whole_s, writes_s = ([], []), ([], []), []
    for number, aligned in enumerate(sets):
        for which in (0, 1) if number % 2 else (1, 0):
            began_s, steps = time.thread_time(), pipelines[which].process(aligned)
            next(steps)
            to_state_s[which].append(time.thread_time() - began_s)
            list(steps)
            whole_s[which].append(time.thread_time() - began_s)
        if number % SETS_PER_WRITE == SETS_PER_WRITE - 1:
            writes_s.append(cpu_s(feed.write_queued))
    feed.writer.end_spools()
    to_state_s, whole_s = ([statistics.median(each) for each in pair] for pair in (to_state_s, whole_s))
    write_voltages(folder / "first", 1, RATE, 1)  # the worker imports pyarrow and loads its kernel only once
    values = lengthen_spools(folder / "history", file_s)
    shares = (
        (whole_s[1] - whole_s[0]) * RATE,
        statistics.median(writes_s) * RATE / SETS_PER_WRITE,
        cpu_s(lambda: keep_up(folder / "history", Policy())) / file_s,
    )
    return [
        f"{pmus:,}",
        f"{values * RATE:,}",
        f"{to_state_s[1] / to_state_s[0]:.2f}",
        f"{whole_s[1] / whole_s[0]:.2f} of {duration(whole_s[0])}",
        *(f"{share:.1%}" for share in (*shares, sum(shares))),
        f"{recording_share(sets, folder):.1%}",
        f"{plain_share(values, folder):.1%}",
    ]


def lengthen_spools(folder: Path, file_s: int) -> int:
    """Fill each spool of signals with its own sets in a random order. Returns the count of values in a set."""
    writer, values, random = SpoolWriter(folder, Policy()), 0, np.random.default_rng(0)
    for file in writer.folder.spools():
        if file.kind == "signals":
            spool = Spool(file.path)
            sets = spool.records()["values"].copy()
            file.path.unlink()
            values += sets[0].size
            for at_us in np.array_split(times_us(0, file_s), file_s):
                writer.add_sets(spool.contents, at_us, sets[random.integers(len(sets), size=len(at_us))])
    writer.end_spools()
    return values


def recording_share(sets, folder: Path) -> float:
    def record() -> None:
        recorder = Recorder(RecordingSettings(), folder / "recording", lambda time_ns: f"{time_ns}.000Z")
        for aligned in sets:
            recorder.on_set(aligned, {})
        recorder.close()

    return cpu_s(record) * RATE / len(sets)


def plain_share(values: int, folder: Path) -> float:
    """Ten seconds of as many noisy values, a column for each signal, with pyarrow's defaults."""
    columns = np.random.default_rng(0).normal(1, 1e-3, (min(values, 5000), 10 * RATE)).astype(np.float32)
    table = pa.Table.from_arrays(list(columns), list(map(str, range(len(columns)))))
    return cpu_s(lambda: pq.write_table(table, folder / "plain.parquet")) / 10 * values / len(columns)


def times_us(start_s: float, seconds: float, rate: float = RATE):
    return START_US + np.rint((start_s + np.arange(round(seconds * rate)) / rate) * 1e6).astype(np.int64)


def write_voltages(folder: Path, seconds: int, rate: float, file_s: int) -> History:
    contents = Contents("state", [f"bus:{k}" for k in range(118)], ["vm_pu", "va_deg", "sigma_pu"], True)
    writer, random = SpoolWriter(folder, Policy(file_s=file_s)), np.random.default_rng(0)
    for start_s in range(0, seconds, file_s):
        at_us = times_us(start_s, file_s, rate)
        writer.add_sets(contents, at_us, 1 + 1e-3 * random.standard_normal((len(at_us), 3, 118), np.float32))
    writer.end_spools()
    keep_up(folder, writer.policy)
    return History(folder)


def reading_rows(folder: Path) -> list[list[object]]:
    """The week is written at a set a minute, which gives overviews of minutes and hours of their full size."""
    write_voltages(folder / "hour", 3600, RATE, 600)
    write_voltages(folder / "week", 7 * 86_400, 1 / 60, 3600)
    reads = {
        "An hour of one signal": (lambda: History(folder / "hour").read("bus:60/vm_pu"), "hour/signals"),
        "A week's overview of one signal, in steps of 10 min": (
            lambda: History(folder / "week").overview("bus:60/vm_pu", step_s=600),
            "week/overview-1min",
        ),
    }
    rows = []
    for title, (ours, files) in reads.items():
        path = folder / files / "state"
        peer_s = median_s(lambda path=path: pd.read_parquet(path, filters=[("subject", "==", "bus:60")]))
        rows.append([title, duration(ours_s := median_s(ours)), duration(peer_s), f"{ours_s / peer_s:.2f}"])
    return rows


def export_peaks_mb(folder: Path, minutes: list[int]) -> list[str]:
    peaks = []
    for count in minutes:
        tracemalloc.start()
        export(History(folder / "hour"), "bus:*/vm_pu", None, f"+{count}min", folder / "export.parquet")
        peaks.append(f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f}")
        tracemalloc.stop()
    return peaks


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, choices=SPANS_S, action="append")
    sizes = parser.parse_args().size

    def in_scratch(work, *arguments):
        with tempfile.TemporaryDirectory() as folder:
            return work(*arguments, Path(folder))

    recordings = sorted(Path(os.environ.get("PHASORD_TEST_DATA", "/nonexistent")).glob("recordings/*.csv"))
    if not sizes:
        columns = [
            "Recording",
            "Values",
            "History",
            "Its values alone",
            "Rounded",
            "Plain Parquet",
            "C37.118 recording",
        ]
        print_table("Bytes for each value", columns, [in_scratch(bytes_row, path) for path in recordings])
    columns = [
        "PMUs",
        "Values a second",
        "Time to the state, ratio",
        "Whole frame path, ratio",
        "Copying",
        "Spool",
    ]
    columns += ["Sealing", "In all", "C37.118 recording", "Plain Parquet"]
    rows = [in_scratch(cost_row, pmus) for pmus in sizes or SPANS_S]
    print_table(f"The history's cost at {RATE} frames/s, as a share of one core", columns, rows)
    if not sizes:
        with tempfile.TemporaryDirectory() as name:
            columns = ["At 118 PMUs", "History", "pandas, on the same files", "Ratio"]
            print_table("Reading", columns, reading_rows(Path(name)))
            minutes = [20, 40, 60]
            titles = [f"{count} min" for count in minutes]
            print_table(
                "Peak memory of exporting 118 signals, in MB", titles, [export_peaks_mb(Path(name), minutes)]
            )


if __name__ == "__main__":
    main()
