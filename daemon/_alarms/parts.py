"""Alarms on the daemon's own parts: the workers, the embedded Redis and the notices."""

from phasord.daemon._alarms.engine import AlarmEngine, Finding, Watch
from phasord.daemon._alarms.rules import AlarmKind

# A part is replaced within moments, so the alarm is held: a person and Prometheus should both see it.
SERVICE_FAILURE = AlarmKind(
    "service_failure",
    "A worker or the embedded Redis has died or hung, a job has run out of time, no worker takes the jobs, "
    "or a receiver of notices or the history of alarms has failed for a minute, or incidents cannot be kept",
    clear_after_s=60.0,
)


class PartAlarm:
    """One part's alarm. The part calls `note` at each failure, and again and again while one lasts."""

    def __init__(self, owner: str) -> None:
        self._owner = owner
        self._failure = ""
        self._watch: Watch | None = None

    def note(self, failure: str) -> None:
        self._failure = failure

    def watch(self, alarms: AlarmEngine) -> None:
        """At the start, and whenever the rules or the standing alarms have been replaced."""
        self._watch = alarms.watch(SERVICE_FAILURE, self._owner)

    def review(self, time_ns: int) -> None:
        assert self._watch
        failure, self._failure = self._failure, ""
        self._watch.report(time_ns, {"system": Finding(failure)} if failure else {})
