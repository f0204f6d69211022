"""What the slow fit is given, and what it gives back. Both travel to a worker, so they hold data alone."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from phasord.grid._channels import Points
from phasord.grid._core.meters import Meters
from phasord.grid._core.rows import impedance_pu
from phasord.grid._core.uncertainty import ModelError
from phasord.grid._network import Network
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

_LEAST_ADMITTANCE_FACTOR = 1e-3


class Basis(IntEnum):
    """What a bus's voltage rests on."""

    PMU = 0
    SCADA = 1
    ASSUMED = 2
    NONE = 3


class ScadaReadings(NamedTuple):
    meters: Meters
    value_pu: Floats
    """NaN where there is none to use."""

    @classmethod
    def none(cls) -> "ScadaReadings":
        return cls(Meters.at(0, np.zeros(0, np.int64)), np.zeros(0))


class HeldInjections(NamedTuple):
    """Per bus: how it stood when it last rested on SCADA."""

    power_pu: Complexes
    magnitude_pu: Floats
    time_ns: Ints
    """0 if it never has."""


class Carried(NamedTuple):
    """What one fit hands to the next."""

    voltage_pu: Complexes
    left_out: Bools
    """Per SCADA point."""
    held: HeldInjections
    error_scale: float
    """The file's errors, as a multiple of the ordinary sizes."""
    open_branches: Ints
    """Closed in the network, but SCADA shows that they carry nothing."""


@dataclass(frozen=True, eq=False)
class Scan:
    time_ns: int
    network: Network
    zero_injection: Bools
    points: Points
    phasor_pu: Complexes
    """Per point: the mean of the latest frames. NaN where it is absent or rejected."""
    scada: ScadaReadings
    model_error: ModelError | None = None
    """None leaves it to be found."""
    carried: Carried | None = None


class BranchChanges(NamedTuple):
    """Per branch: how the fitted network differs from the one that was given."""

    admittance_factor: Complexes
    charging_pu: Floats
    tap: Floats

    @classmethod
    def of(cls, network: Network, changes: Floats) -> "BranchChanges":
        """From changes of R, X, B and tap in the linearised rows, which are exact in the admittance."""
        factor = 1 - (changes[0] + 1j * changes[1]) / impedance_pu(network)
        is_open = np.abs(factor) < _LEAST_ADMITTANCE_FACTOR
        return cls(np.where(is_open, _LEAST_ADMITTANCE_FACTOR, factor), changes[2], changes[3])

    def applied_to(self, network: Network) -> Network:
        impedance, branches = impedance_pu(network) / self.admittance_factor, network.branches
        return network.with_branches(
            resistance_pu=impedance.real.copy(),
            reactance_pu=impedance.imag.copy(),
            charging_pu=branches.charging_pu + self.charging_pu,
            tap=branches.tap + self.tap,
        )


class Draws(NamedTuple):
    """Errors that the fit could have, as drawn from its own covariance. The first axis counts the draws."""

    voltage_pu: Complexes
    parameters: Floats
    """Shape (draws, 4, branches)."""


class Convention(NamedTuple):
    """A whole class of SCADA points that reads a multiple of the truth, and is left out for that."""

    points: Ints
    description: str
    factor: float


@dataclass(frozen=True, eq=False)
class Anchor:
    """The state that frames are solved from, until the next. Arrays are per bus unless noted."""

    time_ns: int
    voltage_pu: Complexes
    """0 at dead buses."""
    variance_pu: Floats
    """NaN at dead buses, and in islands that have no PMU to give them an angle."""
    basis: Ints
    series_current_pu: Complexes
    """Per branch, as are the next two."""
    current_variance_pu: Floats
    changes: BranchChanges
    phasor_pu: Complexes
    """Per point: the scan's."""
    disputed: Bools
    """Per point: SCADA contradicts it, so the fit left it out."""
    expected_pu: Floats
    """Per SCADA point: what it should have read."""
    scores: Floats
    """Per SCADA point: its normalised residual; NaN if it was not judged."""
    conventions: tuple[Convention, ...]
    assumed_spread: float
    """One sigma of the assumed injections, as a share of their size."""
    objective: float
    degrees_of_freedom: int
    draws: Draws
    carried: Carried

    def with_open(self, branches: Ints) -> "Anchor":
        """For one that was fitted with these branches open, to be used where they count as closed."""
        changes = self.changes._replace(admittance_factor=self.changes.admittance_factor.copy())
        changes.admittance_factor[branches] = _LEAST_ADMITTANCE_FACTOR
        return replace(self, changes=changes, carried=self.carried._replace(open_branches=branches))
