"""Sealed files: Parquet in long layout, with the columns `subject`, `time` and one for each quantity.

Rows are sorted by subject and then by time, and a row group holds whole subjects. The footer carries the
table's `Contents` and each subject's count of rows, so a subject's place in the file follows by arithmetic.
Other programs need neither: they see an ordinary table, in which an absent value is null.

pyarrow is imported where it is used. It costs time and memory, and the daemon's own process never needs it.
"""

import base64
import inspect
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from phasord.history._folder import VERSION, DamagedFileError, Interval, whole_file
from phasord.history._rows import Contents, Rows, Values, joined_rows, unpack_contents
from phasord.kernels._jit import Ints

_GROUP_ROWS = 2**14, 2**19
"""Small groups are quick to read one signal from, and many groups make the footer slow to open."""
_GROUPS_WANTED = 64
_PAGE_ROWS = 2 * _GROUP_ROWS[1]
"""A group is read whole, and the compressor starts afresh for each page."""
_LEAST_REPEATS = 64
"""Where a group has this many subjects with the same times, the compressor finds the repeats. That takes under
half as long as working out the times' differences, and costs under 0.1 bytes a row."""
_MESSAGES_PER_GROUP = 4096


def group_rows(total_rows: int) -> int:
    return int(np.clip(total_rows // _GROUPS_WANTED, *_GROUP_ROWS))


def time_array(times_us: Ints) -> Any:
    import pyarrow as pa

    data = pa.py_buffer(np.ascontiguousarray(times_us))
    return pa.Array.from_buffers(pa.timestamp("us", "UTC"), len(times_us), [None, data])


def value_array(values: Values) -> Any:
    """NaN becomes null, since one NaN turns an SQL average into NaN. `pyarrow.array` would import pandas."""
    import pyarrow as pa

    has_gaps = values.dtype.kind == "f" and np.isnan(values.min(initial=0))
    mask = pa.py_buffer(np.packbits(values == values, bitorder="little")) if has_gaps else None
    data = pa.py_buffer(np.ascontiguousarray(values))
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [mask, data])


def text_array(texts: Sequence[bytes]) -> Any:
    import pyarrow as pa

    offsets = np.cumsum([0, *map(len, texts)], dtype=np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(texts))]
    return pa.Array.from_buffers(pa.string(), len(texts), buffers)


def _numbers(column: Any, kind: np.dtype[Any]) -> Values:
    array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    mask, data = array.buffers()
    values: Values = np.frombuffer(data, kind, len(array), array.offset * kind.itemsize)
    if not array.null_count:
        return values
    is_known = np.unpackbits(np.frombuffer(mask, np.uint8), bitorder="little")[array.offset :][: len(array)]
    return np.where(is_known, values, np.nan)


@contextmanager
def parquet_writer(path: Path, schema: Any, times_repeat: bool = False, **options: Any) -> Iterator[Any]:
    """With the encodings that suit times and noisy floats."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    encodings = {
        field.name: "BYTE_STREAM_SPLIT" if pa.types.is_floating(field.type) else "DELTA_BINARY_PACKED"
        for field in schema
        if pa.types.is_primitive(field.type)
    } | ({"time": "PLAIN"} if times_repeat else {})
    if "max_rows_per_page" in inspect.signature(pq.ParquetWriter).parameters:  # older ones have no limit
        options["max_rows_per_page"] = _PAGE_ROWS
    with (
        whole_file(path) as partial,
        pq.ParquetWriter(
            partial,
            schema,
            compression="zstd",
            compression_level=1,
            use_dictionary=["subject"],
            column_encoding=encodings,
            write_statistics=["subject", "time"],
            write_page_checksum=True,
            store_schema=False,
            **options,
        ) as writer,
    ):
        yield writer


class RowWriter:
    """Gathers rows into groups. Give it each subject's rows at once, and the subjects in order."""

    def __init__(self, writer: Any, contents: Contents, rows_per_group: int) -> None:
        self.row_counts = np.zeros(len(contents.subjects), np.int64)
        self._writer, self._subjects, self._rows_per_group = writer, contents.subjects, rows_per_group
        self._waiting: list[Rows] = []
        self._waiting_rows = 0

    def add(self, rows: Rows) -> None:
        self._waiting.append(rows)
        self._waiting_rows += len(rows.subject)
        if 2 * self._waiting_rows >= self._rows_per_group:
            self.flush()

    def flush(self) -> None:
        import pyarrow as pa

        if not self._waiting_rows:
            return
        rows, self._waiting, self._waiting_rows = joined_rows(self._waiting), [], 0
        first, end = int(rows.subject[0]), int(rows.subject[-1]) + 1
        edges = np.searchsorted(rows.subject, np.arange(first, end + 1, dtype=np.int32))
        self.row_counts[first:end] = np.diff(edges)
        names = text_array([subject.encode() for subject in self._subjects[first:end]])
        subjects = pa.DictionaryArray.from_arrays(value_array(rows.subject - first), names, safe=False)
        arrays = [subjects, time_array(rows.time_us), *map(value_array, rows.columns.values())]
        self._writer.write_table(pa.Table.from_arrays(arrays, schema=self._writer.schema), len(rows.subject))


