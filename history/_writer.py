"""Appending to the spools. Everything here blocks, so the daemon does it in a thread."""

import errno
import fcntl
import time
from collections.abc import Sequence
from dataclasses import dataclass
from io import FileIO
from pathlib import Path

import numpy as np

from phasord.history._folder import (
    DAY_US,
    MESSAGES,
    RESULTS,
    SIGNALS,
    Folder,
    Interval,
    check_room,
    size_bytes,
)
from phasord.history._rows import Contents, Values
from phasord.history._spool import Records, checksums, header, message_line, record_type
from phasord.history._summaries import run_starts
from phasord.kernels._jit import Ints

_MOST_SPOOL_BYTES = 1.5e9
_SPOOL_SHARE = 1 / 30
"""Of the cap, so that it never has to delete much at once."""
_SPOOLS_IN_RESERVE = 3
"""One round of spools is being sealed, its files are being written, and the next round is growing."""
_IDLE_MARGIN_S = 5.0
_CHECK_ROOM_EVERY_BYTES = 2**20

STATE_STEPS = {
    "vm_pu": 2**-18,
    "va_deg": 2**-12,
    "sigma_pu": 2**-22,
    "p_from_mw": 2**-10,
    "q_from_mvar": 2**-10,
}
"""Far below any estimate's error. A power of two leaves zeros in a float's last bits, which then compress."""
CHANNEL_STEPS = {"angle_deg": 2**-10, "frequency_hz": 2**-14, "rocof_hz_s": 2**-10}
_MAGNITUDE_BITS = 16


@dataclass(frozen=True)
class Policy:
    max_bytes: float = float("inf")
    file_s: float = 600.0
    round_channels: bool = False
    has_outbox: bool = False

    @property
    def spool_bytes(self) -> float:
        """All spools are ended when together they reach this size."""
        return min(_MOST_SPOOL_BYTES, _SPOOL_SHARE * self.max_bytes)

    @property
    def sealed_bytes(self) -> float:
        return self.max_bytes - _SPOOLS_IN_RESERVE * self.spool_bytes


@dataclass
class _OpenSpool:
    file: FileIO
    interval: Interval
    digest: str


class SpoolWriter:
    """Its methods raise OSError, after which it can be used again. A spool is locked while it is open."""

    def __init__(self, path: Path, policy: Policy) -> None:
        self.folder, self.policy = Folder(path), policy
        self.rounds = 0
        """How often spools have been ended, each time leaving something to seal."""
        self._open: dict[tuple[str, str], _OpenSpool] = {}
        self._open_bytes = self._unchecked_bytes = self._round_end_us = 0
        self._began_s = 0.0

    def add_sets(self, contents: Contents, times_us: Ints, values: Sequence[Values]) -> None:
        """For each time, an array of quantities by subjects."""
        records = np.zeros(len(times_us), record_type(contents))
        records["time_us"] = times_us
        for row, each in zip(records["values"], values, strict=True):
            row[:] = each
        for place, quantity in enumerate(contents.quantities):
            self._round(quantity, records["values"][:, place])
        self._add_records(SIGNALS, contents, records)

    def add_results(self, contents: Contents, time_us: int, subjects: Ints, values: Values) -> None:
        """`values` is quantities by these subjects."""
        records = np.zeros(len(subjects), record_type(contents))
        records["time_us"], records["subject"], records["values"] = time_us, subjects, values.T
        self._add_records(RESULTS, contents, records)

    def add_message(self, topic: str, time_us: int, message: bytes) -> None:
        self._append(MESSAGES, topic, None, time_us, memoryview(message_line(time_us, message)))

    def end_if_idle(self) -> None:
        """When the sources are silent, no later set comes to end the spools."""
        if time.monotonic() - self._began_s > self.policy.file_s + _IDLE_MARGIN_S:
            self.end_spools()

    def end_spools(self) -> None:
        for key in list(self._open):
            self._end(key)
        self._open_bytes = 0

    def _round(self, quantity: str, values: Values) -> None:
        steps = STATE_STEPS | CHANNEL_STEPS if self.policy.round_channels else STATE_STEPS
        if step := steps.get(quantity):
            values *= 1 / step
            np.rint(values, out=values)
            values *= step
        elif quantity == "magnitude" and self.policy.round_channels:
            mantissa, exponent = np.frexp(values)
            values[:] = np.ldexp(np.rint(mantissa * 2**_MAGNITUDE_BITS), exponent - _MAGNITUDE_BITS)

    def _add_records(self, kind: str, contents: Contents, records: Records) -> None:
        records["checksum"] = checksums(records)
        times_us = records["time_us"]
        parts = [records] if len(records) else []
        if parts and self._interval(int(times_us.min())).end_us <= times_us.max():
            parts = np.split(
                records, run_starts(times_us // DAY_US, times_us % DAY_US // self._file_us())[1:]
            )
        for part in parts:
            self._append(kind, contents.table, contents, int(part["time_us"][0]), part.view(np.uint8).data)

    def _file_us(self) -> int:
        return round(self.policy.file_s * 1e6)

    def _interval(self, time_us: int) -> Interval:
        """That of the file to which the time belongs."""
        start_us = time_us - time_us % DAY_US % self._file_us()
        return Interval(start_us, min(start_us + self._file_us(), (time_us // DAY_US + 1) * DAY_US))

    def _append(
        self, kind: str, table: str, contents: Contents | None, time_us: int, data: memoryview
    ) -> None:
        interval = self._interval(time_us)
        if self._open_bytes > self.policy.spool_bytes or interval.start_us >= self._round_end_us:
            self.end_spools()
        key, digest = (kind, table), contents.digest if contents else ""
        if (spool := self._open.get(key)) and (spool.interval, spool.digest) != (interval, digest):
            self._end(key)
        try:
            if key not in self._open:
                self._begin(key, interval, digest)
                self._write(key, memoryview(header(contents) if contents else b""))
            self._unchecked_bytes += len(data)
            if self._unchecked_bytes > _CHECK_ROOM_EVERY_BYTES:
                self._unchecked_bytes = 0
                check_room(self.folder.path, len(data))
            self._write(key, data)
        except OSError:
            if key in self._open:
                self._end(key)  # nothing may follow a torn record
            raise

    def _begin(self, key: tuple[str, str], interval: Interval, digest: str) -> None:
        if not self._open:
            self.folder.create()
            self._began_s, self._round_end_us = time.monotonic(), interval.end_us
            waiting_bytes = sum(size_bytes(spool.path) for spool in self.folder.spools())
            if waiting_bytes > _SPOOLS_IN_RESERVE * self.policy.spool_bytes:
                raise OSError(errno.EBUSY, "files are not sealed as fast as they come")
        check_room(self.folder.path, 0)
        file = FileIO(self.folder.spool_path(*key, interval), "xb")
        self._open[key] = _OpenSpool(file, interval, digest)
        fcntl.flock(file, fcntl.LOCK_EX)

    def _write(self, key: tuple[str, str], data: memoryview) -> None:
        self._open_bytes += len(data)
        while data:
            data = data[self._open[key].file.write(data) :]

    def _end(self, key: tuple[str, str]) -> None:
        self.rounds += 1
        self._open.pop(key).file.close()
