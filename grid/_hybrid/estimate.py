"""A set's estimate from the PMUs, with the buses that they cannot see filled in."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from phasord.grid._hybrid.fill import Filled
from phasord.grid._hybrid.scan import Anchor, Basis, Scan
from phasord.grid.state._estimate import Estimate
from phasord.kernels._jit import Complexes, Floats, Ints


class WholeState(NamedTuple):
    """The fill's own voltages at every bus. Unlike a mixture of two estimates, they obey the network."""

    voltage_pu: Complexes
    sigma_pu: Floats
    least_sure: Basis
    """Among the buses that have a voltage."""
    scan: Scan
    anchor: Anchor
    """Fitted to that scan."""
    is_explained: bool
    """False from a jump that no known switching explains, until an anchor has taken it in."""


@dataclass(frozen=True, eq=False, kw_only=True)
class FilledEstimate(Estimate):
    """Where the PMUs alone give a voltage or a flow, it is theirs. So are `observability` and the tests."""

    basis: Ints
    """Per bus: values of `Basis`."""
    _measured: Estimate = field(repr=False)
    _filled: Filled = field(repr=False)
    _turns: Complexes = field(repr=False)
    """Per bus: from the anchor's frame of reference to the PMUs'."""
    _anchor: Anchor = field(repr=False)

    @cached_property
    def _series_pu(self) -> Complexes:
        model, measured = self._filled.factor.model, self._measured._series_pu
        start, end = model.network.branches.from_position, model.network.branches.to_position
        series = model.series_currents(self._filled.unknowns) * self._turns[start]
        series[np.isnan(self.voltage_pu[start] + self.voltage_pu[end])] = np.nan
        return np.where(np.isnan(measured), series, measured)

    @property
    def _series_sigma_pu(self) -> Floats:
        model = self._filled.factor.model
        variance_pu = model.current_unit_pu**2 * self._filled.variance[model.structure.branch_column]
        sigma_pu = np.sqrt(variance_pu + self._anchor.current_variance_pu)
        return np.where(np.isnan(self._measured._series_pu), sigma_pu, self._measured._series_sigma_pu)
