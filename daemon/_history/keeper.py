"""The daemon's history: a thread writes the spools, and a worker process seals, merges and deletes."""

import asyncio
import logging
import threading
import time
from collections.abc import Callable, Iterable
from pathlib import Path

from phasord.daemon._alarms.engine import Alarm, Finding, Watch
from phasord.daemon._alarms.rules import AlarmKind
from phasord.daemon._history.feed import HistoryFeed, policy_of
from phasord.daemon._history.uploads import Uploads, bucket_of
from phasord.daemon._metrics import Metric, Series
from phasord.daemon._pipeline import Pipeline
from phasord.daemon._settings.history import HistorySettings
from phasord.daemon._tasks import cancel, keep_running
from phasord.daemon._workers import JobError, WorkerProcess
from phasord.history._folder import DAMAGED, SPOOL, Folder, size_bytes
from phasord.history._upkeep import Holdings, keep_up
from phasord.history._upload import Bucket
from phasord.history._writer import Policy

_log = logging.getLogger(__name__)
OWNER = "history"
_WRITE_EVERY_S = 0.4
_RETRY_EVERY_S = 5.0
_UPKEEP_LIMIT_S = 900.0
_CLOSE_WITHIN_S = 10.0

HISTORY_FAILURE = AlarmKind(
    "storage",
    "The history is not kept, as the disk is full, too slow or not writable; or its upload keeps failing",
    clear_after_s=2.0,
)
ITEMS = Metric(
    "phasord_history_items_total",
    "counter",
    "The `values` and the `messages` that were written to the history, or lost to the disk.",
    ("kind", "outcome"),
)
STORED = Metric(
    "phasord_history_bytes", "gauge", "Size on disk of each kind of file in the history.", ("kind",)
)
OLDEST = Metric(
    "phasord_history_oldest_timestamp_seconds", "gauge", "The earliest time in each kind of file.", ("kind",)
)
DAMAGED_FILES = Metric(
    "phasord_history_damaged_files", "gauge", "Files of the history that have been set aside."
)


def history_folder(settings: HistorySettings, state_folder: Path) -> Path:
    return settings.folder or state_folder / "history"


def checked_history(settings: HistorySettings, state_folder: Path) -> Bucket | None:
    """Where it is uploaded. Raises `InputError` if a newer release wrote it, or the secret cannot be read."""
    Folder(history_folder(settings, state_folder)).check(must_exist=False)
    return bucket_of(settings.upload) if settings.upload else None


def try_upkeep(folder: Path, policy: Policy) -> Holdings | str:
    """A trouble with the disk comes back as a sentence."""
    try:
        return keep_up(folder, policy)
    except OSError as error:
        return f"{folder}: {error.strerror or error}"


