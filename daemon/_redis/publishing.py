"""Everything that the daemon does on its own Redis, started and stopped together."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable
from functools import partial

from phasord.daemon._alarms.journal import Journal
from phasord.daemon._analytics import ANALYTICS
from phasord.daemon._metrics import Series
from phasord.daemon._redis.alarms import AlarmDelivery
from phasord.daemon._redis.client import Client, Server, stay_connected
from phasord.daemon._redis.keys import Keys
from phasord.daemon._redis.room import Room
from phasord.daemon._redis.sink import RedisSink
from phasord.daemon._settings.root import Settings
from phasord.daemon._tasks import cancel, keep_running

_DRAIN_TIMEOUT_S = 3.0
_READ_KEYS_EVERY_S = 2.0


class Publishing:
    def __init__(
        self,
        settings: Settings,
        journal: Journal,
        set_rate: Callable[[], int],
        acknowledge: Callable[[str], object],
        now: Callable[[], str],
    ) -> None:
        self.keys = Keys(settings.prefix)
        room = Room(self.keys, [analytic.topic for analytic in ANALYTICS])
        self.sink = RedisSink(settings.redis, self.keys, set_rate, room)
        self.alarms = AlarmDelivery(journal, self.keys, settings.redis.alarm_history, room, acknowledge, now)
        self._journal = journal
        self._values: dict[str, bytes | None] = {}
        self._tasks: list[asyncio.Task[None]] = []

    def read_key(self, key: str) -> bytes | None:
        """The last value seen. From now on the key is read every few seconds."""
        return self._values.setdefault(key, None)

    def start(self, server: Server) -> None:
        sessions: dict[str, Callable[[Client], Awaitable[None]]] = {
            "messages": self.sink.session,
            "alarms": self.alarms.session,
            "keys": self._read_keys,
        }
        self._tasks = [
            keep_running(name, partial(stay_connected, server, name, session))
            for name, session in sessions.items()
        ]

    async def drain(self) -> None:
        """Undelivered alarms stay in the journal for the next run, so there is no need to wait long."""
        deadline_s = time.monotonic() + _DRAIN_TIMEOUT_S
        for _ in range(round(_DRAIN_TIMEOUT_S / 0.01)):
            is_drained = self.sink.is_drained and not self._journal.undelivered
            if is_drained or not self.sink.is_up or time.monotonic() > deadline_s:
                return
            await asyncio.sleep(0.01)

    async def stop(self) -> None:
        await cancel(self._tasks)
        self.sink.discard()

    def collect(self) -> Iterable[Series]:
        yield from self.sink.collect()
        yield from self.alarms.collect()

    async def _read_keys(self, client: Client) -> None:
        while True:
            for key in list(self._values):
                self._values[key] = await client.call("GET", key)
            await asyncio.sleep(_READ_KEYS_EVERY_S if self._values else 0.2)
