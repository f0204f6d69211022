"""Making room in a Redis that has reached its `maxmemory`.

A stream is normally trimmed by the command that adds to it, which a full Redis refuses. So whoever is
refused halves the streams of messages, and they are held at that length for a while. That leaves half of
their space to the alarms.
"""

import logging
import time
from collections.abc import Sequence

from phasord.daemon._redis.client import Client
from phasord.daemon._redis.keys import Keys

_log = logging.getLogger(__name__)
_HOLD_S = 600.0
"""Then the streams may grow again, in case Redis has been given more memory."""
_LEAST_ALARM_HISTORY = 1000
"""If somebody else's keys fill Redis, no trimming helps, and subscribers should still find the latest."""


class Room:
    def __init__(self, keys: Keys, topics: Sequence[str]) -> None:
        self._keys = keys
        self._topics = topics
        self._lengths: dict[str, int] = {}
        self._held_until_s = 0.0

    def shortened(self, topic: str, length: int) -> int:
        """How many entries a stream may keep, which would otherwise keep `length`."""
        held = self._lengths.get(topic)
        return min(length, held) if held and time.monotonic() < self._held_until_s else length

    async def make(self, client: Client) -> bool:
        """False if the streams of messages were empty already."""
        has_trimmed = False
        for topic in self._topics:
            key = self._keys.topic(topic)
            length = await client.call("XLEN", key)
            self._lengths[topic] = length // 2
            if length:
                await client.call("XTRIM", key, "MAXLEN", length // 2)
                has_trimmed = True
        self._held_until_s = time.monotonic() + _HOLD_S
        if has_trimmed:
            _log.warning(
                "Redis is full, so its streams are cut by half; lower `stream_memory_mb` under [redis]"
            )
        return has_trimmed

    async def make_for_alarms(self, client: Client) -> bool:
        """The oldest changes of alarms go last. False if nothing is left to trim."""
        if await self.make(client):
            return True
        key = self._keys.topic("alarms")
        length = max(await client.call("XLEN", key) // 2, _LEAST_ALARM_HISTORY)
        return bool(await client.call("XTRIM", key, "MAXLEN", length))
