"""Which alarm goes under which, so that one cause pages once and every cause pages.

An alarm *pages* when it is published as `raised` with no `cause`. Groups are flat: a member's `cause` is
the head of its group, even if another member is what explains it.

Either side may state the link between two alarms: the effect through `Finding.causes` or its kind's
`caused_by`, and the cause through `Finding.explains`. Which of them is found first does not matter:

1. The cause stands. The effect is published under it.
2. The cause may be on its way. The effect is withheld (withheld.py), and published with its own times once
   the cause has come or can no longer come.
3. The cause comes later still. The effect is regrouped under it.

An effect that outlasts its cause is no longer explained. It is regrouped, and so pages if nothing else
explains it.

A shelf (shelves.py) comes before any other cause, and a flood's head (floods.py) after all.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence

from phasord.daemon._alarms.alarm import Alarm, Selector
from phasord.daemon._alarms.floods import FLOOD_OWNER, Floods
from phasord.daemon._alarms.links import Conditions, Entry, Links
from phasord.daemon._alarms.rules import KindName, matches
from phasord.daemon._alarms.shelves import SHELF, Selection
from phasord.daemon._alarms.withheld import Withheld

_OUTLAST_NS = 10 * 10**9
"""Effects clear a few seconds after their cause, as their windows empty and their own delays run out."""
_LOOK_EVERY_NS = 50_000_000


class Groups:
    """Holds the standing alarms, and publishes each change of them."""

    def __init__(
        self, conditions: Conditions, format_time: Callable[[int], str], emit: Callable[[Alarm], None]
    ) -> None:
        self.raised: Counter[str] = Counter()
        self._conditions = conditions
        self._format_time = format_time
        self._emit = emit
        self._floods = Floods(format_time, self.get)
        self._named_kinds: set[KindName] = set()
        """Those that any alarm has named as its cause."""
        self._looked_ns = 0
        self.restore(())

    def restore(self, alarms: Iterable[Alarm]) -> None:
        self._standing = {alarm.id: Entry(alarm) for alarm in alarms}
        self._shelves = {x.id: Selection.of_shelf(x) for x in self.standing() if x.kind == SHELF.name}
        self._unlinked = set(self._standing)
        """The journal does not keep links, so these have none until their detectors are asked."""
        self._withheld = Withheld(self._conditions, lambda entry: any(self._named_causes(entry)))
        self._explainers: dict[str, Sequence[Selector]] = {}
        self._members: dict[str, dict[str, None]] = {}
        for name, entry in self._standing.items():
            if entry.alarm.cause:
                self._members.setdefault(entry.alarm.cause, {})[name] = None
        self._doubted_ns: dict[str, int | None] = dict.fromkeys(self._members.keys() - self._standing.keys())
        """The groups that have lost their head or a cause among their members, and when, once that is known."""

    def standing(self) -> list[Alarm]:
        return [entry.alarm for entry in self._standing.values()]

    def get(self, name: str) -> Alarm | None:
        entry = self._standing.get(name) or self._withheld.entries.get(name)
        return entry.alarm if entry else None

    def members(self, name: str) -> list[Alarm]:
        return [self._standing[member].alarm for member in self._members.get(name, ())]

    def shelves(self) -> list[Alarm]:
        return [self._standing[name].alarm for name in self._shelves]

    def shelve(self, shelf: Alarm, time_ns: int) -> None:
        """Publish a new or prolonged shelf, and regroup under it what it covers, with their effects."""
        self._standing[shelf.id] = Entry(shelf)
        self._shelves[shelf.id] = Selection.of_shelf(shelf)
        self._emit(shelf)
        self._link_restored()
        has_moved = True
        while has_moved:  # once more for the effects of each that has moved
            has_moved = False
            for name, entry in list(self._standing.items()):
                is_free = name not in self._shelves and entry.alarm.cause not in self._shelves
                if is_free and entry.alarm.owner != FLOOD_OWNER and self._cause(entry) == shelf.id:
                    self._regroup(entry, shelf.id, time_ns)
                    has_moved = True

    def unshelve(self, shelf: Alarm, time_ns: int) -> None:
        """`shelf` is as its last message should be."""
        self._standing[shelf.id].alarm = shelf
        self.clear(shelf.id, time_ns)
        if shelf.id in self._doubted_ns:
            self._release_orphans(shelf.id, time_ns)

    def add(self, alarms: Sequence[tuple[Alarm, Links, int]], time_ns: int) -> None:
        """New alarms of one kind, each with the time at which its condition began."""
        entries = (Entry(alarm, links, since_ns, time_ns) for alarm, links, since_ns in alarms)
        self._publish([entry for entry in entries if not self._withheld.takes(entry, self._cause)], time_ns)
        self._release_withheld(time_ns)

    def update(self, alarm: Alarm) -> None:
        """Publish a change that leaves the alarm standing in its group."""
        if entry := self._standing.get(alarm.id):
            entry.alarm = alarm
            self._emit(alarm)

    def clear(self, name: str, time_ns: int) -> None:
        if name in self._withheld.entries:
            self._withheld.entries[name].cleared_ns = time_ns
        elif entry := self._standing.pop(name, None):
            self._explainers.pop(name, None)
            self._shelves.pop(name, None)
            self._emit(entry.alarm.entering("cleared", self._format_time(time_ns)))
            if name in self._members:
                self._doubted_ns[name] = time_ns
            head = self.get(entry.alarm.cause or "")
            if head and (head.owner == FLOOD_OWNER or head.id in self._shelves):
                self._doubted_ns[head.id] = time_ns
            self._leave(entry.alarm, time_ns)

    def advance(self, time_ns: int) -> None:
        if (self._withheld.entries or self._doubted_ns) and abs(time_ns - self._looked_ns) >= _LOOK_EVERY_NS:
            self._looked_ns = time_ns
            self._release_withheld(time_ns)
            for head, since_ns in list(self._doubted_ns.items()):
                if since_ns is None:
                    self._doubted_ns[head] = time_ns
                elif abs(time_ns - since_ns) >= _OUTLAST_NS:
                    self._release_orphans(head, time_ns)

    def flush(self) -> None:
        """No more data will come, and so no cause."""
        self._release_withheld(None)

    def _publish(self, entries: list[Entry], time_ns: int) -> None:
        """Of one kind, and raised together."""
        if not entries:
            return
        kind = entries[0].alarm.kind
        # Those that name another of their kind as their cause have a head already, which says more than a flood's.
        count = self._floods.count_lately(
            kind, sum(kind not in dict(x.links.causes) for x in entries), time_ns
        )
        for entry in entries:
            cause = self._cause(entry) or self._flood(entry, count, time_ns)
            entry.alarm = entry.alarm.but(cause=cause)
            self._open(entry)
        self._adopt_effects(entries, time_ns)

    def _open(self, entry: Entry) -> None:
        alarm = entry.alarm
        self._standing[alarm.id] = entry
        if alarm.cause:
            self._members.setdefault(alarm.cause, {})[alarm.id] = None
        self._note_links(entry)
        self.raised[alarm.kind] += 1
        self._emit(alarm)

    def _cause(self, entry: Entry) -> str | None:
        """The head of the group of the first standing alarm that explains this one."""
        alarm = entry.alarm
        for shelf, selection in self._shelves.items():
            if selection.covers(alarm.kind, alarm.subject):
                return shelf
        claiming = (name for name, effects in self._explainers.items() if _selects(effects, alarm))
        for names in (self._named_causes(entry), claiming):
            for name in names:
                if name != alarm.id and (head := self._head(name)) != alarm.id:
                    return head
        return None

    def _named_causes(self, entry: Entry) -> Iterable[str]:
        names = (name for selector in entry.links.causes for name in self._conditions.holding(selector))
        return (name for name in names if name in self._standing)

    def _head(self, name: str) -> str:
        cause = self._standing[name].alarm.cause
        return cause if cause and cause in self._standing else name

    def _release_withheld(self, time_ns: int | None) -> None:
        entries = self._withheld.release(time_ns)
        batches: dict[tuple[KindName, int], list[Entry]] = {}
        for entry in entries:
            batches.setdefault((entry.alarm.kind, entry.raised_ns), []).append(entry)
        for (_, raised_ns), batch in batches.items():
            self._publish(batch, raised_ns)
        for cleared_ns, name in sorted((x.cleared_ns, x.alarm.id) for x in entries if x.cleared_ns):
            self.clear(name, cleared_ns)

    def _adopt_effects(self, causes: list[Entry], time_ns: int) -> None:
        """Regroup the earlier alarms that these new ones explain."""
        kind, new = causes[0].alarm.kind, {entry.alarm.id for entry in causes}
        claims = [selector for entry in causes for selector in entry.links.explains]
        if not (claims or kind in self._named_kinds):
            return
        # An old alarm that only names the kind of its cause has nothing to do with a new one of that kind.
        earliest_ns = min(entry.since_ns for entry in causes) - self._conditions.found_within_ns(kind)
        for name, entry in list(self._standing.items()):
            is_named = any(
                wanted == kind and (subject != "*" or entry.since_ns >= earliest_ns)
                for wanted, subject in entry.links.causes
            )
            if (is_named or _selects(claims, entry.alarm)) and name not in new and name in self._standing:
                head = self.get(entry.alarm.cause or "")
                # One that flaps would outlast each of its causes, and page after each.
                is_free = (not head or head.owner == FLOOD_OWNER) and not entry.alarm.is_flapping
                if is_free and (cause := self._cause(entry)):
                    self._regroup(entry, cause, time_ns)

    def _release_orphans(self, head: str, time_ns: int) -> None:
        del self._doubted_ns[head]
        self._link_restored()
        orphans = [self._standing[name] for name in self._members.get(head, ())]
        if standing_head := self.get(head):
            orphans = [entry for entry in orphans if self._has_lost_its_cause(entry, standing_head)]
        # Those that name no cause go first, since they may be the cause of the others.
        orphans.sort(key=lambda entry: len(entry.links.causes))
        unexplained = Counter(entry.alarm.kind for entry in orphans if not self._cause(entry))
        for entry in orphans:
            cause = self._cause(entry)
            if not cause and entry.alarm.state == "raised":
                cause = self._flood(entry, unexplained[entry.alarm.kind], time_ns)
            self._regroup(entry, cause, time_ns)

    def _has_lost_its_cause(self, entry: Entry, head: Alarm) -> bool:
        """Under a flood's head or a shelf, what explained an effect was another member."""
        is_flooding = head.owner == FLOOD_OWNER and entry.alarm.kind == head.kind
        return not (is_flooding or self._cause(entry)) and bool(self._conditions.present_links(entry.alarm))

    def _link_restored(self) -> None:
        self._unlinked &= self._standing.keys()
        for name in sorted(self._unlinked):
            if links := self._conditions.present_links(self._standing[name].alarm):
                self._unlinked.remove(name)
                self._standing[name].links = links
                self._note_links(self._standing[name])

    def _note_links(self, entry: Entry) -> None:
        self._named_kinds.update(kind for kind, _ in entry.links.causes)
        if entry.links.explains:
            self._explainers[entry.alarm.id] = entry.links.explains

    def _regroup(self, entry: Entry, cause: str | None, time_ns: int) -> None:
        before = entry.alarm
        if cause == before.cause:
            return
        if cause:
            self._members.setdefault(cause, {})[before.id] = None
        self.update(before.but(cause=cause, change="regrouped", time=self._format_time(time_ns)))
        self._leave(before, time_ns)
        for name in list(self._members.get(before.id, ())) if cause else ():
            self._regroup(self._standing[name], cause, time_ns)

    def _leave(self, alarm: Alarm, time_ns: int) -> None:
        """A flood's head clears with its last member."""
        if not alarm.cause:
            return
        del self._members[alarm.cause][alarm.id]
        if not self._members[alarm.cause]:
            del self._members[alarm.cause]
            self._doubted_ns.pop(alarm.cause, None)
            if (head := self.get(alarm.cause)) and head.owner == FLOOD_OWNER:
                self.clear(head.id, time_ns)

    def _flood(self, entry: Entry, count: int, time_ns: int) -> str | None:
        head = self._floods.head(entry.alarm, count, time_ns)
        if head and head.id not in self._standing:
            self._open(Entry(head))
        return head.id if head else None


def _selects(selectors: Iterable[Selector], alarm: Alarm) -> bool:
    return any(kind == alarm.kind and matches(pattern, alarm.subject) for kind, pattern in selectors)
