"""Recording the frames that went into the sets: to rotating files, and in clips around the grave alarms.

The frame path only appends to a queue. A thread of its own does the rest, so a disk that is slow or
full costs recorded sets, which are counted, and nothing else.
"""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

from phasord.daemon._alarms.engine import Alarm
from phasord.daemon._concentrator.aligner import AlignedSet
from phasord.daemon._outputs.files import RecordedSet, Shelf, Take
from phasord.daemon._scada_inbox import ScadaLog
from phasord.daemon._settings.outputs import RecordingSettings

_log = logging.getLogger(__name__)
_WRITE_EVERY_S = 0.1
_RETRY_EVERY_S = 1.0
_CLOSE_WITHIN_S = 10.0
_MOST_QUEUED_BYTES = 64 * 2**20
_MOST_REMEMBERED_BYTES = 256 * 2**20
_FRAME_OVERHEAD_BYTES = 50
_FILES_PER_SHELF = 10  # at least, so that the cap never has to delete much at once
_MOST_NOTES = 100


class _Trigger(NamedTuple):
    time_ns: int
    alarm: Alarm


class _Track:
    """Takes written one after another to a shelf. A failure ends the take; a later set begins another."""

    def __init__(self, shelf: Shelf) -> None:
        self.shelf = shelf
        self.failure = ""
        self.written = self.lost = 0
        self.take: Take | None = None
        self._unwritten = 0
        self._failed_s = float("-inf")

    def add(self, recorded: RecordedSet, name: Callable[[int], str]) -> None:
        if self.take and self.take.size_bytes > self.shelf.max_bytes / _FILES_PER_SHELF:
            self.end()
        if not self.take and time.monotonic() - self._failed_s < _RETRY_EVERY_S:
            self.lost += 1
            return
        self.take = self.take or Take(self.shelf, name(recorded.time_ns))
        self.take.add(recorded)
        self._unwritten += 1

    def write(self) -> None:
        count, self._unwritten = self._unwritten, 0
        try:
            if self.take:
                self.take.write()
        except OSError as error:
            self.fail(f"{self.shelf.folder}: {error.strerror}")
            self.lost += count
        else:
            self.written += count
            self.failure = "" if count else self.failure

    def check(self) -> None:
        try:
            self.shelf.check()
            self.failure = ""
        except OSError as error:
            self.fail(f"{self.shelf.folder}: {error.strerror}")

    def fail(self, failure: str) -> None:
        self.failure, self._failed_s = failure, time.monotonic()
        self._close()

    def end(self) -> None:
        self.write()
        self._close()

    def _close(self) -> None:
        if self.take:
            self.take.close()
        self.take = None


