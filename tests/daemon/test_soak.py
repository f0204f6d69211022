"""All that can go wrong around a running daemon, two faults at a time, on real sockets and a real Redis.

In each round some sources go down, two others misbehave, and two faults befall the daemon, its worker, its
disk or its Redis, so that alarms are raised and cleared while both faults hold. The verdict is reached from
outside: from the stream of alarms, held against what was done, and from what a client of an output received.
"""

import random
import socket
import threading
import time
from collections import Counter
from contextlib import ExitStack, suppress
from datetime import datetime
from itertools import combinations, cycle, product
from typing import NamedTuple, get_args

import pytest

from phasord.daemon._alarms.rules import KindName
from phasord.protocol import Command, CommandFrame, Framer, Stamp, encode
from phasord.protocol._envelope import frame_stamp, is_data
from tests.support.data import case_path
from tests.support.live import eventually, free_port, only, served, steady_simulation
from tests.support.surroundings import Embedded, OneServer, UnderSentinel
from tests.support.unruly import MISCHIEF, UnrulyDevice

RATE = 10
FLOOD_WINDOW_S = 5
LASTING_KINDS = ("voltage_limit", "overload", "contingency", "voltage_stability", "angle_difference")


class Outage(NamedTuple):
    name: str
    began_s: float
    ended_s: float


class OutputClient:
    """It reads the healthy sources' output stream, and connects again to each new daemon."""

    IDCODE = 900

    def __init__(self, devices):
        self.sessions = []
        self._devices, self._port = devices, free_port()
        self.settings = (
            f'[[output]]\nurl = "tcp-listen://127.0.0.1:{self._port}"\nidcode = {self.IDCODE}\n'
            f"sources = {[device.name for device in devices]}\n"
        )
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()

    def assert_nothing_is_lost(self, lives):
        """From each daemon's first whole set to its last, every frame is there, in order and unchanged."""
        due = [
            (instant(frames[0]), b"".join(frame[14:-2] for frame in frames))
            for frames in zip(*(device.due for device in self._devices), strict=True)
        ]
        places = {each: place for place, each in enumerate(due)}
        assert len(self.sessions) == lives
        for session in self.sessions:
            got = [places.get((instant(frame), frame[14:-2])) for frame in session]
            first = next(place for place in got if place is not None)
            whole = got[got.index(first) :]
            assert whole == list(range(first, first + len(whole)))
        assert whole[-1] == len(due) - 1

    def _run(self):
        while not self._stop.wait(0.05):
            with suppress(ConnectionError), socket.create_connection(("127.0.0.1", self._port)) as connection:
                connection.sendall(encode(CommandFrame(self.IDCODE, Stamp(), Command.DATA_ON)))
                framer = Framer()
                self.sessions.append(frames := [])
                while data := connection.recv(2**16):
                    frames.extend(filter(is_data, framer.feed(data)))


def instant(frame):
    return frame_stamp(frame)[:2]


def each_fault_once(faults, chance):
    """A fault from the part that has most left is paired with one from another, so that none is left over."""
    decks = [chance.sample(names, len(names)) for names in faults.values()]
    pairs = []
    while len(left := [deck for deck in decks if deck]) > 1:
        longest = max(left, key=len)
        other = chance.choice([deck for deck in left if deck is not longest])
        pairs.append([deck.pop() for deck in left if deck is longest or deck is other])
    return chance.sample(pairs, len(pairs))


def quick_pairs(faults, chance):
    """Starting a process takes longest. So there is one restart, and the worker hangs through what follows."""
    slow = ("worker_hung", "worker_killed", "daemon_killed", "backup_restored")
    quick = {part: [name for name in names if name not in slow] for part, names in faults.items()}
    with_restart, with_hang = quick["disk"].pop(), quick["redis"].pop(chance.randrange(len(quick["redis"])))
    return [[with_restart, "backup_restored"], ["worker_hung", with_hang], *each_fault_once(quick, chance)]


def every_pair(faults, chance):
    pairs = [pair for one, other in combinations(faults.values(), 2) for pair in product(one, other)]
    return chance.sample(pairs, len(pairs))


def every_pair_with_redis(faults, chance):
    return [pair for pair in every_pair(faults, chance) if set(pair) & set(faults["redis"])]


