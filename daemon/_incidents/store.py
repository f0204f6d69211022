"""The folder `incidents` in the state folder, which has a file for each incident.

A file is named after the incident's start and id, and has two lines of JSON. The first holds `format`, `version`
and the latest message as `incident`, so that listing reads little. The second holds `phasors` and `frequency`,
which a report plots. Each revision replaces the whole file.
"""

import logging
import re
import threading
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import orjson

from phasord.daemon._messages import to_json
from phasord.grid._input.errors import InputError, Problem
from phasord.history._folder import size_bytes, whole_file

FORMAT, VERSION = "phasord-incident", 1
_MOST_BYTES = 10**9
"""A few thousand incidents. Beyond that the oldest go."""
_MOST_WAITING = 100
_RETRY_EVERY_S, _CLOSE_WITHIN_S = 5.0, 10.0

Record: TypeAlias = Mapping[str, Any]
"""`incident`, `phasors` and `frequency`."""

_log = logging.getLogger(__name__)


class IncidentStore:
    """It may be read while a daemon writes to it."""

    def __init__(self, state_folder: Path) -> None:
        self.folder = state_folder / "incidents"

    def messages(self) -> Iterator[dict[str, Any]]:
        """The latest message of each incident, the newest first. A damaged file is passed over with a warning."""
        for path in reversed(self._files()):
            try:
                with path.open("rb") as file:
                    yield _head(file.readline(), path)["incident"]
            except FileNotFoundError:  # the daemon has just deleted it
                continue
            except InputError as error:
                _log.warning("%s", error)

    def read(self, incident_id: str) -> Record:
        """Raises `InputError` if there is none, or if its file cannot be used."""
        path = next((path for path in self._files() if path.stem.rpartition("-")[2] == incident_id), None)
        if path is None:
            raise InputError(f"there is no incident {incident_id!r} in {self.folder}")
        head, _, rest = path.read_bytes().partition(b"\n")
        try:
            return {**orjson.loads(rest), "incident": _head(head, path)["incident"]}
        except (orjson.JSONDecodeError, TypeError):
            raise InputError(Problem("it is damaged", path)) from None

    def write(self, record: Record) -> None:
        incident = record["incident"]
        head = {"format": FORMAT, "version": VERSION, "incident": incident}
        rest = {name: value for name, value in record.items() if name != "incident"}
        path = self.folder / f"{re.sub(r'[-:]', '', incident['since'][:19])}Z-{incident['id']}.jsonl"
        is_new = not path.exists()
        with whole_file(path) as partial:
            partial.write_bytes(b"%s\n%s\n" % (to_json(head), to_json(rest)))
        if is_new:
            self._prune(path)

    def _files(self) -> list[Path]:
        with suppress(FileNotFoundError):
            return sorted(
                path for path in self.folder.iterdir() if re.fullmatch(r"\w+-\w+\.jsonl", path.name)
            )
        return []

    def _prune(self, kept: Path) -> None:
        total_bytes = 0
        for path in reversed(self._files()):
            total_bytes += size_bytes(path)
            if total_bytes > _MOST_BYTES and path != kept:
                path.unlink(missing_ok=True)


class IncidentWriter:
    """Writes in a thread of its own, so that a slow or full disk delays no frame. It tries again until it can."""

    def __init__(self, store: IncidentStore) -> None:
        self.failure = ""
        self._store = store
        self._waiting: dict[str, Record] = {}
        """The latest revision of each, by id."""
        self._changed = threading.Condition()
        self._is_closing = False
        self._thread: threading.Thread | None = None

    def keep(self, topic: str, record: Record) -> None:
        with self._changed:
            self._waiting[record["incident"]["id"]] = record
            if len(self._waiting) > _MOST_WAITING:
                del self._waiting[next(iter(self._waiting))]
            self._changed.notify()
        if not self._thread:
            self._thread = threading.Thread(target=self._run, name="incidents", daemon=True)
            self._thread.start()

    def close(self) -> None:
        """It blocks until what waits is written, but does not wait for a dead disk."""
        with self._changed:
            self._is_closing = True
            self._changed.notify()
        if self._thread:
            self._thread.join(_CLOSE_WITHIN_S)

    def _run(self) -> None:
        is_last = False
        while not is_last:
            with self._changed:
                if self.failure:
                    self._changed.wait_for(lambda: self._is_closing, _RETRY_EVERY_S)
                self._changed.wait_for(lambda: self._waiting or self._is_closing)
                is_last, records = self._is_closing, dict(self._waiting)
            try:
                for incident_id, record in records.items():
                    self._store.write(record)
                    with self._changed:
                        if self._waiting.get(incident_id) is record:
                            del self._waiting[incident_id]
                self.failure = ""
            except OSError as error:
                self.failure = f"Incidents cannot be kept in {self._store.folder}: {error.strerror}"


def _head(line: bytes, path: Path) -> dict[str, Any]:
    try:
        head: dict[str, Any] = orjson.loads(line)
        if head["version"] > VERSION:
            raise InputError(Problem("it is from a newer phasord; upgrade to read it", path))
        if {"id", "since", "state", "summary", "events"} <= head["incident"].keys():
            return head
    except (orjson.JSONDecodeError, KeyError, TypeError, AttributeError):
        pass
    raise InputError(Problem("it is damaged", path))
