"""A set's estimate from the PMUs, with the buses that they cannot see filled in."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from phasord.grid._hybrid.fill import Filled
from phasord.grid._hybrid.scan import Anchor
from phasord.grid.state._estimate import Estimate, Flows
from phasord.kernels._jit import Complexes, Floats, Ints


class WholeState(NamedTuple):
    """The fill's own voltages at every bus. Unlike a mixture of two estimates, they obey the network."""

    voltage_pu: Complexes
    sigma_pu: Floats
    basis: Ints
    """Per bus: values of `Basis`."""
    anchor: Anchor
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
    def flows(self) -> Flows:
        filled, model = self._filled, self._filled.factor.model
        unknowns, variance, columns = filled.unknowns.copy(), filled.variance.copy(), model.structure.branch_column
        unknowns[columns] *= self._turns[model.network.branches.from_position]
        variance[columns] += self._anchor.current_variance_pu / model.current_unit_pu**2
        whole = replace(
            self._measured,
            voltage_pu=self.voltage_pu,
            sigma_pu=self.sigma_pu,
            _factor=replace(filled.factor, unknown_variance=variance),
            _unknowns=unknowns,
        ).flows
        measured = self._measured.flows
        is_measured = ~np.isnan(measured.from_mva)
        chosen = (np.where(is_measured, *pair) for pair in zip(measured, whole, strict=True))
        return Flows(*chosen)._replace(angle_deg=whole.angle_deg)