class Soak:
    """`clock_error_s` is how far the host's clock is from the sources'."""

    def __init__(self, around, chance, clock_error_s):
        self.around, self.chance, self.outages = around, chance, []
        self._clock_error_s = clock_error_s
        simulation = steady_simulation(case_path("case39"), stream_count=20, rate=RATE)
        served_devices = around.stack.enter_context(served(simulation))
        self.devices = [UnrulyDevice(device) for device in served_devices.server.devices]
        self.healthy, self.unruly = self.devices[:5], self.devices[5:7]
        self.loners, self.in_repair, self.substation = self.devices[7:9], self.devices[9], self.devices[10:]
        self.output = around.stack.enter_context(OutputClient(self.healthy))
        self.playing = served_devices.run(served_devices.server.play(3000, clock_error_s))
        around.on_death = self._count_afresh
        around.start(simulation.write_site(around.folder, served_devices.urls, self._settings()))
        self._wait_until_up(self.devices)

    def run(self, pairs):
        mischief = cycle(self.chance.sample(MISCHIEF, len(MISCHIEF)))
        for number, pair in enumerate(pairs):
            down = self.substation if number % 3 == 0 else [self.loners[number % 2]]
            self._wait_until_up(down)
            if number == 0:  # it goes down with the first flood, and must not keep the later ones from paging
                self.in_repair.mischief = self.in_repair.flap
            self._round(pair, down, [next(mischief) for _ in self.unruly])
        self.in_repair.mischief = None

    def recover(self):
        daemon = self.around.daemon
        self._wait_until_up(self.devices)
        self.around.wait_for_workers()
        for counter, outcome in (("phasord_sets_total", "complete"), ("phasord_jobs_total", "done")):
            before = daemon.metric(counter, outcome=outcome)
            eventually(lambda c=counter, o=outcome, b=before: daemon.metric(c, outcome=o) > b, 90)
        eventually(lambda: not daemon.metric("phasord_alarms_standing"), 60)
        self.around.count_raised()
        eventually(lambda: not daemon.metric("phasord_alarm_changes_undelivered"))

    def host_time_s(self, alarm):
        return datetime.fromisoformat(alarm["time"]).timestamp() + self._clock_error_s

    def _round(self, pair, down, mischief):
        print(f"{time.strftime('%X')} {pair}, {mischief}, {len(down)} down")
        began_s = time.time()
        with ExitStack() as outage:
            with getattr(self.around, pair[0])():
                for device in down:
                    outage.enter_context(device.doing("flap"))
                with (
                    getattr(self.around, pair[1])(),
                    self.unruly[0].doing(mischief[0]),
                    self.unruly[1].doing(mischief[1]),
                ):
                    time.sleep(self.chance.uniform(2.3, 2.6))
            # An outage that no daemon was there to see is none that it could have paged.
            eventually(lambda: len(self.output.sessions) >= self.around.lives)
            eventually(lambda: len(self.output.sessions[-1]) > 2.5 * RATE, 60)
            eventually(lambda: not self.around.daemon.metric("phasord_source_up", source=down[-1].name))
        self.outages += [Outage(device.name, began_s, time.time()) for device in down]

    def _wait_until_up(self, devices):
        def are_up():
            page = self.around.daemon.get("/metrics")
            return all(f'phasord_source_up{{source="{device.name}"}} 1' in page for device in devices)

        eventually(are_up, 60)

    def _count_afresh(self):
        eventually(lambda: not any(device.client_count for device in self.devices))
        for device in self.devices:
            device.sent = 0

    def _settings(self):
        """Every outage is its own alarm, and soon cleared. The waits are long, for a busy machine."""
        rules = [
            f"[alarms.{kind}]\nflap_count = 0\nlatch_s = 0\nclear_after_s = 0.5\n"
            f"enabled = {str(kind not in LASTING_KINDS).lower()}\n"
            for kind in get_args(KindName)
        ]
        analytics = only("state", "security").replace(
            "[security]", "[security]\ninterval_s = 1\nmost_outages = 1"
        )
        return (
            f'[http]\nlisten = "127.0.0.1:{self.around.http_port}"\n[align]\nwait_ms = 700\nbacklog_s = 60\n'
            f"[recording]\n{self.around.settings}{self.output.settings}{analytics}{''.join(rules)}"
        )


