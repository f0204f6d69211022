"""Work that can outlast a frame period. The daemon gives it to a worker; a replay does it in line."""

import hashlib
import logging
import time
from collections import Counter
from collections.abc import Callable, Iterable
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any, TypeVar

from phasord.daemon._metrics import Metric, Series

_log = logging.getLogger(__name__)
_Input = TypeVar("_Input")
_Output = TypeVar("_Output")

REGISTERED: dict[str, Callable[[Any], Any]] = {}
URGENT: set[str] = set()
_NAMES: dict[Callable[[Any], Any], str] = {}

JOBS = Metric(
    "phasord_jobs_total",
    "counter",
    "Slow jobs that were done, failed, or skipped while the last still ran.",
    ("task", "outcome"),
)
JOB_TIME = Metric(
    "phasord_job_duration_seconds", "gauge", "From submitting the latest job to its result.", ("task",)
)


def job(
    name: str, is_urgent: bool = False
) -> Callable[[Callable[[_Input], _Output]], Callable[[_Input], _Output]]:
    """Mark a module-level function as one that workers may run.

    Workers and the label `task` of the metrics know it by `name`, which must therefore never change.
    A worker may be on another host, so the function must depend on its one argument alone. That
    argument and the result are built of phasord's dataclasses, named tuples and enums, numpy arrays,
    and Python's plain values. A job that `is_urgent` is brief, and does not wait behind a long one.
    """

    def register(function: Callable[[_Input], _Output]) -> Callable[[_Input], _Output]:
        if name in REGISTERED:
            raise ValueError(f"there is already a job named {name}")
        REGISTERED[name], _NAMES[function] = function, name
        if is_urgent:
            URGENT.add(name)
        return function

    return register


@cache
def build_name() -> str:
    """The release, and a digest of the code that jobs run. Call it at the start, before any upgrade.

    Arguments name their classes by module, and results depend on the code, so a daemon and a worker
    must be of one build. Two installs from different commits can have the same release number.
    """
    digest = hashlib.blake2s(digest_size=4)
    for package in ("daemon", "grid", "kernels"):
        folder = Path(str(files(f"phasord.{package}")))
        for path in sorted(folder.rglob("*.py"), key=Path.as_posix):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{version('phasord')}+{digest.hexdigest()}"


class Runner:
    """Runs each job at once. Subclasses override `start`, and call `finish` when the job ends."""

    def __init__(self) -> None:
        self.running: dict[tuple[str, str], tuple[float, Callable[[Any], None]]] = {}
        self.outcomes: Counter[tuple[str, str]] = Counter()
        self._durations_s: dict[str, float] = {}

    def start(self, name: str, key: str, argument: Any) -> None:
        self.finish(name, key, lambda: REGISTERED[name](argument))

    def finish(self, name: str, key: str, result: Callable[[], Any]) -> None:
        began_s, done = self.running.pop((name, key))
        try:
            done(result())
        except BrokenPipeError:  # the reader of a replay has left
            raise
        except Exception:
            _log.exception("the job %s failed", name)
            self.outcomes[name, "failed"] += 1
        else:
            self.outcomes[name, "done"] += 1
            self._durations_s[name] = time.monotonic() - began_s

    async def close(self) -> None:
        """Abandon the jobs that still run."""

    def collect(self) -> Iterable[Series]:
        for name in REGISTERED:
            for outcome in ("done", "failed", "skipped"):
                yield JOBS.one(self.outcomes[name, outcome], task=name, outcome=outcome)
        for name, duration_s in self._durations_s.items():
            yield JOB_TIME.one(duration_s, task=name)


class Jobs:
    """One analytic's line to the runner."""

    def __init__(self, runner: Runner | None = None) -> None:
        self._runner = runner or Runner()
        self._wanted = True

    def busy(self, function: Callable[[Any], Any], key: str = "") -> bool:
        return (_NAMES[function], key) in self._runner.running

    def submit(
        self,
        function: Callable[[_Input], _Output],
        argument: _Input,
        done: Callable[[_Output], None],
        key: str = "",
    ) -> bool:
        """Have `done` called with the result, between frames. `argument` must not change afterwards.

        One job per function and key runs at a time, which bounds the queue: while the last still
        runs, this one is skipped, counted, and False is returned. If the job fails, `done` is not called.
        """
        name = _NAMES[function]
        if self.busy(function, key):
            self._runner.outcomes[name, "skipped"] += 1
            return False
        self._runner.running[name, key] = (
            time.monotonic(),
            lambda result: done(result) if self._wanted else None,
        )
        self._runner.start(name, key, argument)
        return True

    def disown(self) -> None:
        """Let the running jobs end unheard: the analytic that asked for them has been replaced."""
        self._wanted = False
