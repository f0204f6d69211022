"""Alarms to Redis, from the journal: in order, once each, however often Redis or the daemon has died.

Beside the stream, a hash holds the number of the last change that arrived: under the id of each run, and
under the journal's id for the latest of all. It is written with the stream, so it goes wherever the stream
goes, to a replica or into a snapshot. Comparing it with the journal's own position shows what has happened:

- It is a little ahead: an answer was lost. The script skips the changes that it has.
- It is behind: Redis has lost its latest writes, as in a failover. They are sent again.
- It is absent: Redis has come back empty. Subscribers have had the changes, so only the hash of the
  standing alarms is rebuilt.
- It is ahead of all that the journal holds: the journal has lost its latest records. Subscribers are told
  what stands by the journal, and what does not.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Container, Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import orjson
from redis.exceptions import OutOfMemoryError

from phasord.daemon._alarms.journal import Journal, alarm_from
from phasord.daemon._messages import to_json
from phasord.daemon._metrics import Metric, Series
from phasord.daemon._redis.client import Client
from phasord.daemon._redis.keys import STREAM_VERSION, Keys
from phasord.daemon._redis.room import Room

_log = logging.getLogger(__name__)
_BATCH = 200
_LOOK_EVERY_S = 0.25
_CHECK_EVERY_S = 1.0

# A full Redis would allow a bare HDEL, and refuse the stream's entry. If the journal were then lost, nothing would
# show that the clearing is still owed. So each alarm is written first, which a full Redis refuses too.
_UPDATE_STANDING = """
for at = 1, #ARGV, 3 do
    local id, state, message = ARGV[at], ARGV[at + 1], ARGV[at + 2]
    redis.call('HSET', KEYS[1], id, message)
    if state == 'cleared' then redis.call('HDEL', KEYS[1], id) end
end
"""
# Returns 0, having done nothing, if Redis lacks changes that come before these.
_DELIVER = """
local journal, position, length, version = ARGV[1], ARGV[2], ARGV[3], ARGV[4]
if tonumber(redis.call('HGET', KEYS[2], journal) or position) < tonumber(position) then return 0 end
for at = 5, #ARGV, 4 do
    local run, sequence, kind, message = ARGV[at], ARGV[at + 1], ARGV[at + 2], ARGV[at + 3]
    if tonumber(sequence) > tonumber(redis.call('HGET', KEYS[2], run) or 0) then
        redis.call('XADD', KEYS[1], 'MAXLEN', '~', length, '*', 'json', message, 'version', version)
        redis.call('HSET', KEYS[2], run, sequence, journal, sequence)
        redis.call('PUBLISH', KEYS[1], message)
        redis.call('PUBLISH', KEYS[1] .. ':' .. kind, message)
    end
