"""The daemon's side of `phasord alarms`: it takes operators' requests, and keeps the present values fresh."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable, Mapping

from phasord.daemon._alarms.handling import USUAL_SHELVING_S, AlarmHandling
from phasord.daemon._alarms.journal import Journal
from phasord.daemon._alarms.shelves import Selection
from phasord.daemon._messages import to_json
from phasord.daemon._redis.client import Client
from phasord.daemon._redis.keys import Keys
from phasord.daemon._tasks import wait_until
from phasord.grid import InputError

_log = logging.getLogger(__name__)
_LOOK_EVERY_S = 0.2
_MOST_REQUESTS = 200
_ANSWER_WITHIN_S = 2.0
_VALUES_EVERY_S = 1.0
_WORDING_BUDGET_S = 0.002
"""At each look. With thousands of alarms standing, a round of them takes longer, and no frame waits."""
_VALUES_LIVE_S = 30


class Requests:
    def __init__(self, journal: Journal, keys: Keys, handling: Callable[[], AlarmHandling]) -> None:
        self.may_write: Callable[[], bool] = lambda: True
        """False while a standby daemon may have taken over."""
        self._journal = journal
        self._keys = keys
        self._handling = handling
        self._round: deque[str] = deque()
        self._round_s = 0.0

    async def session(self, client: Client) -> None:
        while True:
            if self.may_write():
                await self._take_requests(client)
                await self._store_values(client)
            await asyncio.sleep(_LOOK_EVERY_S)

    async def _take_requests(self, client: Client) -> None:
        """Deleting a request is the answer to it, so its changes are given time to reach Redis first."""
        key = self._keys.acknowledgements
        if not (entries := await client.call("XRANGE", key, "-", "+", "COUNT", _MOST_REQUESTS)):
            return
        for _, fields in entries:
            try:
                self._carry_out(
                    {x.decode(errors="replace"): y.decode(errors="replace") for x, y in fields.items()}
                )
            except (InputError, ValueError) as error:
                _log.warning("a request in %s is ignored: %s", key, error)
        await wait_until(lambda: not self._journal.undelivered, _ANSWER_WITHIN_S)
        await client.call("XDEL", key, *(entry for entry, _ in entries))

    def _carry_out(self, request: Mapping[str, str]) -> None:
        handling, by, comment = self._handling(), request.get("by"), request.get("comment")
        if "shelve" in request:
            duration_s = float(request.get("duration_s", USUAL_SHELVING_S))
            handling.shelve(Selection.parse(request["shelve"], request.get("kind")), duration_s, by, comment)
        elif "unshelve" in request:
            handling.unshelve(Selection.parse(request["unshelve"], request.get("kind")), by, comment)
        else:
            handling.acknowledge(request.get("id", ""), by, comment)

    async def _store_values(self, client: Client) -> None:
        key = self._keys.alarm_values
        if not self._round and time.monotonic() - self._round_s >= _VALUES_EVERY_S:
            self._round_s = time.monotonic()
            self._round = deque(alarm.id for alarm in self._journal.standing())
            standing = {name.encode() for name in self._round}
            if cleared := set(await client.call("HKEYS", key)) - standing:
                await client.call("HDEL", key, *cleared)
        pairs: list[object] = []
        deadline_s = time.perf_counter() + _WORDING_BUDGET_S
        while self._round and time.perf_counter() < deadline_s:
            name = self._round.popleft()
            if present := self._handling().present(name):
                pairs += name, to_json(present)
        if pairs:  # a full Redis refuses them, and they are not worth making room for
            await client.call_all([("HSET", key, *pairs), ("EXPIRE", key, _VALUES_LIVE_S)])
