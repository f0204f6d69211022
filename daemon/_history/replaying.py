"""Writing a history from a replay, in line, so that nothing is dropped however fast the sets come."""

import math
from dataclasses import replace
from pathlib import Path

from phasord.daemon._history.feed import HistoryFeed, policy_of
from phasord.daemon._pipeline import Pipeline
from phasord.daemon._settings.history import HistorySettings
from phasord.history._upkeep import keep_up

_WRITE_EVERY_BYTES = 4 * 2**20


class ReplayedHistory:
    """Its methods raise OSError. Without a `[history]` table there is no cap, so nothing is ever deleted."""

    def __init__(self, pipeline: Pipeline, folder: Path) -> None:
        settings = pipeline.site.settings.history
        policy = (
            policy_of(settings) if settings else replace(policy_of(HistorySettings()), max_bytes=math.inf)
        )
        self.feed = HistoryFeed(pipeline, settings or HistorySettings(), folder, policy)
        self.feed.writer.folder.create()
        self.feed.attach()
        self._rounds = 0

    def follow(self) -> None:
        """After each set."""
        if self.feed.queued_bytes > min(_WRITE_EVERY_BYTES, self.feed.writer.policy.spool_bytes / 2):
            self._write()
            self._keep_up()

    def finish(self) -> None:
        self._write()
        self.feed.writer.end_spools()
        self._keep_up()

    def _write(self) -> None:
        self.feed.write_queued()
        if self.feed.failure:
            raise OSError(f"the history cannot be written: {self.feed.failure}")

    def _keep_up(self) -> None:
        if (writer := self.feed.writer).rounds != self._rounds:
            self._rounds = writer.rounds
            keep_up(writer.folder.path, writer.policy)
