"""The one description of a meter: where it sits, what it reads, and how wrong it may be.

Every meter looks at one phasor: a bus's voltage, the current into a branch at a bus, or the current that
a bus injects. A PMU's point reads that phasor whole. A SCADA meter reads one real function of it, such as
its size or the active power that it carries. A zero injection is a meter too, which always reads zero.
"""

from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Any, Self

import numpy as np

from phasord.grid._channels import PointKind, Points
from phasord.grid._core.uncertainty import PROTECTION_FLOOR, InstrumentErrors
from phasord.grid._network import Network
from phasord.kernels._jit import Bools, Floats, Ints

POSITIVE_SEQUENCE = -1
TYPICAL_RATING_A = 2000.0
"""Transmission current transformers are rated from 1,200 to 3,000 A."""


class Quantity(IntEnum):
    """What a meter reads of its phasor. The last two are the whole phasor."""

    VM = 0
    VA = 1
    P = 2
    Q = 3
    IM = 4
    IA = 5
    VOLTAGE = 6
    CURRENT = 7


@dataclass(frozen=True, eq=False)
class Meters:
    """Parallel arrays. Positions are -1 where they do not apply."""

    quantity: Ints
    bus_position: Ints
    branch_position: Ints
    """-1 for a voltage or an injection."""
    phase: Ints
    """0, 1 or 2 for a meter on phase a, b or c alone; else `POSITIVE_SEQUENCE`."""
    point: Ints
    """Its place among the channel map's points."""
    is_zero_injection: Bools
    errors: InstrumentErrors

    @classmethod
    def at(
        cls, quantity: Ints | int, bus: Ints, branch: Ints | int = -1, sigma_pu: Floats | float = 0.0
    ) -> Self:
        """Meters that are not in the channel map, such as SCADA's."""
        count = len(bus)
        return cls(
            np.full(count, quantity, np.int64),
            np.asarray(bus, np.int64),
            np.full(count, branch, np.int64),
            np.full(count, POSITIVE_SEQUENCE),
            np.full(count, -1),
            np.zeros(count, np.bool_),
            InstrumentErrors.absolute(np.full(count, sigma_pu, np.float64)),
        )

    @classmethod
    def of_points(cls, network: Network, points: Points) -> Self:
        """A generator's current stands as its bus's injection, which it is only where `usable_points` says."""
        quantity = np.where(points.kind == PointKind.VOLTAGE, Quantity.VOLTAGE, Quantity.CURRENT)
        rating_a = np.nan if points.rating_a is None else points.rating_a
        rating_pu = rating_a / network.base_amperes()[points.bus_position]
        floor_pu = np.zeros(len(points))
        if points.is_protection is not None:
            known_pu = np.where(
                np.isnan(rating_pu), typical_rating_pu(network)[points.bus_position], rating_pu
            )
            rating_pu = np.where(points.is_protection, known_pu, rating_pu)
            floor_pu = np.where(points.is_protection, PROTECTION_FLOOR * known_pu, 0.0)
        return replace(
            cls.at(quantity, points.bus_position, points.branch_position),
            point=np.arange(len(points)),
            errors=InstrumentErrors(points.sigma, points.accuracy_class, rating_pu, floor_pu),
        )

    def __len__(self) -> int:
        return len(self.quantity)

    def __add__(self, other: Self) -> Self:
        columns: dict[str, Any] = {
            name: np.append(getattr(self, name), getattr(other, name)) for name in _ARRAYS
        }
        errors = InstrumentErrors._make(map(np.append, self.errors, other.errors))
        return replace(self, **columns, errors=errors)

    @property
    def is_voltage(self) -> Bools:
        return np.asarray((self.quantity <= Quantity.VA) | (self.quantity == Quantity.VOLTAGE))

    @property
    def is_injection(self) -> Bools:
        """It sums every current at its bus."""
        return ~self.is_voltage & (self.branch_position < 0)

    def select(self, which: Bools | Ints | slice) -> Self:
        columns: dict[str, Any] = {name: getattr(self, name)[which] for name in _ARRAYS}
        return replace(self, **columns, errors=self.errors.select(which))

    def with_zero_injections(self, zero_injection: Bools) -> Self:
        """These meters, and then one for each marked bus."""
        idle = type(self).at(Quantity.CURRENT, np.flatnonzero(zero_injection))
        return self + replace(idle, is_zero_injection=~idle.is_zero_injection)

    def with_typical_ratings(self, network: Network) -> Self:
        """Each of the channel map's currents that has no rating is given an ordinary one."""
        is_unrated = (self.point >= 0) & ~self.is_voltage & np.isnan(self.errors.rating_pu)
        rating_pu = np.where(is_unrated, typical_rating_pu(network)[self.bus_position], self.errors.rating_pu)
        return replace(self, errors=self.errors._replace(rating_pu=rating_pu))

    def typical_floors_pu(self, network: Network) -> Floats:
        """The noise floors. A map that gives no rating may not say that a core is for protection either."""
        rating_pu = np.nan_to_num(self.with_typical_ratings(network).errors.rating_pu)
        likely_pu = PROTECTION_FLOOR * rating_pu * self.errors.accuracy_class
        return np.where(np.isnan(self.errors.rating_pu), likely_pu, self.errors.floor_pu)


_ARRAYS = tuple(field.name for field in fields(Meters) if field.name != "errors")


def typical_rating_pu(network: Network) -> Floats:
    """Per bus. No transformer is rated for much more than the whole load, which on a feeder is the less."""
    whole_load_pu = np.abs(network.buses.load_pu).sum() or np.inf
    with np.errstate(divide="ignore"):
        return np.asarray(np.minimum(TYPICAL_RATING_A / network.base_amperes(), 2 * whole_load_pu))


def usable_points(network: Network, points: Points) -> Bools:
    """All but the currents of generators that share their bus, which say nothing of the network."""
    generators, buses = network.generators, network.buses
    units = np.bincount(generators.bus_position[generators.in_service], minlength=len(buses))
    is_alone = (units == 1) & (buses.load_pu == 0) & ~buses.has_other_injection
    is_running = np.append(generators.in_service, False)[points.generator_position]
    usable: Bools = (points.kind != PointKind.GENERATOR) | (is_alone[points.bus_position] & is_running)
    return usable
