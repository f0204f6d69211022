"""The SCADA rows of a replay: those of a table, by their own times, or else those that the recording keeps."""

import numpy as np

from phasord.daemon._recordings.merge import Arrival
from phasord.daemon._recordings.scada_frames import read_scada_frame
from phasord.daemon._scada_inbox import ScadaInbox
from phasord.grid._hybrid.scada_rows import ScadaRows
from phasord.protocol._envelope import is_data


class ReplayedScada:
    def __init__(self, inbox: ScadaInbox, table: ScadaRows | None) -> None:
        self._inbox = inbox
        self._table = table and table.select(np.argsort(table.time_ns, kind="stable"))
        self._given = self._now_ns = self._before_ns = 0

    def take(self, arrival: Arrival) -> bool:
        """Call it with each frame. True if the frame held SCADA rows, and so is no source's."""
        if arrival.time_ns > self._now_ns:
            self._before_ns, self._now_ns = self._now_ns, arrival.time_ns
            if self._table:
                due = int(np.searchsorted(self._table.time_ns, self._now_ns, side="right"))
                self._inbox.put("table", self._table.select(slice(self._given, due)), self._now_ns)
                self._given = due
        if is_data(arrival.frame) or not (delivery := read_scada_frame(arrival.frame)):
            return False
        # Each file of a recording repeats the rows that stood at its start.
        if not self._table and delivery.time_ns > self._before_ns:
            self._inbox.put(delivery.feed, delivery.rows, delivery.time_ns)
        return True
