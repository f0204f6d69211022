"""What the estimator has found wrong, as opposed to the state that it has found."""

from math import sqrt
from typing import NamedTuple

import numpy as np

from phasord.grid._channels import ChannelMap
from phasord.grid._core.live import LiveGrid
from phasord.grid.state._diagnosis import Diagnosis, explain_point, explain_turn, propose_cures
from phasord.grid.state._rejections import Rejections
from phasord.grid.state._reviewer import Reviewer
from phasord.kernels._jit import Ints


class StrayInjection(NamedTuple):
    """A current at a bus that should inject none."""

    bus_position: int
    current_pu: float
    since_ns: int
    rival_points: tuple[int, ...]


class WrongStatus(NamedTuple):
    """A branch that the phasors show to be the opposite of what its breakers, or the file, say."""

    branch_position: int
    is_closed: bool
    has_breaker: bool
    rival_branches: tuple[int, ...]
    """Those that would fit as well."""


class Faults:
    """A live view of the faults that have outlasted a short circuit."""

    def __init__(
        self,
        channels: ChannelMap,
        row_bus: Ints,
        rejections: Rejections,
        live: LiveGrid,
        reviewer: Reviewer,
    ) -> None:
        self._channels, self._row_bus = channels, row_bus
        self._rejections, self._live = rejections, live
        self._turned_rad = reviewer.turned_rad

    def points(self) -> Ints:
        """The points with a lasting fault. A PMU whose angles are all turned is given by its first."""
        rows = self._rejections.lasting()
        rows = rows[rows < len(self._channels.points)]
        held = rows[self._rejections.is_held[rows]]
        firsts = np.unique(self._channels.points.pmu_position[held], return_index=True)[1]
        return np.append(rows[~self._rejections.is_held[rows]], held[firsts])

    def diagnose(self, point: int) -> Diagnosis:
        """Explain one of `points()`."""
        channels, rejections = self._channels, self._rejections
        if rejections.is_held[point]:
            pmu = channels.points.pmu_position[point]
            rows = channels.points.channel_rows[channels.points.pmu_position == pmu]
            found = explain_turn(rows[rows >= 0].tolist(), self._turned_rad[pmu], self._live.nominal_hz)
        else:
            found = explain_point(channels, rejections, point)
        variance = rejections.expected_variance[point] + rejections.reading_variance[point]
        return Diagnosis(
            next(iter(found.ratios), int(channels.points.channel_rows[point, 0])),
            found.cause,
            found.words,
            propose_cures(channels, found.ratios),
            abs(rejections.reading[point] - rejections.expected[point]) / sqrt(variance or np.inf),
            int(rejections.since_ns[point]),
            int(rejections.last_ns[point]),
            *self._rivals(point),
        )

    def injections(self) -> list[StrayInjection]:
        rejections, rows = self._rejections, self._rejections.lasting()
        return [
            StrayInjection(
                int(self._row_bus[row]),
                float(abs(rejections.expected[row])),
                int(rejections.since_ns[row]),
                self._rivals(row)[0],
            )
            for row in rows[rows >= len(self._channels.points)].tolist()
        ]

    def branches(self) -> list[WrongStatus]:
        live = self._live
        return [
            WrongStatus(
                branch, not live.reported[branch], bool(live.has_breaker[branch]), live.found[branch].rivals
            )
            for branch in np.flatnonzero(live.contradicted).tolist()
        ]

    def _rivals(self, row: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        rivals, count = self._rejections.rivals.get(row, ()), len(self._channels.points)
        return (
            tuple(rival for rival in rivals if rival < count),
            tuple(int(self._row_bus[rival]) for rival in rivals if rival >= count),
        )
