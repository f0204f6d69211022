"""A second or two of the phasors around a disturbance, with all that is needed to make sense of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from phasord.grid._core.meters import Meters
from phasord.grid._network import Network
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

_FULL_PACE_RATE = 18


def pace_of(period_s: float) -> float:
    """How many times longer every window must be, so that it holds enough of a slow stream's frames."""
    return max(1.0, _FULL_PACE_RATE * period_s)


class BreakerReport(NamedTuple):
    time_ns: int
    branch: int
    is_closed: bool


class Placement(NamedTuple):
    """Where in the network the probes are."""

    network: Network
    """As it stood before the events that are looked for."""
    meters: Meters
    generator: Ints
    """Per probe: the unit whose current it reads, or -1."""
    has_breaker: Bools
    """Per branch."""
    reports: tuple[BreakerReport, ...] = ()
    tripped: tuple[int, ...] = ()
    """The branches that have opened earlier in this incident, and so may reclose."""


@dataclass(frozen=True, eq=False)
class Excerpt:
    """A *probe* is one positive-sequence phasor that is watched. They are per unit, and NaN where absent."""

    times_ns: Ints
    period_s: float
    nominal_hz: float
    phasors: Complexes
    """Shape (sets, probes)."""
    pmu: Ints
    is_voltage: Bools
    places: tuple[str, ...]
    """Per probe: its bus, or else its PMU, as a subject."""
    phased: Ints
    """The voltages that have three phases."""
    unbalance: Complexes
    """Shape (sets, phased, 2): their zero and negative sequences."""
    placement: Placement | None = None

    @property
    def pace(self) -> float:
        return pace_of(self.period_s)

    @cached_property
    def times_s(self) -> Floats:
        return np.asarray((self.times_ns - self.times_ns[0]) / 1e9)

    def seconds(self, time_ns: int) -> float:
        return (time_ns - int(self.times_ns[0])) / 1e9

    def nanoseconds(self, time_s: float) -> int:
        return int(self.times_ns[0]) + round(time_s * 1e3) * 10**6

    @cached_property
    def voltage_of(self) -> Ints:
        """Per probe: a voltage that its PMU reads at the same place, or -1."""
        keys = list(zip(self.pmu.tolist(), self.places, strict=True))
        voltages = {keys[probe]: probe for probe in np.flatnonzero(self.is_voltage)[::-1].tolist()}
        return np.array([voltages.get(key, -1) for key in keys], np.int64)
