"""The alarm journal: every change is written here before it is sent, so none is lost.

`alarms.jsonl` in the state folder has one JSON object a line:

    {"format": "phasord-alarms", "version": 1, "id": ...}    first; the id names this sequence of changes
    {"sequence": 7, "alarm": {...}}                          one change
    {"delivered": 7}                                         Redis has every change up to this one

When it has grown, it is replaced, atomically, by one that holds only what stands or is undelivered.
"""

import fcntl
import logging
import os
import uuid
from collections import deque
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import orjson

from phasord.daemon._alarms.engine import Alarm
from phasord.daemon._messages import to_json
from phasord.grid._input.errors import InputError, Problem

FORMAT, VERSION = "phasord-alarms", 1

_log = logging.getLogger(__name__)
_COMPACT_AFTER_LINES = 20_000


class Journal:
    def __init__(self, folder: Path) -> None:
        self.path = folder / "alarms.jsonl"
        self.id = uuid.uuid4().hex
        self.undelivered: deque[tuple[int, Alarm]] = deque()
        self.failure = ""
        """Why the file cannot be written just now. Meanwhile changes are kept in memory, and still sent."""
        self._standing: dict[str, tuple[int, Alarm]] = {}
        self._sequence = self._delivered = self._lines = 0
        self._descriptor: int | None = None
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._lock = (folder / "lock").open("w")
        except OSError as error:
            raise OSError(
                f"the state folder {folder} cannot be written ({error.strerror}); "
                "change `state_dir`, or under systemd leave it out"
            ) from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if self.path.exists():
                self._load()
        except BaseException as error:
            self._lock.close()
            if isinstance(error, BlockingIOError):
                raise OSError(f"another phasord uses the state folder {folder}; set `state_dir`") from None
            raise
        self.rewrite()

    def standing(self) -> list[Alarm]:
        return [alarm for _, alarm in self._standing.values()]

    def append(self, alarm: Alarm) -> None:
        self._sequence += 1
        self._remember(self._sequence, alarm)
        self._write({"sequence": self._sequence, "alarm": asdict(alarm)})

    def mark_delivered(self, sequence: int) -> None:
        self._forget_up_to(sequence)
        self._write({"delivered": sequence})
        if self._lines > _COMPACT_AFTER_LINES + 2 * (len(self._standing) + len(self.undelivered)):
            self.rewrite()

    def adopt(self, standing: list[Alarm]) -> None:
        """Take another daemon's standing alarms, which Redis already has, in place of our own."""
        self.undelivered.clear()
        self._standing = {alarm.id: (0, alarm) for alarm in standing}
        self._delivered = self._sequence
        self.rewrite()

    def sync(self) -> None:
        """A write outlives the process; this makes it outlive the power too. It blocks, so use a thread."""
        try:
            descriptor = os.open(self.path, os.O_RDONLY)
        except OSError:
            return
        try:
            os.fsync(descriptor)
        except OSError as error:
            self._fail(error)
        finally:
            os.close(descriptor)

    def rewrite(self) -> None:
        delivered = [entry for entry in self._standing.values() if entry[0] <= self._delivered]
        records: list[dict[str, Any]] = [{"format": FORMAT, "version": VERSION, "id": self.id}]
        records += [
            {"sequence": sequence, "alarm": asdict(alarm)}
            for sequence, alarm in (*delivered, *self.undelivered)
        ]
        records.append({"delivered": self._delivered})
        draft = self.path.with_suffix(".new")
        try:
            with draft.open("wb") as file:
                file.writelines(to_json(record) + b"\n" for record in records)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.path)
            self._close_file()
            self._descriptor = os.open(self.path, os.O_WRONLY | os.O_APPEND)
        except OSError as error:
            self._fail(error)
        else:
            self.failure, self._lines = "", len(records)

    def close(self) -> None:
        if self.failure:
            self.rewrite()
        self.sync()
        self._close_file()
        self._lock.close()

    def _close_file(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def _write(self, record: dict[str, Any]) -> None:
        if self.failure or self._descriptor is None:
            return
        line = to_json(record) + b"\n"
        try:
            while line:
                line = line[os.write(self._descriptor, line) :]
        except OSError as error:
            self._fail(error)
        self._lines += 1

    def _fail(self, error: OSError) -> None:
        self.failure = error.strerror or str(error)
        _log.error("cannot write the alarm journal %s: %s", self.path, self.failure)

    def _remember(self, sequence: int, alarm: Alarm) -> None:
        self.undelivered.append((sequence, alarm))
        if alarm.state == "cleared":
            self._standing.pop(alarm.id, None)
        else:
            self._standing[alarm.id] = sequence, alarm

    def _forget_up_to(self, sequence: int) -> None:
        self._delivered = max(self._delivered, sequence)
        self.undelivered = deque(entry for entry in self.undelivered if entry[0] > sequence)

    def _load(self) -> None:
        header, *lines = self.path.read_bytes().split(b"\n")
        try:
            described = orjson.loads(header)
            is_ours, version, self.id = (
                described["format"] == FORMAT,
                int(described["version"]),
                described["id"],
            )
        except (ValueError, KeyError, TypeError):
            is_ours, version = False, VERSION
        if version > VERSION:
            raise InputError(
                Problem(
                    f"format version {version} is from a newer phasord; upgrade, or move it away", self.path
                )
            )
        unreadable = sum(not self._load_record(line) for line in lines[:-1])
        self._load_record(
            lines[-1] if lines else b""
        )  # a crash can tear the last line, before it was ever sent
        self._sequence = max(self._sequence, self._delivered)
        if unreadable or not is_ours:
            copy = self.path.replace(self.path.with_name(f"alarms-damaged-{uuid.uuid4().hex[:8]}.jsonl"))
            _log.error("the alarm journal is damaged; using what is readable, and keeping it as %s", copy)
            self.id = uuid.uuid4().hex  # lost lines may have had numbers that we would use again

    def _load_record(self, line: bytes) -> bool:
        try:
            record = orjson.loads(line)
            if "delivered" in record:
                self._forget_up_to(int(record["delivered"]))
            else:
                self._remember(int(record["sequence"]), alarm_from(record["alarm"]))
                self._sequence = max(self._sequence, record["sequence"])
        except (ValueError, KeyError, TypeError):
            return False
        return True


def alarm_from(message: dict[str, Any]) -> Alarm:
    return Alarm(**{field.name: message[field.name] for field in fields(Alarm) if field.name in message})
