"""SCADA tables that are dropped in a folder. No file is ever changed, moved or deleted.

A table is read once it has stopped growing, and again whenever it is rewritten. One that cannot be read, or
whose last line has no end, may be half written, and is given a few seconds more. A table that is still wrong
then is set aside until it changes.
"""

import asyncio
import logging
import os
import time
from contextlib import suppress
from datetime import tzinfo
from pathlib import Path
from typing import NamedTuple

from phasord.daemon._scada_inbox import ScadaInbox
from phasord.grid._hybrid.scada_rows import ScadaRows, read_scada
from phasord.grid._input.errors import InputError, Problem
from phasord.grid._wording import listed

_log = logging.getLogger(__name__)
_LOOK_EVERY_S = 0.2
_IDLE_FACTOR = 20
"""A folder of many thousand files is looked at less often, so that listing it takes a twentieth of the time."""
_GRACE_S = 3.0
_BACKLOG_S, _MOST_BACKLOG = 900.0, 250
"""The tables already there that are read at the start. Points that seldom change are found in the older ones."""
_UNFINISHED = (".tmp", ".temp", ".part", ".partial", ".filepart", ".crdownload", ".lock", ".swp")
_NOT_TEXT = (".xlsx", ".xlsm", ".gz", ".zst", ".zip", ".bz2", ".xz")


class _Version(NamedTuple):
    modified_ns: int
    size: int
    inode: int


class FolderFeed:
    def __init__(self, folder: Path, zone: tzinfo) -> None:
        self._folder, self._zone = folder, zone
        self._done: dict[str, _Version] | None = None
        self._seen: dict[str, tuple[_Version, float]] = {}
        """The files still to be read, and since when each has been as it is."""
        self._listing_s = 0.0

    async def run(self, inbox: ScadaInbox) -> None:
        trouble = ""
        while True:
            try:
                for result in await asyncio.to_thread(self.look, time.monotonic()):
                    if isinstance(result, InputError):
                        _log.warning("a SCADA table is set aside: %s", listed(result.problems, 3, "; "))
                        inbox.note_trouble("folder", f"the last table is set aside: {result.problems[0]}")
                    else:
                        inbox.put("folder", result)
                trouble = ""
            except OSError as error:
                if trouble != (trouble := f"the folder cannot be read: {error.strerror}"):
                    _log.warning("SCADA from %s: %s", self._folder, trouble)
                inbox.note_trouble("folder", trouble, is_refusal=False)
            await asyncio.sleep(max(_LOOK_EVERY_S, _IDLE_FACTOR * self._listing_s))

    def look(self, now_s: float) -> list[ScadaRows | InputError]:
        """The tables that have become ready since the last look, oldest first. It blocks."""
        began_s = time.thread_time()
        present = self._list()
        self._listing_s = time.thread_time() - began_s
        done = self._passed_over(present) if self._done is None else self._done
        self._done = done = {name: version for name, version in done.items() if present.get(name) == version}
        earlier, self._seen, results = self._seen, {}, []
        for name in sorted(present.keys() - done.keys(), key=lambda name: (present[name], name)):
            version, since_s = earlier.get(name, (None, now_s))
            since_s = since_s if version == present[name] else now_s
            result = self._read(name, now_s - since_s >= _GRACE_S) if now_s > since_s else None
            if result is None:
                self._seen[name] = present[name], since_s
            else:
                done[name] = present[name]
                results.append(result)
        return results

    def _list(self) -> dict[str, _Version]:
        present = {}
        with os.scandir(self._folder) as entries:
            for entry in entries:
                if not (entry.name.startswith((".", "~$")) or entry.name.lower().endswith(_UNFINISHED)):
                    with suppress(OSError):  # it has just been taken away
                        if entry.is_file():
                            status = entry.stat()
                            present[entry.name] = _Version(status.st_mtime_ns, status.st_size, status.st_ino)
        return present

    def _passed_over(self, present: dict[str, _Version]) -> dict[str, _Version]:
        newest = sorted(present, key=present.__getitem__)[-_MOST_BACKLOG:]
        from_ns = present[newest[-1]].modified_ns - _BACKLOG_S * 1e9 if newest else 0
        wanted = {name for name in newest if present[name].modified_ns >= from_ns}
        return {name: version for name, version in present.items() if name not in wanted}

    def _read(self, name: str, is_last_try: bool) -> ScadaRows | InputError | None:
        path = self._folder / name
        try:
            if is_last_try or name.lower().endswith(_NOT_TEXT) or _ends_its_line(path):
                return read_scada(path, self._zone)
        except InputError as error:
            return error if is_last_try else None
        except OSError as error:
            return InputError(Problem(str(error.strerror), path)) if is_last_try else None
        return None


def _ends_its_line(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - 2, 0))
        return file.read().rstrip(b"\0").endswith((b"\n", b"\r"))  # UTF-16 pads it
