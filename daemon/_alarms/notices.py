"""Sending the journal's changes to each receiver, at its own pace.

Each receiver has a task, and a position of its own in the journal, which moves only when it has taken a
change. So one that is dead or slow holds up nothing else, and gets all that it missed, in order, also after
a restart. A change whose answer was lost is sent again: delivery is at least once.
"""

import asyncio
import logging
import random
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import islice

from phasord.daemon._alarms.alarm import Alarm
from phasord.daemon._alarms.journal import Journal
from phasord.daemon._metrics import Metric, Series
from phasord.daemon._tasks import cancel, keep_running, wait_until

_log = logging.getLogger(__name__)
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.25, 10.0
_MOST_REFUSALS = 3
_REFRESH_EVERY_S = 30.0
_ALARM_AFTER_S = 60.0
"""A receiver's restart takes less."""
_DRAIN_TIMEOUT_S = 1.0

_RECEIVER = ("receiver",)
WAITING = Metric(
    "phasord_notices_waiting",
    "gauge",
    "Alarm changes that a receiver, or the history, has yet to take.",
    _RECEIVER,
)
UP = Metric("phasord_notice_receiver_up", "gauge", "0 if the last attempt to reach it failed.", _RECEIVER)
NOTICES = Metric(
    "phasord_notices_total",
    "counter",
    "Alarm changes that a receiver has `taken` or `refused`, or that were `dropped` from 100,000 waiting.",
    ("receiver", "outcome"),
)


class Undeliverable(Exception):
    """Its text is logged and published, so it must hold no secret."""


class Refused(Undeliverable):
    """The receiver works, and objects to this very message. Insisting would hold up all that follow."""


class Receiver(ABC):
    name: str
    batch_size: int

    def wants(self, alarm: Alarm) -> bool:
        return True

    @abstractmethod
    async def send(self, changes: Sequence[Alarm]) -> None:
        """All or none. Raises `Undeliverable`."""

    async def refresh(self, standing: Sequence[Alarm]) -> None:  # noqa: B027
        """For a receiver that forgets what is not repeated."""

    async def close(self) -> None:  # noqa: B027
        """It may be used again afterwards."""


class _Sender:
    def __init__(self, receiver: Receiver, journal: Journal, is_active: Callable[[], bool]) -> None:
        self.receiver = receiver
        self.backlog = journal.receivers[receiver.name]
        self.outcomes: Counter[str] = Counter(taken=0, refused=0)
        self.failure, self.failing_since_s = "", 0.0
        self._journal = journal
        self._is_active = is_active
        self._refreshed_s = -_REFRESH_EVERY_S
        self._refusals = 0
        self._has_work = asyncio.Event()
        self.backlog.on_add = self._has_work.set
        self._task = keep_running(f"notices to {receiver.name}", self._run)

    async def stop(self) -> None:
        await cancel([self._task])
        await self.receiver.close()

    async def _run(self) -> None:
        delay_s = _FIRST_RETRY_S
        while True:
            self._has_work.clear()
            try:
                await (self._send_next() if self.backlog.waiting else self._refresh_and_wait())
            except Undeliverable as error:
                self._note(str(error))
                await asyncio.sleep(delay_s * random.uniform(0.5, 1))
                delay_s = min(2 * delay_s, _LONGEST_RETRY_S)
            else:
                delay_s = _FIRST_RETRY_S

    async def _send_next(self) -> None:
        # After a refusal they go singly, so that only the one at fault is given up.
        size = 1 if self._refusals else self.receiver.batch_size
        wanted, last = [], 0
        for last, alarm in islice(self.backlog.waiting, 1000):  # noqa: B007
            if self.receiver.wants(alarm):
                wanted.append(alarm)
                if len(wanted) == size:
                    break
        await asyncio.to_thread(self._journal.sync)
        outcome = "taken"
        try:
            if wanted:
                await self.receiver.send(wanted)
                self._note("")
        except Refused as error:
            self._refusals += 1
            if self._refusals < _MOST_REFUSALS:
                raise
            _log.error("%s: %s; giving up a change of alarm %s", self.receiver.name, error, wanted[0].id)
            outcome = "refused"
        self._refusals = 0
        self.outcomes[outcome] += len(wanted)
        self._journal.mark_notified(self.receiver.name, last)

    async def _refresh_and_wait(self) -> None:
        if time.monotonic() - self._refreshed_s >= _REFRESH_EVERY_S and self._is_active():
            await self.receiver.refresh(self._journal.standing())
            self._refreshed_s = time.monotonic()
            self._note("")
        with suppress(TimeoutError):
            async with asyncio.timeout(1.0):
                await self._has_work.wait()

    def _note(self, failure: str) -> None:
        if failure and failure != self.failure:
            _log.warning("notices to %s wait, and are tried again: %s", self.receiver.name, failure)
        elif self.failure and not failure:
            _log.info("notices to %s are taken again", self.receiver.name)
        if not self.failure:
            self.failing_since_s = time.monotonic()
        self.failure = failure


class Notices:
    def __init__(self, journal: Journal, is_active: Callable[[], bool] = lambda: True) -> None:
        self._journal = journal
        self._is_active = is_active
        self._senders: dict[str, _Sender] = {}

    async def apply(self, receivers: Sequence[Receiver]) -> None:
        """At the start and on each reload. What waits for a receiver is kept for as long as its name is."""
        await self._stop_all()
        self._journal.keep_receivers([receiver.name for receiver in receivers])
        self._senders = {each.name: _Sender(each, self._journal, self._is_active) for each in receivers}

    async def close(self) -> None:
        """What still waits stays in the journal for the next run."""
        await self._stop_all()

    def lasting_failure(self) -> str:
        """A sentence for an alarm, which the other receivers will carry; or nothing."""
        return "; ".join(
            f"Alarms do not reach {name}: {sender.failure}"
            for name, sender in self._senders.items()
            if sender.failure and time.monotonic() - sender.failing_since_s > _ALARM_AFTER_S
        )

    def collect(self) -> Iterable[Series]:
        for name, sender in self._senders.items():
            yield WAITING.one(len(sender.backlog.waiting), receiver=name)
            yield UP.one(not sender.failure, receiver=name)
            for outcome, count in {**sender.outcomes, "dropped": sender.backlog.dropped}.items():
                yield NOTICES.one(count, receiver=name, outcome=outcome)

    async def _stop_all(self) -> None:
        """After a moment to finish, since a request that is cut off is sent twice."""
        senders = self._senders.values()
        await wait_until(lambda: all(x.failure or not x.backlog.waiting for x in senders), _DRAIN_TIMEOUT_S)
        for sender in senders:
            await sender.stop()
