"""Writing a span of the history to a file for other programs. Memory does not grow with the span."""

import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from phasord.grid._figures import PLOT_SUFFIXES, saved_figure
from phasord.grid._input.errors import InputError
from phasord.grid._input.tables import write_table
from phasord.history._comtrade import status_signals, write_comtrade
from phasord.history._folder import RESULTS, SIGNALS, whole_file
from phasord.history._parquet import parquet_writer, text_array, value_array
from phasord.history._plots import draw
from phasord.history._reader import History, Moment, Patterns, Traces

_PLOT_SIZE_IN = 11, 4


def export(
    history: History,
    patterns: Patterns,
    start: Moment,
    end: Moment,
    path: Path | str,
    progress: Callable[[float, float], None] = lambda done, total: None,
) -> int:
    """Write `.csv`, `.parquet`, `.cfg` (COMTRADE, with its `.dat`) or a plot, by the path's ending.

    Returns the count of rows, which is 0 for a plot. A file appears whole or not at all.
    """
    suffix = (path := Path(path)).suffix.lower()
    if path.is_dir():
        raise InputError(f"{path} is a folder; give the name of a file")
    if blocking := next((parent for parent in path.parents if parent.is_file()), None):
        raise InputError(f"{path} cannot be written, as {blocking} is a file and not a folder")
    if suffix in PLOT_SUFFIXES:
        with saved_figure(path, *_PLOT_SIZE_IN) as figure:
            draw(history, patterns, start, end, figure)
        return 0
    if suffix not in (".csv", ".parquet", ".cfg"):
        raise InputError(
            f"{path}: end the name in .csv, .parquet, .cfg (COMTRADE), or for a plot .png, .svg or .pdf"
        )
    view, signals = history._find(patterns, start, end, (SIGNALS, RESULTS))
    held, status = view.held(), status_signals(signals, view.catalogue) if suffix == ".cfg" else []

    def pieces() -> Iterator[Traces]:
        for piece in history._pieces(view, list(dict.fromkeys([*signals, *status]))):
            yield piece
            progress(piece.time_ns[-1] / 1e3 - held.start_us, held.end_us - held.start_us)

    if suffix == ".cfg":
        return write_comtrade(path, pieces(), signals, view.catalogue, held)
    return _write_csv(path, pieces(), signals) if suffix == ".csv" else _write_parquet(path, pieces())


def _write_csv(path: Path, pieces: Iterable[Traces], signals: Sequence[str]) -> int:
    import pyarrow as pa
    from pyarrow import csv

    titles, count = io.StringIO(), 0
    write_table(titles, ["time", *signals], [])
    options = csv.WriteOptions(include_header=False, quoting_style="none")
    with whole_file(path) as partial, partial.open("wb") as file:
        file.write(titles.getvalue().encode())
        for piece in pieces:
            times = np.datetime_as_string(piece.time_ns.astype("datetime64[ns]"), "us", "UTC")
            arrays = [text_array(times.astype("S").tolist()), *map(value_array, piece.values.values())]
            csv.write_csv(pa.Table.from_arrays(arrays, ["time", *signals]), file, options)
            count += len(times)
    return count


def _write_parquet(path: Path, pieces: Iterator[Traces]) -> int:
    tables = map(Traces.to_arrow, pieces)
    first, count = next(tables), 0
    with parquet_writer(path, first.schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table)
            count += len(table)
    return count