@contextmanager
def row_writer(
    path: Path, contents: Contents, columns: Mapping[str, str], total_rows: int, replaces: Iterable[str]
) -> Iterator[RowWriter]:
    """`columns` gives each one's numpy type. `replaces` names the files whose rows this one takes over."""
    import pyarrow as pa

    fields = [
        pa.field("subject", pa.dictionary(pa.int32(), pa.string()), nullable=False),
        pa.field("time", pa.timestamp("us", "UTC"), nullable=False),
        *(pa.field(name, pa.from_numpy_dtype(np.dtype(kind))) for name, kind in columns.items()),
    ]
    rows_per_group = group_rows(total_rows)
    subjects_per_group = len(contents.subjects) * min(1, rows_per_group / max(total_rows, 1))
    times_repeat = contents.is_per_set and subjects_per_group >= _LEAST_REPEATS
    with parquet_writer(path, pa.schema(fields), times_repeat, write_batch_size=_GROUP_ROWS[0]) as writer:
        rows = RowWriter(writer, contents, rows_per_group)
        yield rows
        rows.flush()
        counts = zlib.compress(rows.row_counts.astype("<i4").tobytes())
        ours = {
            "phasord.contents": base64.b64encode(contents.packed),
            "phasord.rows": base64.b64encode(counts),
        }
        writer.add_key_value_metadata(ours | _provenance(replaces))


def write_messages(
    path: Path, messages: Iterable[Sequence[tuple[int, bytes]]], replaces: Iterable[str]
) -> None:
    """The messages come in runs, so that not all need be in memory."""
    import pyarrow as pa

    schema = pa.schema([("time", pa.timestamp("us", "UTC")), ("message", pa.string())])
    with parquet_writer(path, schema) as writer:
        for run in filter(None, messages):
            times_us, texts = zip(*run, strict=True)
            arrays = [time_array(np.array(times_us, np.int64)), text_array(texts)]
            writer.write_table(pa.Table.from_arrays(arrays, schema=schema), _MESSAGES_PER_GROUP)
        writer.add_key_value_metadata(_provenance(replaces))


def _provenance(replaces: Iterable[str]) -> dict[str, bytes]:
    return {"phasord.version": b"%d" % VERSION, "phasord.replaces": " ".join(replaces).encode()}


@contextmanager
def _decoding() -> Iterator[None]:
    """pyarrow raises OSError both for what the system refuses, with its number, and for what is damaged."""
    import pyarrow as pa

    try:
        yield
    except (OSError, ValueError, LookupError, TypeError, zlib.error, pa.ArrowException) as error:
        if getattr(error, "errno", None) or isinstance(error, MemoryError):
            raise
        raise DamagedFileError(str(error).strip().partition("\n")[0]) from error