end
return 1
"""

UNDELIVERED = Metric(
    "phasord_alarm_changes_undelivered", "gauge", "Journalled changes that Redis does not have yet."
)
DROPPED = Metric(
    "phasord_alarm_changes_dropped_total",
    "counter",
    "Changes that Redis never got, because 100,000 later ones were waiting for it.",
)


class AlarmDelivery:
    def __init__(
        self, journal: Journal, keys: Keys, history: int, room: Room, now: Callable[[], str]
    ) -> None:
        self._has_work = asyncio.Event()
        self.may_write: Callable[[], bool] = lambda: True
        """False while a standby daemon may have taken over."""
        self._journal = journal
        self._keys = keys
        self._history = history
        self._room = room
        self._now = now
        journal.redis.on_add = self._has_work.set
        self._checked_s: float | None = None
        self._has_seen_redis = False
        self._primary: object = None

    async def session(self, client: Client) -> None:
        self._checked_s = None
        while True:
            self._has_work.clear()
            try:
                if self.may_write():
                    await self._work(client)
            except OutOfMemoryError:
                if not await self._room.make_for_alarms(client):
                    raise
                continue
            with suppress(TimeoutError):
                async with asyncio.timeout(_LOOK_EVERY_S):
                    await self._has_work.wait()

    def collect(self) -> Iterable[Series]:
        yield UNDELIVERED.one(len(self._journal.undelivered))
        yield DROPPED.one(self._journal.redis.dropped)

    async def _work(self, client: Client) -> None:
        is_first = self._checked_s is None
        is_due = self._checked_s is None or time.monotonic() - self._checked_s > _CHECK_EVERY_S
        if is_due:
            await self._compare_positions(client)
        while self._journal.undelivered and self.may_write():
            await self._deliver(client)
        if is_due and self.may_write():
            await (self._reconcile(client) if is_first else self._refill_hash(client))
            self._checked_s = time.monotonic()

    async def _compare_positions(self, client: Client) -> None:
        journal, backlog = self._journal, self._journal.redis
        stored = await client.call("HGET", self._keys.delivered, journal.id)
        position = int(stored) if stored and stored.isdigit() else None
        if not self._has_seen_redis and (position or 0) > journal.opened_at:
            await self._announce_again(client)
        if position is None and self._has_seen_redis and client.primary != self._primary:
            position = 0  # a replica that had got nothing yet
        self._has_seen_redis, self._primary = True, client.primary
        if position is not None and position < backlog.position:
            waiting = len(backlog.waiting)
            backlog.rewind(position)
            if lost := len(backlog.waiting) - waiting:
                _log.warning("Redis has lost the latest %d alarm changes; sending them again", lost)
        if stored is None or (position or 0) < backlog.position:
            await client.call("HSET", self._keys.delivered, journal.id, backlog.position)

    async def _announce_again(self, client: Client) -> None:
        """The alarms that stand by an outdated journal, and that subscribers have seen cleared."""
        _log.warning("the alarm journal is older than what Redis holds; publishing what stands by it")
        journal = self._journal
        known = set(map(_text, await client.call("HKEYS", self._keys.active_alarms)))
        known |= {alarm.id for sequence, alarm in journal.undelivered if sequence > journal.opened_at}
        for alarm in journal.standing():
            if alarm.id not in known:
                journal.append(alarm.entering(alarm.state, self._now()))

    async def _deliver(self, client: Client) -> None:
        journal, keys = self._journal, self._keys
        batch = list(islice(journal.undelivered, _BATCH))
        await asyncio.to_thread(journal.sync)
        states: list[object] = []
        changes: list[object] = []
        for sequence, alarm in batch:
            message = to_json(alarm.as_message())
            states += alarm.id, alarm.state, message
            changes += journal.run_of(sequence), sequence, alarm.kind, message
        # The hash first, so that it agrees with any change that a subscriber has heard of.
        script = "EVAL", _DELIVER, 2, keys.topic("alarms"), keys.delivered
        commands = [
            ("EVAL", _UPDATE_STANDING, 1, keys.active_alarms, *states),
            (*script, journal.id, journal.redis.position, self._history, STREAM_VERSION, *changes),
        ]
        replies = await client.call_all(commands)
        for reply in replies:
            if isinstance(reply, Exception):
                raise reply
        if replies[-1]:
            journal.mark_delivered(batch[-1].sequence)
        else:
            await self._compare_positions(client)

    async def _reconcile(self, client: Client) -> None:
        """On a new connection: Redis may hold the alarms of a journal that is lost, or longer than ours."""
        journal, key = self._journal, self._keys.active_alarms
        stored = {_text(name): message for name, message in (await client.call("HGETALL", key)).items()}
        standing = {alarm.id for alarm in journal.standing()}
        on_the_way = {alarm.id for _, alarm in journal.undelivered}
        unreadable = []
        for name in sorted(stored.keys() - standing - on_the_way):
            try:
                alarm = replace(alarm_from(orjson.loads(stored[name])), id=name)
                journal.append(alarm.entering("cleared", self._now()))
            except ValueError:
                unreadable.append(name)
        if unreadable:
            await client.call("HDEL", key, *unreadable)
        await self._store(client, standing)

    async def _refill_hash(self, client: Client) -> None:
        """Redis may have been flushed."""
        stored = set(map(_text, await client.call("HKEYS", self._keys.active_alarms)))
        await self._store(client, {alarm.id for alarm in self._journal.standing()} - stored)

    async def _store(self, client: Client, ids: Container[str]) -> None:
        alarms = [alarm for alarm in self._journal.standing() if alarm.id in ids]
        if pairs := [part for alarm in alarms for part in (alarm.id, to_json(alarm.as_message()))]:
            await client.call("HSET", self._keys.active_alarms, *pairs)


def _text(stored: bytes) -> str:
    return stored.decode(errors="replace")
