"""SCADA rows on a Redis stream: one entry for each row, with a field for each column."""

import asyncio
import logging
from collections.abc import Iterator, Sequence
from datetime import tzinfo
from pathlib import Path
from typing import TypeAlias

from phasord.daemon._redis.client import BLOCK_MS, Client
from phasord.daemon._scada_inbox import ScadaInbox
from phasord.grid._hybrid.scada_rows import COLUMNS, ScadaRows, scada_rows
from phasord.grid._input.errors import InputError
from phasord.grid._input.tables import Table

_log = logging.getLogger(__name__)
_Entry: TypeAlias = tuple[bytes, dict[bytes, bytes]]
_BACKLOG_MS = 120_000
"""How far back from its newest entry the stream is read at the start, for the points that seldom change."""
_ENTRIES_AT_ONCE = 1000
_GATHER_S = 0.05
"""A gateway may add thousands of entries a second, one by one. They are cheaper to read in bulk."""
_MOST_LOGGED = 100
_FIELDS = [name.encode() for name in COLUMNS]


class StreamFeed:
    def __init__(self, stream: str, zone: tzinfo, inbox: ScadaInbox) -> None:
        self._stream, self._zone, self._inbox = stream, zone, inbox
        self._logged: set[tuple[str | None, str]] = set()

    async def session(self, client: Client) -> None:
        try:
            # Ids start afresh in a new server. Rows that are read twice do no harm.
            newest = await client.call("XREVRANGE", self._stream, "+", "-", "COUNT", 1)
            last: int | bytes = max(int(newest[0][0].split(b"-")[0]) - _BACKLOG_MS, 0) if newest else 0
            while True:
                options = "COUNT", _ENTRIES_AT_ONCE, "BLOCK", BLOCK_MS
                for _, entries in await client.call("XREAD", *options, "STREAMS", self._stream, last) or ():
                    last = entries[-1][0]
                    for result in await asyncio.to_thread(list, self.read(entries)):
                        self._hand_on(result)
                    await asyncio.sleep(_GATHER_S * (len(entries) < _ENTRIES_AT_ONCE))
        finally:
            self._inbox.note_trouble("stream", "reading it from Redis has failed", is_refusal=False)

    def read(self, entries: Sequence[_Entry]) -> Iterator[ScadaRows | tuple[bytes, InputError]]:
        """The rows; and each entry that is wrong, which spoils no other. Without a `time`, its id gives one."""
        cells = [
            [fields.get(name, b"").decode(errors="replace").strip() for name in _FIELDS]
            for _, fields in entries
        ]
        for row, (identifier, _) in zip(cells, entries, strict=True):
            row[0] = row[0] or identifier.split(b"-")[0].decode()
        try:
            yield scada_rows(Table(Path(), list(COLUMNS), cells, [0] * len(cells), ","), self._zone)
        except InputError as error:
            if len(entries) == 1:
                yield entries[0][0], error
            else:
                yield from self.read(entries[: len(entries) // 2])
                yield from self.read(entries[len(entries) // 2 :])

    def _hand_on(self, result: ScadaRows | tuple[bytes, InputError]) -> None:
        if isinstance(result, ScadaRows):
            self._inbox.put("stream", result)
            return
        problem = result[1].problems[0]
        trouble = f"the entry {result[0].decode()} is set aside: {problem.field}: {problem.message}"
        self._inbox.note_trouble("stream", trouble)
        if (problem.field, problem.message) not in self._logged and len(self._logged) < _MOST_LOGGED:
            self._logged.add((problem.field, problem.message))
            _log.warning("SCADA from %s: %s", self._stream, trouble)
