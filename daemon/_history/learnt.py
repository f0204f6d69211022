"""Saving what the analytics have learnt, so that to them a restart is no more than a gap in the data.

Each analytic's `hand_over` goes to a file of its own in the state folder, as does the live grid's, whose times of
switching say which parts of a window belong together. A start gives the files to `take_back`, as a reload would,
so whatever the network file or the map has since changed is left out by the same fingerprints.

A file is written whole and then renamed, so `kill -9` leaves the one before. It is saved once a minute of data has
come, sooner while the run is young, and as soon as the data pause; but a large one less often, to spare the disk.
"""

import asyncio
import logging
import time
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from phasord.daemon._alarms.engine import Finding, Watch
from phasord.daemon._alarms.rules import AlarmKind
from phasord.daemon._metrics import Metric, Series
from phasord.daemon._pipeline import Pipeline
from phasord.daemon._running import RunningAnalytic
from phasord.grid._core.learnt import Deferred, Learnt, fingerprints
from phasord.history._folder import check_room, whole_file

_log = logging.getLogger(__name__)
VERSION = 1
OWNER = "learnt"
_GRID = "grid"
_FOLDER = "learnt"
_LOOK_EVERY_S = 0.5
_EVERY_NS = 2 * 10**9, 60 * 10**9
_MOST_BYTES_PER_S = 500_000
_COPIED_AT_ONCE_BYTES = 4 * 2**20
_LAST_SAVE_WITHIN_S = 10.0

LEARNT_FAILURE = AlarmKind(
    "storage", "The analytics' windows cannot be saved, so they would not outlive a restart"
)
SAVED = Metric(
    "phasord_learnt_saved_timestamp_seconds",
    "gauge",
    "The time of the latest set in what is saved of each analytic's window, and of the live `grid`.",
    ("part",),
)


class _Part(NamedTuple):
    name: str
    version: int
    hand_over: Callable[[], Learnt]


class _Saving(NamedTuple):
    time_ns: int = 0
    not_before_s: float = 0.0


