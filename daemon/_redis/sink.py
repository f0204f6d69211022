"""Messages to Redis: each on its topic's channel and in its stream. A slow Redis never delays a frame."""

import asyncio
import logging
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable
from typing import Any

from redis.exceptions import OutOfMemoryError

from phasord.daemon._metrics import Histogram, Metric, Series
from phasord.daemon._redis.client import Client
from phasord.daemon._redis.keys import STREAM_VERSION, Keys
from phasord.daemon._redis.room import Room
from phasord.daemon._settings.redis import RedisSettings

_log = logging.getLogger(__name__)
_MAX_QUEUED_BYTES = 64 * 2**20
_MAX_QUEUED_S = 5.0
_BATCH_BYTES = 2**22
_LARGE_BYTES = 2**16
_IDLE_PING_S = 1.0

UP = Metric("phasord_redis_up", "gauge", "1 while Redis answers.")
PUBLISHED = Metric("phasord_messages_published_total", "counter", "Messages that Redis took.", ("topic",))
DROPPED = Metric(
    "phasord_messages_dropped_total",
    "counter",
    "Messages lost while Redis was away or slow, or left out of their stream while it was full. Never alarms.",
    ("cause",),
)
DELAY = Metric(
    "phasord_publish_delay_seconds", "histogram", "From queueing a batch of messages to Redis's answer."
)


class RedisSink:
    def __init__(
        self, settings: RedisSettings, keys: Keys, set_rate: Callable[[], int], room: Room | None = None
    ) -> None:
        self.is_up = False
        self.may_write: Callable[[], bool] = lambda: True
        """False while a standby daemon may have taken over."""
        self._settings = settings
        self._keys = keys
        self._set_rate = set_rate
        self._room = room or Room(keys, ())
        self._queue: deque[tuple[str, bytes, float]] = deque()
        self._queued_bytes = 0
        self._has_work = asyncio.Event()
        self._sending = False
        self._published: Counter[str] = Counter()
        self._dropped = {"away": 0, "full": 0}
        self._delay = Histogram(DELAY, (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0))

    @property
    def is_drained(self) -> bool:
        return not (self._queue or self._sending)

    def put(self, topic: str, message: bytes) -> None:
        now_s = time.monotonic()
        self._queue.append((topic, message, now_s))
        self._queued_bytes += len(message)
        while self._queued_bytes > _MAX_QUEUED_BYTES or (
            self._queue and now_s - self._queue[0][2] > _MAX_QUEUED_S
        ):
            self._queued_bytes -= len(self._queue.popleft()[1])
            self._dropped["away"] += 1
        self._has_work.set()

    def discard(self) -> None:
        self._queue.clear()
        self._queued_bytes = 0

    async def session(self, client: Client) -> None:
        loop = asyncio.get_running_loop()
        try:
            while True:
                can_send = self._queue and self.is_up and self.may_write()
                await (self._send(client) if can_send else client.call("PING"))
                self.is_up = True
                if not (self._queue and self.may_write()):
                    self._has_work.clear()
                    timer = loop.call_later(_IDLE_PING_S, self._has_work.set)
                    await self._has_work.wait()
                    timer.cancel()
        finally:
            self.is_up = False

    def collect(self) -> Iterable[Series]:
        yield UP.one(self.is_up)
        yield from (PUBLISHED.one(count, topic=topic) for topic, count in self._published.items())
        yield from (DROPPED.one(count, cause=cause) for cause, count in self._dropped.items())
        yield from self._delay.collect()

    async def _send(self, client: Client) -> None:
        queued_s, size = self._queue[0][2], 0
        topics: list[str] = []
        publish: list[tuple[Any, ...]] = []
        append: list[tuple[Any, ...]] = []
        while self._queue and size < _BATCH_BYTES:
            topic, message, _ = self._queue.popleft()
            key, size = self._keys.topic(topic), size + len(message)
            topics.append(topic)
            # redis-py writes a view as it is, but copies bytes twice to pack them.
            body = memoryview(message) if len(message) >= _LARGE_BYTES else message
            publish.append(("PUBLISH", key, body))
            # Redis chooses the ids: it refuses one older than the last, and data time can step back.
            trimming = "MAXLEN", "~", self._room.shortened(topic, self._stream_length(message))
            append.append(("XADD", key, *trimming, "*", "json", body, "version", STREAM_VERSION))
        self._queued_bytes -= size
        self._sending = True
        try:
            if size < _LARGE_BYTES * len(topics):
                replies = await client.call_all(publish + append)
            else:  # subscribers need not wait while Redis reads the stream's copy
                replies = await client.call_all(publish) + await client.call_all(append)
        except BaseException:
            self._dropped["away"] += len(topics)  # some may have arrived; sending again could double them
            raise
        finally:
            self._sending = False
        if refused := sum(isinstance(reply, OutOfMemoryError) for reply in replies):
            _log.warning("Redis is full: messages are published, but left out of their streams")
        self._dropped["full"] += refused
        self._published.update(topics)
        self._delay.observe(time.monotonic() - queued_s)
        if refused:
            await self._room.make(client)

    def _stream_length(self, message: bytes) -> int:
        by_time = self._settings.stream_seconds * self._set_rate()
        return max(1, int(min(by_time, self._settings.stream_memory_mb * 2**20 / len(message))))
