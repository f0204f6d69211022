"""The first start after an install, which compiles the kernels: say how it goes, and use a second core.

A second process takes the site's analytics in reverse order, and leaves what it compiles in the cache. So
by the time that the daemon comes to the later ones, it has only to load them.
"""

import logging
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from numba.core import event

from phasord.daemon._loading import load_site
from phasord.daemon._pipeline import Pipeline

_log = logging.getLogger(__name__)
_TELL_EVERY_S = 5.0


@contextmanager
def compiling(config: Path | None, show_status: Callable[[str], None]) -> Iterator[None]:
    """Around a warm-up. It does nothing while the kernels come from the cache."""
    watcher = _CompileWatcher(config, show_status)
    try:
        with event.install_listener("numba:compile", watcher):
            yield
    finally:
        if watcher.second_process:
            watcher.second_process.kill()  # an entry of the cache appears whole or not at all
            watcher.second_process.wait()


class _CompileWatcher(event.Listener):  # type: ignore[misc]
    def __init__(self, config: Path | None, show_status: Callable[[str], None]) -> None:
        self.second_process: subprocess.Popen[bytes] | None = None
        self._config, self._show_status = config, show_status
        self._count = 0
        self._told_s: float | None = None

    def on_start(self, _: event.Event) -> None:
        if self._told_s is not None:
            return
        self._told_s = time.monotonic()
        _log.info("compiling the kernels that this site uses; later starts load them from a cache")
        if self._config and (os.cpu_count() or 1) > 1:
            with suppress(OSError):  # it would only have been quicker
                command = [sys.executable, "-P", "-m", __name__, str(self._config)]
                self.second_process = subprocess.Popen(
                    command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
                )

    def on_end(self, ended: event.Event) -> None:
        if not ended.data["dispatcher"].py_func.__module__.startswith("phasord"):
            return  # one of numba's own parts
        self._count += 1
        if time.monotonic() - (self._told_s or 0.0) > _TELL_EVERY_S:
            self._told_s = time.monotonic()
            _log.info("compiled %d kernels so far", self._count)
            self._show_status(f"Compiling kernels, {self._count} so far")


def _compile_from_the_end(config: Path) -> None:
    pipeline = Pipeline(load_site(config), lambda topic, message: None, lambda alarm: None, topics=())
    for running in reversed(list(pipeline.analytics.running.values())):
        running.guarded(running.analytic.warm_up)


if __name__ == "__main__":
    _compile_from_the_end(Path(sys.argv[1]))
