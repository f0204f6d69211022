"""The alarm journal: every change is written here before it is sent, so none is lost.

`alarms.jsonl` in the state folder has one JSON object a line:

    {"format": "phasord-alarms", "version": 1, "id": ...}    first; the id names this sequence of changes
    {"sequence": 7, "run": ..., "alarm": {...}}              one change
    {"delivered": 7, "notified": {"history": 5}}             Redis, and each receiver, has all up to these

The file can fall behind Redis: the disk was full, the file was cut, or a backup was restored. Its next
numbers have then been used already. So a change is known by its number together with the random id of the
run that made it. A record without `run` belongs to the run that has the journal's id.

When it has grown, it is replaced, atomically, by one that holds only what stands or is undelivered.
"""

import fcntl
import logging
import os
import uuid
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import orjson
from pydantic import TypeAdapter

from phasord.daemon._alarms.alarm import Alarm
from phasord.daemon._alarms.backlog import MOST_WAITING, Backlog, Change
from phasord.daemon._messages import to_json
from phasord.grid._input.errors import InputError, Problem

FORMAT, VERSION = "phasord-alarms", 1

_log = logging.getLogger(__name__)
_COMPACT_AFTER_LINES = 20_000
_MOST_SENT_AGAIN = 10_000
"""Far more changes than come in the seconds by which a replica of Redis can lag."""
_ALARM = TypeAdapter(Alarm)


class Journal:
    def __init__(self, folder: Path, most_undelivered: int = MOST_WAITING) -> None:
        self.path = folder / "alarms.jsonl"
        self.id = uuid.uuid4().hex
        self.redis = Backlog("Redis", max(most_undelivered, MOST_WAITING), _MOST_SENT_AGAIN)
        self.receivers: dict[str, Backlog] = {}
        self.failure = ""
        """Why the file cannot be written just now. Meanwhile changes are kept in memory, and still sent."""
        self._standing: dict[str, Change] = {}
        self._run = uuid.uuid4().hex
        self._earlier_runs: dict[int, str] = {}
        self._sequence = self._lines = 0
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
        self.opened_at = self._sequence
        """The last change of the earlier runs."""
        self.rewrite()

    @property
    def undelivered(self) -> deque[Change]:
        return self.redis.waiting

    def run_of(self, sequence: int) -> str:
        return self._earlier_runs.get(sequence, self._run)

    def standing(self) -> list[Alarm]:
        return [alarm for _, alarm in self._standing.values()]

    def append(self, alarm: Alarm) -> None:
        self._sequence += 1
        change = Change(self._sequence, alarm)
        self._remember(change)
        self._write(self._record(change))

    def mark_delivered(self, sequence: int) -> None:
        self.redis.advance(sequence)
        self._write(self._positions())

    def mark_notified(self, receiver: str, sequence: int) -> None:
        self.receivers[receiver].advance(sequence)
        self._write(self._positions())

    def keep_receivers(self, names: Sequence[str]) -> None:
        """Forget the others. A new one begins with what stands."""
        if self.receivers.keys() == set(names):
            return
        self.receivers = {name: self.receivers.get(name) or self._backlog_of_standing(name) for name in names}
        self.rewrite()

    def adopt(self, standing: list[Alarm]) -> None:
        """Take another daemon's standing alarms, which Redis already has, in place of our own."""
        self.redis.restart_at(self._sequence)
        self._standing = {alarm.id: Change(0, alarm) for alarm in standing}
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
        waiting = {change.sequence: change for backlog in self._backlogs() for change in backlog.waiting}
        settled = [change for change in self._standing.values() if change.sequence not in waiting]
        changes = sorted([*settled, *waiting.values()], key=lambda change: change.sequence)
        records: list[dict[str, Any]] = [{"format": FORMAT, "version": VERSION, "id": self.id}]
        # The positions come first: a file that is cut short must not offer again what was delivered.
        records += [self._positions(), *map(self._record, changes)]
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
        needed = len(self._standing) + max(len(backlog.waiting) for backlog in self._backlogs())
        if self._lines > _COMPACT_AFTER_LINES + 2 * needed:
            self.rewrite()

    def _backlogs(self) -> list[Backlog]:
        return [self.redis, *self.receivers.values()]

    def _backlog_of_standing(self, receiver: str) -> Backlog:
        backlog = Backlog(receiver)
        for change in sorted(self._standing.values(), key=lambda change: change.sequence):
            backlog.add(change, self._standing)
        backlog.position = backlog.waiting[0].sequence - 1 if backlog.waiting else self._sequence
        return backlog

    def _positions(self) -> dict[str, Any]:
        notified = {name: backlog.position for name, backlog in self.receivers.items()}
        return {"delivered": self.redis.position, "notified": notified}

    def _record(self, change: Change) -> dict[str, Any]:
        return {"sequence": change.sequence, "run": self.run_of(change.sequence), "alarm": change.alarm}

    def _fail(self, error: OSError) -> None:
        self.failure = error.strerror or str(error)
        _log.error("cannot write the alarm journal %s: %s", self.path, self.failure)

    def _remember(self, change: Change) -> None:
        if change.alarm.state == "cleared":
            self._standing.pop(change.alarm.id, None)
        else:
            self._standing[change.alarm.id] = change
        for backlog in self._backlogs():
            backlog.add(change, self._standing)

    def _load(self) -> None:
        header, *lines = self.path.read_bytes().split(b"\n")
        try:
            described = orjson.loads(header)
            is_ours, version = described["format"] == FORMAT, int(described["version"])
            self.id = str(described["id"])
        except (ValueError, KeyError, TypeError):
            is_ours, version = False, VERSION
        if version > VERSION:
            raise InputError(
                Problem(
                    f"format version {version} is from a newer phasord; upgrade, or move it away", self.path
                )
            )
        unreadable = sum(not self._load_record(line) for line in lines[:-1])
        # A crash can tear the last line, before it was ever sent.
        self._load_record(lines[-1] if lines else b"")
        self._sequence = max(self._sequence, *(backlog.position for backlog in self._backlogs()))
        if unreadable or not is_ours:
            copy = self.path.replace(self.path.with_name(f"alarms-damaged-{uuid.uuid4().hex[:8]}.jsonl"))
            _log.error("the alarm journal is damaged; using what is readable, and keeping it as %s", copy)

    def _load_record(self, line: bytes) -> bool:
        try:
            record = orjson.loads(line)
            if "delivered" in record:
                self.redis.advance(_sequence_from(record["delivered"]))
                for name, position in dict(record.get("notified", {})).items():
                    self.receivers.setdefault(name, Backlog(name)).advance(_sequence_from(position))
            else:
                change = Change(_sequence_from(record["sequence"]), alarm_from(record["alarm"]))
                self._remember(change)
                self._earlier_runs[change.sequence] = str(record.get("run", self.id))
                self._sequence = max(self._sequence, change.sequence)
        except (ValueError, KeyError, TypeError):
            return False
        return True


def alarm_from(message: dict[str, Any]) -> Alarm:
    """Raises `ValueError` unless every field is of its type: an alarm of no known kind could never clear."""
    return _ALARM.validate_python(message)


def _sequence_from(value: object) -> int:
    if not (isinstance(value, int) and 0 <= value < 2**53):  # Redis's scripts count in doubles
        raise ValueError("not the number of a change")
    return value
