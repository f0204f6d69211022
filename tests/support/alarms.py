"""An alarm engine with scripted detectors on a made-up clock, and a journal that delivers to Redis."""

import time
from contextlib import contextmanager
from dataclasses import replace

from phasord.daemon._alarms.engine import Alarm, AlarmEngine, Finding
from phasord.daemon._alarms.handling import AlarmHandling
from phasord.daemon._alarms.journal import Journal
from phasord.daemon._alarms.rules import KindSettings
from phasord.daemon._redis.client import Server
from phasord.daemon._redis.publishing import Publishing
from phasord.daemon._settings.root import Settings
from phasord.daemon._timeline import Timeline
from tests.support.live import background_loop, eventually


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


def alarm(number, state="raised", **fields):
    time = "2026-01-05T12:00:03.000000Z"
    plain = Alarm(
        time,
        f"{number:012}",
        "source_down",
        f"source:{number}",
        state,
        "critical",
        time,
        "Down",
        2.5,
        2.0,
        None,
        {},
        "concentrator",
    )
    return replace(plain, **fields)


class Delivering:
    """A journal and its way to Redis, without the rest of the daemon."""

    def __init__(self, folder, url, run, **redis_settings):
        self._run = run
        self.journal = Journal(folder)
        handling = AlarmHandling(Desk().engine, time.time_ns)
        settings = Settings(redis=redis_settings)
        self.publishing = Publishing(settings, self.journal, lambda: 60, lambda: handling)
        self.call(self.publishing.start, Server(url))

    def call(self, function, *arguments):
        async def in_loop():
            return function(*arguments)

        return self._run(in_loop()).result(10)

    def send(self, *alarms):
        for each in alarms:
            self.call(self.journal.append, each)

    def wait(self):
        eventually(lambda: not self.journal.undelivered)


@contextmanager
def delivering(folder, url, **redis_settings):
    with background_loop() as run:
        delivery = Delivering(folder, url, run, **redis_settings)
        try:
            yield delivery
        finally:
            run(delivery.publishing.stop()).result(10)
            delivery.journal.close()