class ParquetFile:
    """An open file, which can still be read once it has been deleted."""

    def __init__(self, path: Path) -> None:
        import pyarrow as pa
        import pyarrow.parquet as pq

        self.path = path
        with _decoding():
            self._file = pq.ParquetFile(
                pa.OSFile(str(path)), page_checksum_verification=True, pre_buffer=False
            )
            self._footer = self._file.metadata.metadata
            self.replaces: list[str] = self._footer[b"phasord.replaces"].decode().split()


class MessageFile(ParquetFile):
    def runs(self, interval: Interval) -> Iterator[list[tuple[int, bytes]]]:
        for group in range(self._file.num_row_groups):
            with _decoding():
                times = self._file.metadata.row_group(group).column(0).statistics
                if times.min_raw >= interval.end_us or times.max_raw < interval.start_us:
                    continue
                table = self._file.read_row_group(group, use_threads=False)
                times_us = _numbers(table["time"], np.dtype(np.int64)).tolist()
                messages = zip(times_us, table["message"].to_pylist(), strict=True)
            yield [(at, text.encode()) for at, text in messages if interval.start_us <= at < interval.end_us]


class SealedFile(ParquetFile):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with _decoding():
            self.contents = unpack_contents(base64.b64decode(self._footer[b"phasord.contents"]))
            counts = np.frombuffer(zlib.decompress(base64.b64decode(self._footer[b"phasord.rows"])), "<i4")
            self._counts: Ints = counts.astype(np.int64)
            self._starts = np.cumsum(self._counts) - self._counts
            groups = map(self._file.metadata.row_group, range(self._file.num_row_groups))
            self._group_starts = np.cumsum([0, *(group.num_rows for group in groups)])
            if self._group_starts[-1] != self._counts.sum():
                raise ValueError("its counts of rows disagree")

    def row_counts(self) -> Ints:
        return self._counts

    def rows(self, batches: Iterable[Ints], columns: Sequence[str], interval: Interval) -> Iterator[Rows]:
        """For each batch of subjects' positions, in rising order."""
        held: tuple[int, Rows] | None = None
        for subjects in batches:
            parts = []
            subjects = subjects[self._counts[subjects] > 0]
            groups = np.searchsorted(self._group_starts, self._starts[subjects], "right") - 1
            for group in np.unique(groups).tolist():
                if not held or held[0] != group:
                    held = group, self._group(group, columns)
                parts.append(self._part(held[1], group, subjects[groups == group], interval))
            yield joined_rows(parts) if parts else self._no_rows(columns)

    def _part(self, rows: Rows, group: int, subjects: Ints, interval: Interval) -> Rows:
        first, last = self._starts[subjects[[0, -1]]] - self._group_starts[group]
        rows = rows.take(slice(first, last + self._counts[subjects[-1]]))
        if len(rows.subject) > self._counts[subjects].sum():
            rows = rows.take(np.isin(rows.subject, subjects))
        if rows.time_us.min() < interval.start_us or rows.time_us.max() >= interval.end_us:
            rows = rows.take((rows.time_us >= interval.start_us) & (rows.time_us < interval.end_us))
        return rows

    def _group(self, group: int, columns: Sequence[str]) -> Rows:
        first, end = np.searchsorted(self._starts, self._group_starts[group : group + 2])
        subject = np.repeat(np.arange(first, end, dtype=np.int32), self._counts[first:end])
        with _decoding():
            table = self._file.read_row_group(group, ["time", *columns], use_threads=False)
            if len(table) != len(subject):
                raise ValueError("a row group is not whole")
            values = {name: _numbers(table[name], _numpy_type(table[name].type)) for name in columns}
            return Rows(subject, _numbers(table["time"], np.dtype(np.int64)), values)

    def _no_rows(self, columns: Sequence[str]) -> Rows:
        schema = self._file.schema_arrow
        values = {name: np.zeros(0, _numpy_type(schema.field(name).type)) for name in columns}
        return Rows(np.zeros(0, np.int32), np.zeros(0, np.int64), values)


def _numpy_type(arrow_type: Any) -> np.dtype[Any]:
    return np.dtype({"float": "<f4", "double": "<f8", "int32": "<i4"}[str(arrow_type)])
