"""From breaker bits to the branches that they report open or closed."""

import numpy as np

from phasord.grid._channels import Signals
from phasord.grid._network import Network
from phasord.kernels._jit import Bools, Floats, Ints


class Breakers:
    """A branch end is open when all of its breakers are, and a branch when either end is.

    A bit that is absent keeps its last value. Ends are counted with all the from ends first.
    """

    def __init__(self, network: Network, mapped: Signals) -> None:
        self._branches, count = network.branches, len(network.branches)
        self._ends = self._end(mapped.position, mapped.bus_position)
        self.bits: Floats = np.full(len(self._ends), np.nan)
        """1, 0 or NaN: the mapped channels', and then one for each other end that SCADA has reported."""
        self.end_is_open: Bools = np.zeros(2 * count, np.bool_)
        self.has_breaker: Bools = np.zeros(count, np.bool_)
        """Per branch: `closed` comes from a breaker."""
        self.has_closed_end: Bools = np.zeros(count, np.bool_)
        self.closed: Bools = network.branches.in_service
        """Per branch: by its breakers, or else by the file."""

    def read(self, bits: Floats) -> bool:
        """Take in `Measurements.breaker_closed`. True if any has moved."""
        held = self.bits[: len(bits)]
        moved = (bits != held) & (bits == bits)
        if not moved.any():
            return False
        held[moved] = bits[moved]
        self._conclude()
        return True

    def report(self, branch: int, bus: int, is_closed: bool) -> bool:
        """Take in the position of a whole branch end. True if it has moved."""
        end = self._end(np.array([branch]), np.array([bus]))
        if end[0] not in self._ends:
            self._ends, self.bits = np.append(self._ends, end), np.append(self.bits, np.nan)
        rows = self._ends == end
        if (self.bits[rows] == is_closed).all():
            return False
        self.bits[rows] = is_closed
        self._conclude()
        return True

    def _end(self, branches: Ints, buses: Ints) -> Ints:
        is_to_end = self._branches.from_position[branches] != buses
        return np.asarray(branches + len(self._branches) * is_to_end)

    def _conclude(self) -> None:
        size = len(self.end_is_open)
        is_known = np.bincount(self._ends, self.bits == self.bits, size) > 0
        self.end_is_open = is_known & (np.bincount(self._ends, self.bits == 1, size) == 0)
        self.has_breaker = np.logical_or(*is_known.reshape(2, -1))
        self.has_closed_end = np.logical_or(*(is_known & ~self.end_is_open).reshape(2, -1))
        is_open = np.logical_or(*self.end_is_open.reshape(2, -1))
        self.closed = np.where(self.has_breaker, ~is_open, self._branches.in_service)