class Recorder:
    def __init__(self, settings: RecordingSettings, folder: Path, format_time: Callable[[int], str]) -> None:
        self.settings = settings
        self.files = _Track(Shelf(folder, settings.max_mb * 1e6))
        self.clips = _Track(Shelf(folder / "clips", settings.clips_max_mb * 1e6))
        self.clip_count = self.overrun = 0
        self._format_time = format_time
        self._queue: deque[RecordedSet | _Trigger] = deque()
        self._put_bytes = self._taken_bytes = 0  # each is written by one thread only
        self._is_behind = False
        self._now_ns = self._last_ns = 0
        self._recent: deque[RecordedSet] = deque()
        self._recent_bytes = 0
        self._trigger: _Trigger | None = None
        self._clip_end_ns = self._notes = 0
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="recorder", daemon=True)
        self._thread.start()

    @property
    def failure(self) -> str:
        behind = f"{self.files.shelf.folder}: the disk is too slow" if self._is_behind else ""
        return self.files.failure or self.clips.failure or behind

    def on_set(self, aligned: AlignedSet, idcodes: Mapping[str, int], scada: ScadaLog | None = None) -> None:
        self._now_ns = aligned.time_ns
        self._is_behind = self._put_bytes - self._taken_bytes > _MOST_QUEUED_BYTES
        if self._is_behind:
            self.overrun += 1
        elif size := sum(map(len, filter(None, aligned.frames))):
            recorded = RecordedSet(
                aligned.time_ns, aligned.sources, aligned.frames, idcodes, size, scada or ScadaLog()
            )
            self._put_bytes += _memory_bytes(recorded)
            self._queue.append(recorded)

    def on_alarm(self, alarm: Alarm) -> None:
        """Its time is taken as that of the last set: if every source has just died, that is the event."""
        if (
            self.settings.clips
            and alarm.change == "raised"
            and (alarm.severity == "critical" or alarm.kind == "incident")
            and not self._is_behind
        ):
            self._queue.append(_Trigger(self._now_ns, alarm))

    def close(self) -> None:
        """It blocks until what is queued is written, but does not wait for a dead disk."""
        self._closing.set()
        self._thread.join(_CLOSE_WITHIN_S)

    def _run(self) -> None:
        is_last = False
        while not is_last:
            is_last = self._closing.wait(_WRITE_EVERY_S)
            try:
                self._write_queued()
            except Exception as error:
                _log.exception("the recorder failed")
                self.files.fail(repr(error))
        self.files.end()
        self.clips.end()

    def _write_queued(self) -> None:
        for _ in range(len(self._queue)):
            item = self._queue.popleft()
            if isinstance(item, _Trigger):
                self._begin_clip(item)
                continue
            self._taken_bytes += _memory_bytes(item)
            if self.settings.continuous:
                self._record(item)
            if self.settings.clips:
                self._remember(item)
            self._last_ns = item.time_ns
        self.files.write()
        self.clips.write()
        if not self._trigger and (
            self.clips.failure or (self.settings.clips and not self.settings.continuous)
        ):
            self.clips.check()  # no write will show how the disk is

    def _record(self, recorded: RecordedSet) -> None:
        file_ns = round(self.settings.file_s * 1e9)
        if recorded.time_ns // file_ns != self._last_ns // file_ns or recorded.time_ns < self._last_ns:
            self.files.end()
        self.files.add(recorded, self._file_name)

    def _remember(self, recorded: RecordedSet) -> None:
        if self._trigger and not self._last_ns < recorded.time_ns <= self._clip_end_ns:
            self._trigger = None
            self.clips.end()
        if self._trigger:
            self.clips.add(recorded, self._clip_name)
        self._recent.append(recorded)
        self._recent_bytes += _memory_bytes(recorded)
        while self._recent and (
            not 0 <= recorded.time_ns - self._recent[0].time_ns <= self.settings.clip_before_s * 1e9
            or self._recent_bytes > _MOST_REMEMBERED_BYTES
        ):
            self._recent_bytes -= _memory_bytes(self._recent.popleft())

    def _begin_clip(self, trigger: _Trigger) -> None:
        """An alarm during a clip lengthens it, so that a flood of alarms makes one file."""
        alarm = trigger.alarm
        if not self._recent:
            return
        self._clip_end_ns = trigger.time_ns + round(self.settings.clip_after_s * 1e9)
        if not self._trigger:
            self._trigger, self._notes = trigger, 0
            self.clip_count += 1
            for recorded in self._recent:
                self.clips.add(recorded, self._clip_name)
            _log.info("keeping a clip of the alarm %s in %s", alarm.id, self.clips.shelf.folder)
        self._notes += 1
        if self.clips.take and self._notes <= _MOST_NOTES:
            self.clips.take.note(f"alarm {alarm.id} at {alarm.time}: {alarm.kind} on {alarm.subject}")

    def _file_name(self, time_ns: int) -> str:
        return self._format_time(time_ns)[:-4].replace("-", "").replace(":", "").replace(".", "_") + "Z"

    def _clip_name(self, time_ns: int) -> str:
        assert self._trigger
        return f"{self._file_name(time_ns)}-{self._trigger.alarm.kind}-{self._trigger.alarm.id}"


def _memory_bytes(recorded: RecordedSet) -> int:
    return recorded.size_bytes + _FRAME_OVERHEAD_BYTES * len(recorded.frames)
