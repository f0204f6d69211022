"""What the estimator has found wrong, as opposed to the state that it has found."""

from cmath import rect
from collections.abc import Mapping
from math import sqrt
from typing import NamedTuple

import numpy as np

from phasord.grid._channels import ChannelMap
from phasord.grid._core.corrections import Correction
from phasord.grid._core.equations import Structure
from phasord.grid._core.live import LiveGrid
from phasord.grid._core.rows import impedance_pu
from phasord.grid._topology import around
from phasord.grid.state._diagnosis import Attribution, Diagnosis, explain_point, explain_shared, propose_cures
from phasord.grid.state._equipment import adopted
from phasord.grid.state._rejections import Rejections
from phasord.grid.state._shared_errors import SharedError
from phasord.grid.state._ties import MOST_RATIO_ERROR, lies_along, may_lie_along
from phasord.kernels._jit import Ints

_LEAST_CURED_SIGMAS = 5.0
"""The cure of a smaller error would be in good part the other channels' errors."""
_LARGEST_CURE = 1e4
"""A reading that is further from the truth than this factor is garbage, which no gain mends."""


class Rivals(NamedTuple):
    """What could as well be at fault, by position."""

    points: tuple[int, ...]
    buses: tuple[int, ...]
    branches: tuple[int, ...]


class StrayInjection(NamedTuple):
    """A current at a bus that should inject none."""

    bus_position: int
    current_pu: float
    since_ns: int
    rivals: Rivals
    shunt_pu: float | None
    """If the current is all reactive: the susceptance that the bus has beyond the file's."""


class WrongLaw(NamedTuple):
    """A branch whose voltages and current do not fit its impedance and ratio."""

    branch_position: int
    error_pu: float
    """Of the voltage across it."""
    normalised_residual: float
    since_ns: int
    rivals: Rivals
    reactance_pu: float | None
    """If another reactance alone would fit."""
    tap: float | None
    """Likewise, another ratio."""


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
        structure: Structure,
        rejections: Rejections,
        live: LiveGrid,
        held: Mapping[int, SharedError],
    ) -> None:
        self._channels, self._structure = channels, structure
        self._rejections, self._live, self._held = rejections, live, held

    def points(self) -> Ints:
        """The points with a lasting fault. Those that share an error are given by their first."""
        rows = self._rejections.lasting()
        rows = rows[(rows < len(self._channels.points)) & ~self._rejections.is_held[rows]]
        return np.append(rows, np.array(list(self._held), np.int64))

    def diagnose(self, point: int) -> Diagnosis:
        """Explain one of `points()`. It has no cure if the fault could as well lie elsewhere."""
        channels, rejections, rivals = self._channels, self._rejections, self._rivals(point)
        if shared := self._held.get(point):
            found = explain_shared(channels, shared, self._live.nominal_hz)
        else:
            found = explain_point(channels, rejections, point)
            found = self._doubted(point, found) if found.cause == "unexplained" else found
        return Diagnosis(
            next(iter(found.ratios), int(channels.points.channel_rows[point, 0])),
            found.cause,
            found.words,
            () if any(rivals) else propose_cures(channels, found.ratios),
            self._normalised_residual(point),
            int(rejections.since_ns[point]),
            int(rejections.last_ns[point]),
            *rivals,
            tuple(shared.rows.tolist()) if shared else (int(point),),
        )

    def injections(self) -> list[StrayInjection]:
        rejections, rows, found = self._rejections, self._rejections.lasting(), []
        for row in rows[self._structure.is_zero_injection[rows]].tolist():
            injected, voltage = complex(rejections.expected[row]), complex(rejections.voltage[row])
            is_shunt = lies_along(injected, 1j * voltage, self._sigma(row))
            shunt_pu = -(injected / voltage).imag if is_shunt else None
            bus, since_ns = int(self._structure.bus[row]), int(rejections.since_ns[row])
            found.append(StrayInjection(bus, abs(injected), since_ns, self._rivals(row), shunt_pu))
        return found

    def laws(self) -> list[WrongLaw]:
        rejections, rows, found = self._rejections, self._rejections.lasting(), []
        branches = self._live.network.branches
        for row in rows[rows >= self._structure.first_law].tolist():
            error, current = complex(rejections.expected[row]), complex(rejections.current[row])
            branch, reactance_pu, tap = row - self._structure.first_law, None, None
            inner = complex(rejections.voltage[row]) / rect(branches.tap[branch], branches.shift_rad[branch])
            may_be_tap = branches.is_transformer[branch] and abs(error) < MOST_RATIO_ERROR * abs(inner)
            sigma = self._sigma(row)
            if lies_along(error, 1j * current, sigma):
                reactance_pu = float((impedance_pu(self._live.network)[branch] + error / current).imag)
            if may_be_tap and may_lie_along(error, inner, sigma):
                tap = float(branches.tap[branch] / (1 - (error / inner).real))
            evidence = self._normalised_residual(row), int(rejections.since_ns[row]), self._rivals(row)
            found.append(WrongLaw(branch, abs(error), *evidence, reactance_pu, tap))
        return found

    def branches(self) -> list[WrongStatus]:
        live = self._live
        return [
            WrongStatus(
                branch, not live.reported[branch], bool(live.has_breaker[branch]), live.found[branch].rivals
            )
            for branch in np.flatnonzero(live.contradicted).tolist()
        ]

    def equipment(self) -> dict[int, list[Correction]]:
        """By branch: the shifts, bypasses and reactors that the estimate takes to differ from the file."""
        return adopted(self._live)

    def _doubted(self, point: int, found: Attribution) -> Attribution:
        """Any one reading can be matched by some gain. That is a cure only if it is large, steady, and alone."""
        rejections, structure, network = self._rejections, self._structure, self._live.network
        error, voltage = rejections.reading[point] - rejections.expected[point], rejections.voltage[point]
        branch = structure.branch[point]
        if branch >= 0 and lies_along(complex(error), complex(1j * voltage), self._sigma(point)):
            size_pu = float((error / voltage).imag)
            if abs(size_pu) < network.branches.charging_pu[branch]:
                words = f"{abs(size_pu) * network.base_mva:.3g} Mvar of reactors in another state would do that too"
                return Attribution(found.cause, f"{found.words}; {words}", {})
        is_near = around(network, structure.bus[[point]], 1)
        lasting = rejections.lasting()
        others = lasting[
            (lasting != point) & ~rejections.is_held[lasting] & ~rejections.is_impossible[lasting]
        ]
        is_curable = all(1 / _LARGEST_CURE < abs(ratio) < _LARGEST_CURE for ratio in found.ratios.values())
        is_alone = not is_near[structure.bus[others]].any()
        is_sure = rejections.is_steady(point) and self._normalised_residual(point) > _LEAST_CURED_SIGMAS
        return found if is_curable and is_alone and is_sure else found._replace(ratios={})

    def _sigma(self, row: int) -> float:
        return sqrt(self._rejections.expected_variance[row] + self._rejections.reading_variance[row])

    def _normalised_residual(self, row: int) -> float:
        error = abs(self._rejections.reading[row] - self._rejections.expected[row])
        return float(error / (self._sigma(row) or np.inf))

    def _rivals(self, row: int) -> Rivals:
        rivals, structure = self._rejections.rivals.get(row, ()), self._structure
        return Rivals(
            tuple(rival for rival in rivals if rival < len(structure.points)),
            tuple(int(structure.bus[rival]) for rival in rivals if structure.is_zero_injection[rival]),
            tuple(rival - structure.first_law for rival in rivals if rival >= structure.first_law),
        )
