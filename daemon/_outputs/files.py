"""Recordings on disk. Everything here blocks, and belongs to the recorder's thread."""

import errno
import os
import re
from collections import Counter, deque
from collections.abc import Iterable, Mapping
from contextlib import suppress
from io import FileIO
from pathlib import Path
from typing import NamedTuple
from weakref import WeakKeyDictionary

from phasord.daemon._concentrator.layout import SourceLayout
from phasord.daemon._names import file_label
from phasord.daemon._recordings.scada_frames import scada_texts
from phasord.daemon._scada_inbox import Delivery, ScadaLog
from phasord.history._folder import check_room
from phasord.protocol import Configuration, ConfigurationFrame, FrameType, HeaderFrame, Stamp, encode
from phasord.protocol._envelope import frame_idcode

FORMAT_VERSION = 1
_OURS = re.compile(r"(?:[^.]+\.)?(\d{8}T\d{6}_\d{3}Z[^.]*)\.c37")
_CONFIGURATION_FRAMES: WeakKeyDictionary[SourceLayout, bytes] = WeakKeyDictionary()


class RecordedSet(NamedTuple):
    time_ns: int
    sources: tuple[SourceLayout, ...]
    frames: list[bytes | None]
    idcodes: Mapping[str, int]
    """Of the configured sources, by name."""
    size_bytes: int
    scada: ScadaLog = ScadaLog()


class Shelf:
    """A folder whose recordings are kept within a size. Other files in it are left alone."""

    def __init__(self, folder: Path, max_bytes: float) -> None:
        self.folder = folder
        self.max_bytes = max_bytes
        self.used_bytes = 0
        self._finished: deque[tuple[Path, int]] = deque()
        self._is_surveyed = False

    def create(self, name: str) -> FileIO:
        self.check()
        stem, again = name, 1
        while (path := self.folder / f"{name}.c37").exists():  # time has stepped back
            again += 1
            name = f"{stem}-{again}"
        return FileIO(path, "xb")

    def append(self, file: FileIO, data: bytes) -> None:
        """All of `data`, or nothing and an OSError."""
        self._make_room(len(data))
        start = file.tell()
        try:
            while (written := file.tell() - start) < len(data):
                file.write(memoryview(data)[written:])
        except OSError:
            with suppress(OSError):
                file.seek(file.truncate(start))
            raise
        self.used_bytes += len(data)

    def finish(self, file: FileIO) -> None:
        path, size = Path(str(file.name)), file.tell()
        with suppress(OSError):
            file.close()
            if not size:
                path.unlink()
        if size:
            self._finished.append((path, size))

    def check(self) -> None:
        """Raises OSError if nothing could be written now."""
        self.folder.mkdir(parents=True, exist_ok=True)
        if not os.access(self.folder, os.W_OK):
            raise OSError(errno.EACCES, os.strerror(errno.EACCES))
        self._survey()
        self._make_room(0)

    def _survey(self) -> None:
        if not self._is_surveyed:
            found = [
                (match[1], path) for path in self.folder.iterdir() if (match := _OURS.fullmatch(path.name))
            ]
            self._finished = deque((path, path.stat().st_size) for _, path in sorted(found))
            self.used_bytes = sum(size for _, size in self._finished)
            self._is_surveyed = True

    def _make_room(self, size_bytes: int) -> None:
        while self._finished and self.used_bytes + size_bytes > self.max_bytes:
            self._finished[0][0].unlink(missing_ok=True)
            self.used_bytes -= self._finished.popleft()[1]
        check_room(self.folder, size_bytes)


class Take:
    """One stretch of time, which can be replayed by itself.

    It is one file, with one more for each source that shares its IDCODE with another: frames carry no
    source's name, so a replay finds those by the file's.
    """

    def __init__(self, shelf: Shelf, name: str) -> None:
        self.size_bytes = 0
        self._shelf = shelf
        self._name = name
        self._files: dict[str, FileIO] = {}
        self._unwritten: dict[str, list[bytes]] = {}
        self._idcodes: dict[str, int] = {}
        """By file: the IDCODE under which its header frames go."""
        self._sources: tuple[SourceLayout, ...] = ()
        self._prefixes: list[str] = []
        self._stamp = Stamp()

    def add(self, recorded: RecordedSet) -> None:
        is_first = not self._sources
        if recorded.sources is not self._sources:
            self._describe(recorded)
        for delivery in recorded.scada.earlier * is_first + recorded.scada.new:
            self._add_scada(recorded, delivery)
        if self._unwritten.keys() == {""}:
            self._unwritten[""] += filter(None, recorded.frames)
        else:
            for prefix, frame in zip(self._prefixes, recorded.frames, strict=True):
                self._unwritten[prefix].append(frame or b"")
        self.size_bytes += recorded.size_bytes

    def note(self, text: str, prefixes: Iterable[str] | None = None) -> None:
        for prefix in self._idcodes if prefixes is None else prefixes:
            self._unwritten[prefix].append(encode(HeaderFrame(self._idcodes[prefix], self._stamp, text)))

    def write(self) -> None:
        """Whole sets, in one call per file and with no buffer of ours, so that a kill loses little."""
        for prefix, frames in self._unwritten.items():
            if data := b"".join(frames):
                frames.clear()
                if prefix not in self._files:
                    self._files[prefix] = self._shelf.create(prefix + self._name)
                self._shelf.append(self._files[prefix], data)

    def close(self) -> None:
        while self._files:
            self._shelf.finish(self._files.popitem()[1])

    def _add_scada(self, recorded: RecordedSet, delivery: Delivery) -> None:
        """Ahead of a frame of this set and under its IDCODE, from which a replay takes their time."""
        prefix, frame = next(pair for pair in zip(self._prefixes, recorded.frames, strict=True) if pair[1])
        for text in scada_texts(delivery):
            self._unwritten[prefix].append(encode(HeaderFrame(frame_idcode(frame or b""), self._stamp, text)))
            self.size_bytes += len(text)

    def _describe(self, recorded: RecordedSet) -> None:
        uses, known, old_files = Counter(recorded.idcodes.values()), set(self._sources), set(self._idcodes)
        self._sources, self._prefixes = recorded.sources, []
        for source, frame in zip(recorded.sources, recorded.frames, strict=True):
            # A set that was aligned before a reload may hold a source that is no longer configured.
            idcode = frame_idcode(frame) if frame else recorded.idcodes.get(source.name, 0)
            prefix = file_label(source.name) + "." if uses[idcode] > 1 else ""
            self._prefixes.append(prefix)
            if source not in known or prefix not in old_files:
                self._idcodes.setdefault(prefix, idcode)
                self._unwritten.setdefault(prefix, []).append(_cached_frame(source, idcode))
        self._stamp = Stamp(recorded.time_ns // 10**9)
        self.note(f"phasord recording, format {FORMAT_VERSION}", self._idcodes.keys() - old_files)


def configuration_frame(configuration: Configuration, idcode: int) -> bytes:
    """A CFG-3 if that is how it came, as a CFG-2 could not say it all."""
    kind = FrameType.CFG3 if configuration.pmus[0].details else FrameType.CFG2
    return encode(ConfigurationFrame(idcode, Stamp(), configuration, kind))


def _cached_frame(source: SourceLayout, idcode: int) -> bytes:
    """Encoding thousands of PMUs for each new file would keep the interpreter from the frame path."""
    if source not in _CONFIGURATION_FRAMES:
        _CONFIGURATION_FRAMES[source] = configuration_frame(source.configuration, idcode)
    return _CONFIGURATION_FRAMES[source]