def assert_each_change_came_once(around):
    """A journal that was put back in time brings back alarms that had cleared; those clear once more."""
    lives = {}
    for alarm in (alarm for stream in around.streams() for alarm in stream):
        lives.setdefault(alarm["id"], []).append(alarm)
    for changes in lives.values():
        assert len({str(change) for change in changes}) == len(changes), changes
        states = [change["state"] for change in changes if change["change"] != "regrouped"]
        assert states == ["raised", "cleared"] * max(1, len(states) // 2), changes
        assert len(states) // 2 <= 1 + around.journals_lost
    assert not around.raised - Counter(changes[0]["kind"] for changes in lives.values())
    assert around.client.hlen("phasord:active_alarms") == 0


def assert_each_outage_paged(soak):
    """By an alarm of its own, or by the head of a flood that began with it."""
    raised = [alarm for stream in soak.around.streams() for alarm in stream if alarm["change"] == "raised"]
    pages = {alarm["id"]: soak.host_time_s(alarm) for alarm in raised if alarm["cause"] is None}
    down = [alarm for alarm in raised if alarm["kind"] == "source_down"]
    for outage in soak.outages:
        own = [
            alarm
            for alarm in down
            if alarm["subject"] == f"source:{outage.name}"
            and outage.began_s < soak.host_time_s(alarm) < outage.ended_s + 1
        ]
        assert any(
            soak.host_time_s(alarm) - pages[alarm["cause"] or alarm["id"]] <= FLOOD_WINDOW_S + 1
            for alarm in own
        ), (outage, own)
    for owner, failed_s in soak.around.failed_parts:
        assert any(alarm["owner"] == owner and pages.get(alarm["id"], 0) > failed_s - 1 for alarm in raised)
    assert not {alarm["subject"] for alarm in raised} & {f"source:{device.name}" for device in soak.healthy}


def assert_each_frame_is_accounted_for(soak):
    daemon = soak.around.daemon

    def unaccounted(device):
        fates = (f"phasord_source_frames_{fate}_total" for fate in ("used", "dropped"))
        return device.sent - sum(daemon.metric(fate, source=device.name) for fate in fates)

    for device in (*soak.healthy, *soak.unruly):
        eventually(lambda device=device: unaccounted(device) == 0, 10)
    sets = daemon.metric("phasord_sets_total")
    published = "phasord_messages_published_total"
    eventually(
        lambda: (
            sets <= daemon.metric(published, topic="state") + daemon.metric("phasord_messages_dropped_total")
        )
    )


@pytest.mark.parametrize(
    ("surroundings", "draw", "clock_error_s", "seed"),
    [
        (OneServer, quick_pairs, 0, 0),
        pytest.param(OneServer, each_fault_once, -3, 1, marks=pytest.mark.long),
        pytest.param(OneServer, every_pair, 0, 2, marks=pytest.mark.long),
        pytest.param(UnderSentinel, every_pair_with_redis, 0, 3, marks=pytest.mark.long),
        pytest.param(Embedded, every_pair_with_redis, 0, 4, marks=pytest.mark.long),
    ],
)
@pytest.mark.slow
def test_through_pairs_of_faults_no_alarm_is_lost_every_outage_pages_and_healthy_sources_lose_nothing(
    tmp_path, surroundings, draw, clock_error_s, seed
):
    chance = random.Random(seed)
    with ExitStack() as stack:
        around = surroundings(tmp_path, stack)
        pairs = draw(around.faults, chance)
        soak = Soak(around, chance, clock_error_s)
        soak.run(pairs)
        soak.recover()
        assert_each_change_came_once(around)
        assert_each_outage_paged(soak)
        soak.playing.cancel()
        assert_each_frame_is_accounted_for(soak)
        daemon = around.daemon
        assert daemon.metric("phasord_analytic_failures_total") == 0
        assert daemon.metric("phasord_jobs_total", outcome="failed") == 0
        assert daemon.stop() == 0
        soak.output.assert_nothing_is_lost(around.lives)
        assert "Traceback" not in daemon.log()
