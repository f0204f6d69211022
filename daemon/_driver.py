"""The one coroutine that drives the pipeline on the real clock."""

import asyncio
import time
from collections.abc import Callable, Iterable

from phasord.daemon._analytic import Sample
from phasord.daemon._concentrator.aligner import AlignedSet
from phasord.daemon._metrics import Histogram, Metric, Series
from phasord.daemon._pipeline import REVIEW_EVERY_S, Pipeline

_STUCK_AFTER_S = 10.0
_TIMER_RESOLUTION_S = 0.001
_SLOW_TURN_S = 0.005

PROCESSING = Metric(
    "phasord_set_processing_seconds",
    "histogram",
    "From a set's leaving the aligner to the end of its last analytic.",
)


class Driver:
    """`on_set` sees each set once its state is estimated, and `on_review` runs a few times a second."""

    def __init__(
        self,
        pipeline: Pipeline,
        on_set: Callable[[AlignedSet, Sample], None],
        on_review: Callable[[float], None],
    ) -> None:
        self.is_standing_by = False
        """Keep the sources aligned, but estimate and raise nothing."""
        self.between_sets = asyncio.Lock()
        """Hold it to change the pipeline."""
        self._pipeline = pipeline
        self._concentrator = pipeline.concentrator
        self._aligner = pipeline.concentrator.aligner
        self._on_set = on_set
        self._on_review = on_review
        self._awake = asyncio.Event()
        self._reviewed_s = time.monotonic()
        self._processing = Histogram(
            PROCESSING, (0.0005, 0.001, 0.002, 0.004, 0.008, 0.016, 0.033, 0.1, 0.3, 1.0)
        )

    def wake(self) -> None:
        """Sources call this after each read."""
        if self._aligner.has_news:
            self._awake.set()

    def is_alive(self) -> bool:
        return time.monotonic() - self._reviewed_s < _STUCK_AFTER_S

    async def run(self) -> None:
        loop, left_s, worked_s = asyncio.get_running_loop(), time.monotonic(), time.thread_time()
        while True:
            now_s = time.monotonic()
            review_s = self._reviewed_s + (
                REVIEW_EVERY_S if self._aligner.clock.offset_s is not None else 0.02
            )
            if now_s >= min(review_s, self._aligner.next_deadline_s()):
                # If we were busy, the frames about to be judged late may already lie in the sockets.
                await _yield_turns(2)
            async with self.between_sets:
                if now_s >= review_s:
                    self._review(now_s)
                self._aligner.poll(now_s)
                # Sets get as much time as the sockets just took, or a thousand of those would starve them.
                until_s = 2 * time.monotonic() - left_s
                are_turns_quick = time.thread_time() - worked_s < _SLOW_TURN_S
                while aligned := self._concentrator.take(time.monotonic()):
                    await self._process(aligned, are_turns_quick and not self._aligner.ready)
                    if time.monotonic() > until_s:
                        break
            left_s, worked_s = time.monotonic(), time.thread_time()
            if self._aligner.ready or self._aligner.has_news:
                await asyncio.sleep(0)
            elif (idle_s := min(review_s, self._aligner.next_deadline_s()) - time.monotonic()) > 0:
                self._awake.clear()
                timer = loop.call_later(idle_s + _TIMER_RESOLUTION_S, self._awake.set)
                await self._awake.wait()
                timer.cancel()

    async def drain(self) -> None:
        """After the sources have closed: process what still waits."""
        self._concentrator.flush(time.monotonic())
        while aligned := self._concentrator.take(time.monotonic()):
            await self._process(aligned, state_leaves_first=False)
        self._pipeline.alarms.flush()

    def collect(self) -> Iterable[Series]:
        return self._processing.collect()

    async def _process(self, aligned: AlignedSet, state_leaves_first: bool) -> None:
        if self.is_standing_by:
            return
        steps = self._pipeline.process(aligned)
        sample = next(steps)
        self._on_set(aligned, sample)
        if state_leaves_first:
            # The state leaves now, rather than after the other analytics. One turn writes, and one flushes.
            await _yield_turns(2)
        for _ in steps:
            pass
        self._processing.observe(time.monotonic() - aligned.ready_s)

    def _review(self, now_s: float) -> None:
        self._reviewed_s = now_s
        self._concentrator.review(now_s, time.time() - (time.monotonic() - now_s))
        if not self.is_standing_by:
            self._concentrator.raise_alarms(now_s)
        self._on_review(now_s)


async def _yield_turns(count: int) -> None:
    """Let the event loop go round. It polls its sockets once between any two turns."""
    for _ in range(count):
        await asyncio.sleep(0)
