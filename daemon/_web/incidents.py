"""The incidents that the page lists."""

from typing import Any

import orjson

_MOST_KEPT = 500
_BRIEF = ("id", "state", "since", "summary")


class Incidents:
    def __init__(self) -> None:
        self._messages: dict[str, dict[str, Any]] = {}
        """The latest of each, by id, the oldest first."""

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
