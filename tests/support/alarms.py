"""An alarm engine with scripted detectors, on a made-up clock."""

from phasord.daemon._alarms.engine import AlarmEngine, Finding
from phasord.daemon._alarms.rules import KindSettings
from phasord.daemon._timeline import Timeline


class Desk:
    def __init__(self, step_s=0.05, **settings):
        self.changes = []
        tables = {kind: KindSettings(**table) for kind, table in settings.items()}
        self.engine = AlarmEngine(tables, Timeline().format, self.changes.append)
        self.time_ns, self.step_ns = 0, round(step_s * 1e9)
        self._scripts, self._watches = {}, {}

    def holds(self, kind, subjects, from_s, until_s, finding=None, owner="test"):
        findings = dict.fromkeys(subjects, finding or Finding("It is wrong"))
        self._scripts.setdefault((kind, owner), []).append((from_s, until_s, findings))

    def run(self, until_s):
        for key in self._scripts.keys() - self._watches.keys():
            self._watches[key] = self.engine.watch(*key)
        while self.time_ns < until_s * 1e9:
            self.time_ns += self.step_ns
            for key, script in self._scripts.items():
                found = {}
                for from_s, to_s, findings in script:
                    if from_s <= self.time_ns / 1e9 < to_s:
                        found |= findings
                self._watches[key].report(self.time_ns, found)

    def raised(self, kind=None):
        return [alarm for alarm in self.changes if alarm.change == "raised" and kind in (None, alarm.kind)]

    def pages(self):
        return [alarm for alarm in self.changes if alarm.state == "raised" and not alarm.cause]
