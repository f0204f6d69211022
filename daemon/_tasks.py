"""Background tasks that must not die unnoticed."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Iterable

_log = logging.getLogger(__name__)
_RESTART_AFTER_S = 1.0


def keep_running(name: str, work: Callable[[], Awaitable[None]]) -> asyncio.Task[None]:
    """Run `work` until it returns or is cancelled. If it raises, log that and start it again."""

    async def supervised() -> None:
        while True:
            try:
                return await work()
            except Exception:
                _log.exception("%s failed; restarting it", name)
                await asyncio.sleep(_RESTART_AFTER_S)

    return asyncio.create_task(supervised(), name=name)


async def wait_until(condition: Callable[[], object], timeout_s: float) -> None:
    """Returns after `timeout_s` at the latest."""
    deadline_s = time.monotonic() + timeout_s
    for _ in range(round(timeout_s / 0.01)):
        if condition() or time.monotonic() > deadline_s:
            return
        await asyncio.sleep(0.01)


async def cancel(tasks: Iterable[asyncio.Task[None]]) -> None:
    """Cancel again until they end: a time-out that fires at the same moment can swallow one cancellation."""
    pending = set(tasks)
    while pending:
        for task in pending:
            task.cancel()
        _, pending = await asyncio.wait(pending, timeout=1.0)
