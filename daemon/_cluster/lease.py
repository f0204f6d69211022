"""Which daemon of a standby pair publishes: the one that holds a key with a time to live.

While Redis is away nobody can publish, so the holder carries on and journals its alarms. When Redis
returns without the lease, the standby waits a little, and the old holder gets there first.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

import orjson

from phasord.daemon._alarms.engine import Alarm
from phasord.daemon._alarms.journal import Journal, alarm_from
from phasord.daemon._redis.client import REDIS_ERRORS, Client, Server
from phasord.daemon._redis.keys import Keys

_log = logging.getLogger(__name__)
_RENEW_EVERY_S = 0.25
_DEFER_S = 1.5

# ARGV[3] says whether a vacant lease may be taken. Returns the holder.
_RENEW = """
local holder = redis.call('GET', KEYS[1])
if holder == ARGV[1] or (not holder and ARGV[3] == '1') then
    redis.call('DEL', KEYS[1]) -- a full Redis refuses a script's first write, unless that one frees memory
    redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
    return ARGV[1]
end
return holder
"""
_RELEASE = "if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('DEL', KEYS[1]) end"


class Lease:
    """`on_change(is_held)` is awaited at each change. The journal holds the alarms to go on with."""

    def __init__(
        self, keys: Keys, duration_s: float, journal: Journal, on_change: Callable[[bool], Awaitable[None]]
    ) -> None:
        self.is_held = False
        self._keys = keys
        self._duration_s = duration_s
        self._journal = journal
        self._on_change = on_change
        self._valid_until_s = 0.0
        self._has_seen_other = False

    def is_certain(self) -> bool:
        """False if we were paused or cut off for so long that the other daemon may have taken over."""
        return time.monotonic() < self._valid_until_s

    async def session(self, client: Client) -> None:
        me, vacant_since_s = self._journal.id, time.monotonic()
        while True:
            asked_s = time.monotonic()
            may_take = self.is_held or asked_s - vacant_since_s > _DEFER_S
            holder = await client.call(
                "EVAL", _RENEW, 1, self._keys.lease, me, round(self._duration_s * 1000), int(may_take)
            )
            is_mine = holder == me.encode()
            if holder and not is_mine:
                vacant_since_s = asked_s
                await self._change(False)
            if not self.is_held:
                await self._mirror(client, other_is_active=bool(holder) and not is_mine)
            if is_mine:
                self._valid_until_s = asked_s + self._duration_s
                await self._change(True)
            await asyncio.sleep(_RENEW_EVERY_S)

    async def release(self, server: Server) -> None:
        """At a clean stop, so that the standby need not wait for the lease to run out."""
        with suppress(*REDIS_ERRORS):
            async with server.open() as client:
                await client.call("EVAL", _RELEASE, 1, self._keys.lease, self._journal.id)

    async def _change(self, is_held: bool) -> None:
        if is_held != self.is_held:
            _log.warning(
                "this daemon is now active" if is_held else "another daemon holds the lease; standing by"
            )
            self.is_held = is_held
            await self._on_change(is_held)

    async def _mirror(self, client: Client, other_is_active: bool) -> None:
        """Keep a copy of the active daemon's alarms, in case it and Redis are lost together."""
        self._has_seen_other |= other_is_active
        stored = await client.call("HVALS", self._keys.active_alarms)
        # An empty hash with no holder may be a Redis that has just come back empty.
        if not (other_is_active or stored) or (self._journal.undelivered and not self._has_seen_other):
            return
        alarms: list[Alarm] = []
        for message in stored:
            with suppress(ValueError, KeyError, TypeError):
                alarms.append(alarm_from(orjson.loads(message)))
        if self._journal.undelivered or {alarm.id: alarm for alarm in alarms} != {
            alarm.id: alarm for alarm in self._journal.standing()
        }:
            self._journal.adopt(alarms)
