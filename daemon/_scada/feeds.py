"""The SCADA feeds, kept in step with the configuration."""

import asyncio
from functools import partial

from phasord.daemon._redis.client import Server, stay_connected
from phasord.daemon._scada.folder import FolderFeed
from phasord.daemon._scada.stream import StreamFeed
from phasord.daemon._scada_inbox import ScadaInbox
from phasord.daemon._settings.scada import ScadaSettings
from phasord.daemon._tasks import cancel, keep_running


class ScadaFeeds:
    def __init__(self, inbox: ScadaInbox) -> None:
        self._inbox = inbox
        self._settings: ScadaSettings | None = None
        self._tasks: list[asyncio.Task[None]] = []

    async def apply(self, settings: ScadaSettings | None, server: Server) -> None:
        if settings == self._settings:
            return
        await cancel(self._tasks)
        self._settings, self._tasks = settings, []
        if settings and settings.folder:
            folder = FolderFeed(settings.folder, settings.zone)
            self._tasks.append(keep_running("the SCADA folder", partial(folder.run, self._inbox)))
        if settings and settings.stream:
            stream = StreamFeed(settings.stream, settings.zone, self._inbox)
            reading = partial(stay_connected, server, "SCADA", stream.session)
            self._tasks.append(keep_running("the SCADA stream", reading))