class LearntFiles:
    def __init__(
        self,
        pipeline: Pipeline,
        state_folder: Path,
        between_sets: asyncio.Lock,
        is_active: Callable[[], bool],
    ) -> None:
        self._is_active = is_active
        self._pipeline, self._folder, self._between_sets = pipeline, state_folder / _FOLDER, between_sets
        self._savings: dict[str, _Saving] = {}
        self._failures: dict[str, str] = {}
        self._first_ns = 0
        self._watch: Watch | None = None

    def restore(self) -> None:
        """For analytics that have seen no set. A file that cannot be used is set aside, and stops nothing."""
        unusable: set[str] = set()
        while name := self._restore_until_failure(unusable):
            unusable.add(name)
            with suppress(OSError):
                self._path(name).replace(self._path(name).with_suffix(".unusable"))
            self._pipeline.restart_analytics()  # it may have been half taken back
        for part in self._parts():
            part.hand_over()  # its fingerprints are slow to make the first time

    async def run(self) -> None:
        seen_ns = 0
        while True:
            await asyncio.sleep(_LOOK_EVERY_S)
            if not (sample := self._pipeline.sample):
                continue
            has_paused, seen_ns = sample.time_ns == seen_ns, sample.time_ns
            self._first_ns = min(self._first_ns or seen_ns, seen_ns)
            every_ns = 1 if has_paused else np.clip((seen_ns - self._first_ns) // 4, *_EVERY_NS)
            for part in list(self._parts()):
                saving = self._savings.get(part.name, _Saving())
                if abs(seen_ns - saving.time_ns) >= every_ns and time.monotonic() >= saving.not_before_s:
                    await self._save(part)

    async def save_all(self) -> None:
        """Once the frames have stopped."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_LAST_SAVE_WITHIN_S):
                for part in self._parts():
                    await self._save(part)

    def watch(self) -> None:
        """At the start, and whenever the rules or the standing alarms have been replaced."""
        self._watch = self._pipeline.alarms.watch(LEARNT_FAILURE, OWNER)

    def review(self, time_ns: int) -> None:
        assert self._watch
        failure = next(filter(None, (self._failures.get(part.name) for part in self._parts())), "")
        finding = Finding(f"The analytics' windows cannot be saved in {self._folder}: {failure}")
        self._watch.report(time_ns, {"system": finding} if failure else {})

    def collect(self) -> Iterable[Series]:
        for name, saving in self._savings.items():
            if not self._failures.get(name):
                yield SAVED.one(saving.time_ns / 1e9, part=name)

    def _parts(self) -> Iterator[_Part]:
        if live := self._pipeline.live:
            running = self._pipeline.analytics.running.values()
            yield _Part(_GRID, 1, lambda: {**live.hand_over(), "proposers": _settings_keys(running)})
        for topic, each in self._pipeline.analytics.running.items():
            yield _Part(topic, each.analytic.learnt_version, each.hand_over)

    async def _save(self, part: _Part) -> None:
        async with self._between_sets:
            if not (sample := self._pipeline.sample) or not self._is_active():
                return
            learnt = part.hand_over()
            changing = {} if isinstance(learnt, Deferred) else learnt
            by_key = _large_by_key(changing)
            arrays = {name: np.array(array) for name, array in changing.items() if name not in by_key}
        if not learnt:
            return
        arrays |= await (self._copy_by_rows(by_key) if changing else asyncio.to_thread(dict, learnt))
        time_ns, size = (
            (self._pipeline.sample or sample).time_ns,
            sum(each.nbytes for each in arrays.values()),
        )
        self._savings[part.name] = _Saving(time_ns, time.monotonic() + size / _MOST_BYTES_PER_S)
        arrays[".about"] = np.array([VERSION, part.version, time_ns])
        try:
            await asyncio.to_thread(_write, self._path(part.name), arrays, size)
            self._failures[part.name] = ""
        except OSError as error:
            self._failures[part.name] = str(error.strerror)

    async def _copy_by_rows(self, arrays: Learnt) -> dict[str, Any]:
        """Sets go on between the slices. All that belongs to one key is copied at one moment."""
        copies = {name: np.empty_like(array) for name, array in arrays.items()}
        count = max(map(len, arrays.values()), default=0)
        step = 1 + count * _COPIED_AT_ONCE_BYTES // (1 + sum(array.nbytes for array in arrays.values()))
        for start in range(0, count, step):
            await asyncio.sleep(0.005)
            async with self._between_sets:
                for name, array in arrays.items():
                    copies[name][start : start + step] = array[start : start + step]
        return copies

    def _restore_until_failure(self, left_out: set[str]) -> str | None:
        """The name of a part that failed."""
        for part in (part for part in self._parts() if part.name not in left_out):
            try:
                learnt, time_ns = read_learnt(self._folder.parent, part.name, part.version)
                self._take_back(part.name, learnt)
            except (FileNotFoundError, NotADirectoryError):
                continue
            except Exception as error:  # whatever an analytic makes of a file, the daemon must start
                _log.warning(
                    "%s cannot be used (%s); %s starts afresh", self._path(part.name), error, part.name
                )
                return part.name
            self._pipeline.latest_ns = max(self._pipeline.latest_ns, time_ns)
            _log.info("%s carries on from %s", part.name, self._pipeline.timeline.format(time_ns))
        return None

    def _take_back(self, name: str, learnt: Learnt) -> None:
        running = self._pipeline.analytics.running
        if name != _GRID:
            running[name].analytic.take_back(learnt)
        elif live := self._pipeline.live:
            live.take_back(learnt)
            for topic, _ in set(map(tuple, learnt["proposers"])) - set(
                map(tuple, _settings_keys(running.values()))
            ):
                live.withdraw(str(topic))

    def _path(self, name: str) -> Path:
        return self._folder / f"{name}.npz"


def read_learnt(state_folder: Path, name: str, version: int = 1) -> tuple[Learnt, int]:
    """What is saved of an analytic or of the live `grid`, and the time of its latest set."""
    with np.load(state_folder / _FOLDER / f"{name}.npz") as file:
        learnt = dict(file)
    *versions, time_ns = learnt.pop(".about").tolist()
    if versions != [VERSION, version]:
        raise ValueError("it is from another release")
    return learnt, time_ns


def _settings_keys(running: Iterable[RunningAnalytic]) -> Any:
    """Each proposer with a key to its settings. Its proposals lapse if it is off or those have changed."""
    proposers = [each for each in running if each.analytic.proposes]
    keys = fingerprints(each.inputs.tables for each in proposers)
    return np.array([(each.analytic.topic, key) for each, key in zip(proposers, keys, strict=True)], np.str_)


def _large_by_key(learnt: Learnt) -> Learnt:
    """The arrays that have a row for each key, if copying them at once would hold up the sets."""
    count = len(learnt.get("keys", ()))
    by_key = {name: array for name, array in learnt.items() if array.ndim and len(array) == count}
    return by_key if sum(array.nbytes for array in by_key.values()) > _COPIED_AT_ONCE_BYTES else {}


def _write(path: Path, arrays: dict[str, Any], size_bytes: int) -> None:
    with whole_file(path) as partial:
        check_room(path.parent, size_bytes)
        with zipfile.ZipFile(partial, "w") as archive:  # as `numpy.savez`, which keeps some names for itself
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                    np.save(file, array, allow_pickle=False)
