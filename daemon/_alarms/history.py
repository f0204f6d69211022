"""The lasting record of every change of every alarm, and searching it.

The folder `alarm-history` in the state folder holds numbered files. Each begins with the line
`{"format": "phasord-alarm-history", "version": 1}`, and then has one message a line. It is written from the
journal, so a crash can leave a change twice or a line torn, but none missing. The reader skips both.
"""

import asyncio
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import orjson

from phasord.daemon._alarms.alarm import Alarm
from phasord.daemon._alarms.journal import alarm_from
from phasord.daemon._alarms.notices import Receiver, Undeliverable
from phasord.daemon._alarms.shelves import Selection
from phasord.daemon._messages import to_json
from phasord.grid._input.errors import InputError, Problem

FORMAT, VERSION = "phasord-alarm-history", 1
FOLDER = "alarm-history"
_FILE_BYTES, _MOST_FILES = 4 * 2**20, 64
"""About half a million changes in all."""

Message: TypeAlias = dict[str, Any]


class AlarmHistory(Receiver):
    name = "history"
    batch_size = 1000

    def __init__(self, state_folder: Path) -> None:
        self._folder = state_folder / FOLDER

    async def send(self, changes: Sequence[Alarm]) -> None:
        lines = b"".join(to_json(alarm.as_message()) + b"\n" for alarm in changes)
        try:
            await asyncio.to_thread(self._append, lines)
        except OSError as error:
            raise Undeliverable(f"{self._folder} cannot be written: {error.strerror}") from None

    def _append(self, lines: bytes) -> None:
        self._folder.mkdir(exist_ok=True)
        files = _files(self._folder) or [self._folder / f"{1:08}.jsonl"]
        if files[-1].exists() and files[-1].stat().st_size >= _FILE_BYTES:
            files.append(self._folder / f"{int(files[-1].stem) + 1:08}.jsonl")
        for old in files[:-_MOST_FILES]:
            old.unlink()
        with files[-1].open("ab+") as file:
            if not (size := file.tell()):
                file.write(to_json({"format": FORMAT, "version": VERSION}) + b"\n")
            elif os.pread(file.fileno(), 1, size - 1) != b"\n":  # the last line is torn
                file.write(b"\n")
            file.write(lines)
            file.flush()
            os.fsync(file.fileno())


@dataclass(frozen=True)
class Search:
    """All of its parts must fit."""

    selection: Selection = Selection()  # noqa: RUF009
    words: Sequence[str] = ()
    """Each must be somewhere in the texts, in any case."""
    by: str | None = None
    start: str = ""
    end: str = "9"
    """As times are written in messages, which sort as text."""

    def fits(self, message: Message) -> bool:
        if not (self.start <= message["time"] < self.end):
            return False
        if self.by and self.by.casefold() != (message.get("by") or "").casefold():
            return False
        names = "id", "kind", "subject", "name", "severity", "change", "message", "cause", "by", "comment"
        text = " ".join(message.get(name) or "" for name in names).casefold() if self.words else ""
        return all(word.casefold() in text for word in self.words) and self.selection.covers(
            message["kind"], message["subject"]
        )

    def latest(self, newest_first: Iterable[Message], most: int) -> list[Message]:
        """The newest changes that fit, each once, oldest first."""
        found: dict[tuple[object, ...], Message] = {}
        for message in filter(self.fits, newest_first):
            found.setdefault(tuple(map(message.get, ("id", "time", "change", "cause", "comment"))), message)
            if len(found) >= most:
                break
        return list(reversed(found.values()))


def read_history(state_folder: Path) -> Iterator[Message]:
    """Newest first. Raises `OSError` if the folder is not there, or is not ours to read."""
    for path in reversed(_files(state_folder / FOLDER)):
        try:
            lines = path.read_bytes().splitlines()
        except FileNotFoundError:  # the daemon has just deleted it
            continue
        if lines and _version(lines[0]) > VERSION:
            raise InputError(Problem("it is from a newer phasord; upgrade to read it", path))
        yield from filter(None, map(message_from, reversed(lines)))


def message_from(text: bytes) -> Message | None:
    """With the fields that an earlier release did not write. None for what is not an alarm's message."""
    try:
        return alarm_from(orjson.loads(text)).as_message()
    except ValueError:
        return None


def _files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.suffix == ".jsonl" and path.stem.isdecimal())


def _version(header: bytes) -> int:
    try:
        return int(orjson.loads(header)["version"])
    except (ValueError, KeyError, TypeError):
        return VERSION
