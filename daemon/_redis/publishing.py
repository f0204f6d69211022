"""Everything that the daemon does on its own Redis, started and stopped together."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from functools import partial

from redis.exceptions import OutOfMemoryError

from phasord.daemon._alarms.handling import AlarmHandling
from phasord.daemon._alarms.journal import Journal
from phasord.daemon._analytics import ANALYTICS
from phasord.daemon._metrics import Series
from phasord.daemon._redis.alarms import AlarmDelivery
from phasord.daemon._redis.client import Client, Server, stay_connected
from phasord.daemon._redis.keys import Keys
from phasord.daemon._redis.requests import Requests
from phasord.daemon._redis.room import Room
from phasord.daemon._redis.sink import RedisSink
from phasord.daemon._settings.root import Settings
from phasord.daemon._site_names import SiteNames
from phasord.daemon._tasks import cancel, keep_running, wait_until

_DRAIN_TIMEOUT_S = 3.0
_READ_KEYS_EVERY_S = 2.0
_NO_NAMES = SiteNames(None)


class Publishing:
    def __init__(
        self,
        settings: Settings,
        journal: Journal,
        set_rate: Callable[[], int],
        handling: Callable[[], AlarmHandling],
        names: Callable[[], SiteNames] = lambda: _NO_NAMES,
    ) -> None:
        self.keys = Keys(settings.prefix)
        room = Room(self.keys, [analytic.topic for analytic in ANALYTICS])
        self.sink = RedisSink(settings.redis, self.keys, set_rate, room)
        self.alarms = AlarmDelivery(
            journal, self.keys, settings.redis.alarm_history, room, lambda: handling().now()
        )
        self._requests = Requests(journal, self.keys, handling)
        self._journal = journal
        self._names = names
        self._values: dict[str, bytes | None] = {}
        self._tasks: list[asyncio.Task[None]] = []

    def read_key(self, key: str) -> bytes | None:
        """The last value seen. From now on the key is read every few seconds."""
        return self._values.setdefault(key, None)

    def write_only_while(self, may_write: Callable[[], bool]) -> None:
        self.sink.may_write = self.alarms.may_write = self._requests.may_write = may_write

    def start(self, server: Server) -> None:
        sessions: dict[str, Callable[[Client], Awaitable[None]]] = {
            "messages": self.sink.session,
            "alarms": self.alarms.session,
            "requests": self._requests.session,
            "keys": self._read_keys,
            "names": self._keep_site,
        }
        self._tasks = [
            keep_running(name, partial(stay_connected, server, name, session))
            for name, session in sessions.items()
        ]

    async def drain(self) -> None:
        """Undelivered alarms stay in the journal for the next run, so there is no need to wait long."""
        await wait_until(
            lambda: not self.sink.is_up or (self.sink.is_drained and not self._journal.undelivered),
            _DRAIN_TIMEOUT_S,
        )

    async def stop(self) -> None:
        await cancel(self._tasks)
        self.sink.discard()

    def collect(self) -> Iterable[Series]:
        yield from self.sink.collect()
        yield from self.alarms.collect()

    async def _keep_site(self, client: Client) -> None:
        """Write the names again after a reload, and if Redis has lost them."""
        names, document, is_written = None, None, False
        while True:
            if names is not self._names():
                names, is_written = self._names(), False
                document = await asyncio.to_thread(names.document)
            if document and not (is_written and await client.call("EXISTS", self.keys.site)):
                with suppress(OutOfMemoryError):
                    await client.call("SET", self.keys.site, document)
                    is_written = True
            await asyncio.sleep(_READ_KEYS_EVERY_S)

    async def _read_keys(self, client: Client) -> None:
        while True:
            for key in list(self._values):
                self._values[key] = await client.call("GET", key)
            await asyncio.sleep(_READ_KEYS_EVERY_S if self._values else 0.2)
