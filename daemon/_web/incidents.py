"""The incidents that the page lists, and their reports."""

import asyncio
import io
import logging
import tempfile
import zipfile
from itertools import islice
from pathlib import Path
from typing import Any

import orjson

from phasord.daemon._history.reading import Refusal
from phasord.daemon._incidents.store import IncidentStore
from phasord.grid import InputError, Network

_log = logging.getLogger(__name__)
_MOST_KEPT = 500
_BRIEF = ("id", "state", "since", "summary")
DOWNLOADS = {"html": "text/html", "pdf": "application/pdf", "zip": "application/zip"}


class Incidents:
    def __init__(self, store: IncidentStore) -> None:
        self._store = store
        self._messages: dict[str, dict[str, Any]] = {}
        """The latest of each, by id, the oldest first."""

    async def recall(self) -> None:
        """Those of earlier runs. One that a crash left open is followed no more."""
        try:
            earlier = await asyncio.to_thread(lambda: list(islice(self._store.messages(), _MOST_KEPT)))
        except OSError as error:
            _log.warning("earlier incidents cannot be listed: %s", error)
            return
        self._messages = {
            each["id"]: each | {"state": "closed"} for each in reversed(earlier)
        } | self._messages

    def on_message(self, topic: str, time_ns: int, text: bytes) -> None:
        if topic == "incidents":
            message = orjson.loads(text)
            self._messages[message["id"]] = message
            if len(self._messages) > _MOST_KEPT:
                del self._messages[next(iter(self._messages))]

    def listed(self, first: int, most: int) -> dict[str, Any]:
        """The newest first."""
        shown = list(reversed(self._messages.values()))[first : first + most]
        return {"count": len(self._messages), "shown": [{key: each[key] for key in _BRIEF} for each in shown]}

    def get(self, incident_id: str) -> dict[str, Any] | None:
        return self._messages.get(incident_id)


def download(store: IncidentStore, incident_id: str, network: Network | None, kind: str) -> bytes | Refusal:
    """A report, or for `zip` the phasors as COMTRADE; or else why there is none. It is for a worker."""
    from phasord.daemon._incidents.report import report_bytes, write_phasors  # matplotlib is slow to load

    try:
        record = store.read(incident_id)
    except (InputError, OSError):
        return Refusal(404, "this incident's file is gone or damaged")
    if kind != "zip":
        return report_bytes(record, network, as_pdf=kind == "pdf")
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        paths = write_phasors(record, network, Path(folder) / f"incident-{incident_id}.cfg")
        for path in paths:
            archive.write(path, path.name, zipfile.ZIP_DEFLATED)
    return packed.getvalue() if paths else Refusal(404, "no phasors were kept of this incident")