class _Store:
    """A history under one `[history]` table."""

    def __init__(
        self,
        feed: HistoryFeed,
        settings: HistorySettings,
        bucket: Bucket | None,
        on_failure: Callable[[str], None],
    ) -> None:
        self.feed, self.made_from, self.folder = feed, (settings, bucket), feed.writer.folder
        self.holdings = Holdings({}, {}, 0)
        self.spooled_bytes = self.damaged_files = 0
        self._upkeep_failure = ""
        self._worker = WorkerProcess(on_failure, waits=True)
        self._closing = threading.Event()
        self._has_backlog = False
        self._thread = threading.Thread(target=self._write, name="history", daemon=True)
        self._thread.start()
        self._upkeep = keep_running("the history's upkeep", self._keep_up)
        self.uploads = Uploads(self.folder, bucket, on_failure) if bucket else None
        feed.attach()

    @property
    def failure(self) -> str:
        behind = f"{self.folder.path}: the disk is too slow" if self.feed.is_behind else ""
        if failure := self._upkeep_failure or self.feed.failure or behind:
            return f"The history is not kept: {failure}"
        return self.uploads.lasting_failure() if self.uploads else ""

    async def close(self, seal: bool) -> None:
        """It does not wait for a dead disk. What is not sealed now is sealed at the next start."""
        self._closing.set()
        await cancel([self._upkeep])
        await self._worker.stop()
        if self.uploads:
            await self.uploads.close()
        await asyncio.to_thread(self._thread.join, _CLOSE_WITHIN_S)
        if seal and not self._thread.is_alive():
            sealing = threading.Thread(target=try_upkeep, args=self._upkeep_arguments(), daemon=True)
            sealing.start()
            await asyncio.to_thread(sealing.join, _CLOSE_WITHIN_S)

    def _upkeep_arguments(self) -> tuple[Path, Policy]:
        return self.folder.path, self.feed.writer.policy

    def _write(self) -> None:
        self._has_backlog = self.folder.path.is_dir()
        is_last, looked_s = False, 0.0
        while not is_last:
            is_last = self._closing.wait(_WRITE_EVERY_S)
            try:
                self.feed.write_queued()
                if time.monotonic() - looked_s > _RETRY_EVERY_S:
                    looked_s = time.monotonic()
                    self.spooled_bytes = sum(size_bytes(spool.path) for spool in self.folder.spools())
                    self.damaged_files = len(self.folder.loose(DAMAGED))
            except Exception as error:
                if self.feed.failure != (failure := f"{self.folder.path}: {error}"):
                    _log.exception("the history failed")
                self.feed.failure = failure
        self.feed.writer.end_spools()

    async def _keep_up(self) -> None:
        rounds = 0
        while True:
            await asyncio.sleep(_RETRY_EVERY_S if self._upkeep_failure else _WRITE_EVERY_S)
            if self.feed.writer.rounds == rounds and not (self._has_backlog or self._upkeep_failure):
                continue
            rounds, self._has_backlog = self.feed.writer.rounds, False
            try:
                outcome = await self._worker.run(
                    "history", _UPKEEP_LIMIT_S, try_upkeep, *self._upkeep_arguments()
                )
            except JobError as error:
                _log.error("the history's upkeep failed: %s", error)
                outcome = f"{self.folder.path}: its files cannot be sealed; see the log"
            self._upkeep_failure = outcome if isinstance(outcome, str) else ""
            if isinstance(outcome, Holdings):
                self.holdings = outcome
                if self.uploads:
                    self.uploads.outcomes["lost"] += outcome.not_uploaded


class HistoryKeeper:
    """Keeps the history in step with the configuration."""

    def __init__(self, pipeline: Pipeline, state_folder: Path, on_failure: Callable[[str], None]) -> None:
        self._pipeline, self._state_folder, self._on_failure = pipeline, state_folder, on_failure
        self._store: _Store | None = None
        self._bucket: Bucket | None = None
        self._watch: Watch | None = None

    @property
    def folder(self) -> Path | None:
        """None while there is no history."""
        return self._store.folder.path if self._store else None

    def check(self, settings: HistorySettings | None) -> None:
        """Before `apply`. Raises `InputError`."""
        self._bucket = checked_history(settings, self._state_folder) if settings else None

    async def apply(self, settings: HistorySettings | None) -> None:
        """At the start, and after each reload."""
        self._watch = None  # made anew under the new alarm rules
        if (old := self._store) and old.made_from == (settings, self._bucket):
            return
        self._store = None
        if old:
            old.feed.detach()
        if settings:
            folder = history_folder(settings, self._state_folder)
            feed = HistoryFeed(self._pipeline, settings, folder, policy_of(settings))
            self._store = _Store(feed, settings, self._bucket, self._on_failure)
            _log.info("keeping the history in %s", folder)
        if old:
            await old.close(seal=old.folder.path != self.folder)

    async def close(self) -> None:
        await self.apply(None)

    def on_alarm(self, alarm: Alarm) -> None:
        if self._store:
            self._store.feed.on_alarm(alarm)

    def review(self, time_ns: int) -> None:
        self._watch = self._watch or self._pipeline.alarms.watch(HISTORY_FAILURE, OWNER)
        failure = self._store.failure if self._store else ""
        self._watch.report(time_ns, {"system": Finding(failure)} if failure else {})

    def collect(self) -> Iterable[Series]:
        if not (store := self._store):
            return
        for kind in ("values", "messages"):
            yield ITEMS.one(store.feed.written[kind], kind=kind, outcome="written")
            yield ITEMS.one(store.feed.lost[kind] + store.feed.overrun[kind], kind=kind, outcome="lost")
        for kind, size in {SPOOL: store.spooled_bytes, **store.holdings.bytes_by_kind}.items():
            yield STORED.one(size, kind=kind)
        yield from (
            OLDEST.one(time_us / 1e6, kind=kind) for kind, time_us in store.holdings.oldest_us.items()
        )
        yield DAMAGED_FILES.one(store.damaged_files)
        yield from store.uploads.collect() if store.uploads else ()
