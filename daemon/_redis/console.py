"""The operator's side of the alarms in Redis: list, follow, search and ask."""

import asyncio
from collections.abc import Callable, Mapping, Sequence

import orjson

from phasord.daemon._alarms.history import Message, Search, message_from
from phasord.daemon._redis.client import BLOCK_MS, Client
from phasord.daemon._redis.keys import STREAM_VERSION, Keys

_ANSWER_TIMEOUT_S = 5.0


async def standing_alarms(client: Client, keys: Keys) -> list[Message]:
    """Oldest first, with each group's members after their cause."""
    alarms = {
        alarm["id"]: alarm for alarm in map(orjson.loads, await client.call("HVALS", keys.active_alarms))
    }

    def place(alarm: Message) -> tuple[str, str, bool, str, str]:
        head = alarms.get(alarm["cause"], alarm)
        return head["since"], head["id"], head is not alarm, alarm["since"], alarm["subject"]

    return sorted(alarms.values(), key=place)


async def with_present_values(client: Client, keys: Keys, alarms: list[Message]) -> list[Message]:
    """Each gains `present`, which is None where the daemon has not told."""
    values = await client.call("HGETALL", keys.alarm_values)
    return [alarm | {"present": orjson.loads(values.get(alarm["id"].encode(), b"null"))} for alarm in alarms]


async def stream_history(client: Client, keys: Keys, search: Search, most: int) -> list[Message]:
    """The newest changes in the stream that fit, oldest first."""
    found: list[Message] = []
    before = b"+"
    while len(found) < most:
        if not (entries := await client.call("XREVRANGE", keys.topic("alarms"), before, "-", "COUNT", 1000)):
            break
        messages = (message_from(fields.get(b"json", b"")) for _, fields in entries)
        found += filter(search.fits, filter(None, messages))
        before = b"(" + entries[-1][0]
    return search.latest(found, most)


async def ask_daemon(client: Client, keys: Keys, requests: Sequence[Mapping[str, object]]) -> None:
    """The daemon owns the alarms. It deletes a request once it has carried it out."""
    key, entry = keys.acknowledgements, None
    for request in requests:
        fields = [part for pair in request.items() if pair[1] is not None for part in pair]
        entry = await client.call("XADD", key, "*", "version", STREAM_VERSION, *fields)
    for _ in range(round(_ANSWER_TIMEOUT_S / 0.05)):
        if not (entry and await client.call("XRANGE", key, entry, entry)):
            return
        await asyncio.sleep(0.05)
    raise OSError("the daemon does not answer; it will take the request when it next runs")


class Follower:
    """Shows the standing alarms and then each change. After a lost connection it goes on where it was."""

    def __init__(self, keys: Keys, show: Callable[[Message], None]) -> None:
        self._keys = keys
        self._show = show
        self._last: bytes | None = None

    async def session(self, client: Client) -> None:
        stream = self._keys.topic("alarms")
        if self._last is None:
            newest = await client.call("XREVRANGE", stream, "+", "-", "COUNT", 1)
            for alarm in await standing_alarms(client, self._keys):
                self._show(alarm)
            self._last = newest[0][0] if newest else b"0"
        while True:
            for _, entries in (
                await client.call("XREAD", "BLOCK", BLOCK_MS, "STREAMS", stream, self._last) or ()
            ):
                for self._last, fields in entries:
                    self._show(orjson.loads(fields[b"json"]))
