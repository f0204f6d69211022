"""The one alarm engine.

Whatever detects something says only which conditions hold now. The rest is policy, in three steps:

1. A `Watch` (watch.py) decides when a condition has begun and ended: hold-off, hysteresis and clearing.
2. The engine gives a condition its alarm, which normally clears when the condition ends. Two sorts *linger*:
   the alarm of an event, until it is acknowledged or `latch_s` has passed, and that of a condition which
   flaps, until it has stayed away. A lingering alarm stands, but explains nothing new.
3. `Groups` (groups.py) puts the alarm under its cause, and publishes it.

Time is the data's own, so a replay raises the same alarms with the same ids as the live run did.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

from phasord.daemon._alarms.alarm import MESSAGE_FIELDS, Alarm, Finding, Selector, alarm_id
from phasord.daemon._alarms.floods import FLOOD_OWNER
from phasord.daemon._alarms.groups import Groups
from phasord.daemon._alarms.links import Links
from phasord.daemon._alarms.rules import URGENCY, AlarmKind, KindName, KindSettings, matches, to_ns
from phasord.daemon._alarms.shelves import SHELF
from phasord.daemon._alarms.watch import Due, Watch
from phasord.daemon._metrics import Metric, Series

__all__ = ["MESSAGE_FIELDS", "Alarm", "AlarmEngine", "Finding", "Watch"]

_LASTING_NS = 300 * 10**9
"""A flapping condition that holds this long has come to stay, which is news."""
_LOOK_EVERY_NS = 10**9

STANDING = Metric(
    "phasord_alarms_standing", "gauge", "Alarms that stand now, but for the shelved.", ("kind", "severity")
)
SHELVED = Metric("phasord_alarms_shelved", "gauge", "Alarms that stand under a shelf.")
RAISED = Metric("phasord_alarms_raised_total", "counter", "Alarms raised.", ("kind",))

_Place: TypeAlias = tuple[KindName, str, str]
"""A kind, an owner and a subject, which have at most one alarm."""


class _Lingering(NamedTuple):
    id: str
    since_ns: int
    for_ns: int


class AlarmEngine:
    def __init__(
        self,
        settings: Mapping[KindName, KindSettings],
        format_time: Callable[[int], str],
        emit: Callable[[Alarm], None],
    ) -> None:
        self.settings = settings
        self.say: Callable[[str, str], tuple[str | None, str]] = lambda subject, message: (None, message)
        """Gives a subject's name, and a message with names put in. Detectors speak in numbers."""
        self.watched: list[tuple[KindName, str]] = []
        """The kind and owner of each watch made since the list was last emptied."""
        self.kinds_of_the_grid: set[KindName] = set()
        self.format_time = format_time
        self.groups = Groups(self, format_time, emit)
        self._watches: dict[KindName, dict[str, Watch]] = {}
        self._holding: dict[KindName, dict[str, dict[str, str]]] = {}
        """By kind, owner and subject: the id of the alarm of each condition that holds."""
        self._lingering: dict[_Place, _Lingering] = {}
        self._onsets_ns: dict[_Place, list[int]] = {}
        """When each condition began lately."""
        self._flapping_ns: dict[_Place, int] = {}
        """Since when each flapping condition has held without a break."""
        self._looked_ns = 0

    def watch(self, kind: AlarmKind, owner: str) -> Watch:
        """`owner` tells apart two detectors of one kind. A new watch inherits its owner's alarms."""
        self.watched.append((kind.name, owner))
        self.groups.raised[kind.name] += 0
        if kind.is_of_the_grid:
            self.kinds_of_the_grid.add(kind.name)
        settings = self.settings.get(kind.name, KindSettings())
        watch = Watch(self, kind, owner, settings, self._table(kind.name, owner))
        self._watches.setdefault(kind.name, {})[owner] = watch
        return watch

    def watches(self, kind: KindName) -> list[Watch]:
        return list(self._watches.get(kind, {}).values())

    def standing(self) -> list[Alarm]:
        return self.groups.standing()

    def restore(self, alarms: Iterable[Alarm]) -> None:
        """Take over the alarms that stood in an earlier run. Then make the watches anew."""
        for owners in self._holding.values():
            for table in owners.values():
                table.clear()
        self._lingering.clear()
        self._flapping_ns.clear()
        self.groups.restore(alarms)
        for alarm in self.standing():
            if alarm.owner != FLOOD_OWNER and alarm.kind != SHELF.name:
                self._table(alarm.kind, alarm.owner)[alarm.subject] = alarm.id

    def clear_others(self, is_watched: Callable[[KindName, str], bool], time_ns: int) -> None:
        """Clear the alarms that nothing else would clear: those of detectors that are now switched off."""
        detectors = {owner for owners in self._watches.values() for owner in owners}
        for kind, owners in self._holding.items():
            # In a damaged journal, an alarm may be of a kind that its owner knows nothing of.
            strays = detectors - self._watches.get(kind, {}).keys()
            for owner in [owner for owner in owners if owner in strays or not is_watched(kind, owner)]:
                self._watches.get(kind, {}).pop(owner, None)
                for name in owners[owner].values():
                    self.groups.clear(name, time_ns)
                owners[owner].clear()
        for kind, owner, subject in list(self._lingering):
            if not is_watched(kind, owner):
                self.groups.clear(self._lingering.pop((kind, owner, subject)).id, time_ns)
        # A damaged journal can leave an alarm that a later one has displaced, or a flood with no member.
        known = {
            name for owners in self._holding.values() for ids in owners.values() for name in ids.values()
        }
        known |= {lingering.id for lingering in self._lingering.values()}
        known |= {shelf.id for shelf in self.groups.shelves()}
        for alarm in self.standing():
            if alarm.id not in known and not (alarm.owner == FLOOD_OWNER and self.groups.members(alarm.id)):
                self.groups.clear(alarm.id, time_ns)

    def acknowledge(
        self, alarm_id: str, time_ns: int, by: str | None = None, comment: str | None = None
    ) -> bool:
        """Acknowledge an alarm and those grouped under it. False if it does not stand."""
        head = self.groups.get(alarm_id)
        alarms = [*([head] if head else []), *self.groups.members(alarm_id)]
        time = self.format_time(time_ns)
        for alarm in alarms:
            if alarm.state == "raised":
                self.groups.update(alarm.entering("acknowledged", time).but(by=by, comment=comment))
            elif alarm is head and comment and (by, comment) != (alarm.by, alarm.comment):
                self.groups.update(alarm.but(change="commented", time=time, by=by, comment=comment))
        self._stop_lingering(time_ns)
        return bool(alarms)

    def present(self, alarm_id: str) -> dict[str, Any] | None:
        """What the detector of a standing alarm last said of its subject."""
        alarm = self.groups.get(alarm_id)
        watch = self._watch_of(alarm) if alarm else None
        if not (alarm and watch and watch.reported_ns):
            return None
        finding = watch.describe(alarm.subject)
        return {
            "time": self.format_time(watch.reported_ns),
            "holds": watch.stands(alarm.subject) and not watch.is_going(alarm.subject),
            "value": _finite(finding.value if finding else watch.value_of(alarm.subject)),
            "message": self.say(alarm.subject, finding.message)[1] if finding else None,
        }

    def flush(self) -> None:
        """The data has ended: publish the alarms that still wait for a cause."""
        self.groups.flush()

    def collect(self) -> Iterable[Series]:
        shelves = {shelf.id for shelf in self.groups.shelves()}
        counts = Counter((x.kind, x.severity) for x in self.standing() if shelves.isdisjoint((x.id, x.cause)))
        yield SHELVED.one(sum(len(self.groups.members(shelf)) for shelf in shelves))
        for kind in sorted({*self.groups.raised, *(kind for kind, _ in counts)}):
            yield RAISED.one(self.groups.raised[kind], kind=kind)
            for severity in URGENCY:
                yield STANDING.one(counts[kind, severity], kind=kind, severity=severity)  # type: ignore[index]

    # What the watches tell.

    def reported(self, watch: Watch, time_ns: int) -> None:
        """The engine has no clock of its own, so this is when it does what only waited for the time."""
        # A reload that was refused has made watches too, and those never report.
        self._watches.setdefault(watch.kind, {})[watch.owner] = watch
        self.groups.advance(time_ns)
        if abs(time_ns - self._looked_ns) >= _LOOK_EVERY_NS:
            self._looked_ns = time_ns
            self._stop_lingering(time_ns)
            self._renew_lasting(time_ns)

    def conditions_began(self, watch: Watch, due: Due, time_ns: int) -> None:
        new = []
        for subject, rule, finding in due:
            place = rule.name, watch.owner, subject
            earlier = self._lingering.pop(place, None)
            if earlier and self._is_flapping(earlier.id):
                self._table(rule.name, watch.owner)[subject] = earlier.id
                self._flapping_ns[place] = time_ns
                continue
            if earlier:
                self.groups.clear(earlier.id, time_ns)
            if self._begins_to_flap(place, rule, time_ns):
                self._flapping_ns[place] = time_ns
                finding = _as_flapping(finding, rule)
            new.append(self._new_alarm(watch.owner, subject, rule, finding, time_ns))
        self.groups.add(new, time_ns)

    def condition_ended(self, watch: Watch, subject: str, time_ns: int) -> None:
        rule = watch.rule(subject)
        place = rule.name, watch.owner, subject
        name = self._table(rule.name, watch.owner).pop(subject)
        self._flapping_ns.pop(place, None)
        is_flapping = self._is_flapping(name) and rule.flap_count
        linger_s = rule.flap_window_s if is_flapping else rule.latch_s
        if linger_s and rule.enabled and (is_flapping or not self._is_acknowledged(name)):
            self._lingering[place] = _Lingering(name, time_ns, to_ns(linger_s))
        else:
            self.groups.clear(name, time_ns)

    # What the groups ask.

    def holding(self, selector: Selector) -> Iterable[str]:
        kind, pattern = selector
        for table in self._holding.get(kind, {}).values():
            if "*" in pattern:
                yield from (name for subject, name in reversed(table.items()) if matches(pattern, subject))
            elif pattern in table:
                yield table[pattern]

    def is_pending(self, selector: Selector) -> bool:
        kind, pattern = selector
        return any(matches(pattern, subject) for watch in self.watches(kind) for subject in watch.pending())

    def found_within_ns(self, kind: KindName) -> int:
        rules = [watch.rule() for watch in self.watches(kind)]
        return to_ns(max((rule.found_within_s for rule in rules if rule.enabled), default=0.0))

    def present_links(self, alarm: Alarm) -> Links | None:
        watch = self._watch_of(alarm)
        finding = watch.describe(alarm.subject) if watch and watch.stands(alarm.subject) else None
        return _links(finding, watch.rule(alarm.subject)) if watch and finding else None

    def _watch_of(self, alarm: Alarm) -> Watch | None:
        return self._watches.get(alarm.kind, {}).get(alarm.owner)

    def _table(self, kind: KindName, owner: str) -> dict[str, str]:
        return self._holding.setdefault(kind, {}).setdefault(owner, {})

    def _new_alarm(
        self, owner: str, subject: str, rule: AlarmKind, finding: Finding, time_ns: int
    ) -> tuple[Alarm, Links, int]:
        since_ns = finding.since_ns or time_ns
        time, since = self.format_time(time_ns), self.format_time(since_ns)
        name, message = self.say(subject, finding.message)
        alarm = Alarm(
            time=time,
            id=alarm_id(rule.name, owner, subject, since, time),
            kind=rule.name,
            subject=subject,
            state="raised",
            severity=finding.severity or rule.severity,
            since=since,
            message=message,
            value=_finite(finding.value),
            limit=_finite(finding.limit),
            cause=None,
            details=finding.details or {},
            owner=owner,
            name=name,
        )
        self._table(rule.name, owner)[subject] = alarm.id
        return alarm, _links(finding, rule), since_ns

    def _is_acknowledged(self, name: str) -> bool:
        alarm = self.groups.get(name)
        return not alarm or alarm.state == "acknowledged"

    def _is_flapping(self, name: str) -> bool:
        alarm = self.groups.get(name)
        return bool(alarm and alarm.is_flapping)

    def _begins_to_flap(self, place: _Place, rule: AlarmKind, time_ns: int) -> bool:
        if rule.latch_s or not rule.flap_count:  # each event is news
            return False
        window_ns = to_ns(rule.flap_window_s)
        onsets_ns = [ns for ns in self._onsets_ns.pop(place, ()) if 0 <= time_ns - ns < window_ns] + [time_ns]
        if len(onsets_ns) >= max(rule.flap_count, 2):
            return True
        self._onsets_ns[place] = onsets_ns
        return False

    def _stop_lingering(self, time_ns: int) -> None:
        for place, (name, since_ns, for_ns) in list(self._lingering.items()):
            is_seen = self._is_acknowledged(name) and not self._is_flapping(name)
            if is_seen or abs(time_ns - since_ns) >= for_ns:
                del self._lingering[place]
                self.groups.clear(name, time_ns)

    def _renew_lasting(self, time_ns: int) -> None:
        """Clear a flapping alarm whose condition has come to stay, for its watch to raise a plain one."""
        for (kind, owner, subject), since_ns in list(self._flapping_ns.items()):
            if time_ns - since_ns >= _LASTING_NS:
                del self._flapping_ns[kind, owner, subject]
                if name := self._table(kind, owner).pop(subject, None):
                    self.groups.clear(name, time_ns)
                    self._watches[kind][owner].begin(subject, since_ns)


def _links(finding: Finding, rule: AlarmKind) -> Links:
    return Links([*finding.causes, *((kind, "*") for kind in rule.caused_by)], finding.explains)


def _as_flapping(finding: Finding, rule: AlarmKind) -> Finding:
    minutes = f"{rule.flap_window_s / 60:.3g} min"
    message = (
        f"{finding.message.rstrip('.')}. This is flapping: it has come {rule.flap_count} times within "
        f"{minutes}, so this one alarm stands until it has been gone for {minutes}."
    )
    return finding._replace(message=message, details={**(finding.details or {}), "flapping": True})


def _finite(value: float | None) -> float | None:
    return None if value is None or not math.isfinite(value) else float(value)
