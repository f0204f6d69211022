"""How far a healthy phasor may lie from the whole-grid model, beyond its instrument's error.

The network file is a few per cent wrong, so a branch's current does not quite follow from its voltages.
And PMUs of class P and M show one step in different shapes, for some frames before and after it. What they
then disagree by is a good part of their change from one frame to the next.

A machine's own voltage and current are the *anchors*. They come through one filter and owe nothing to the
network, so they hold the rotor while the rest is in doubt; with one missing, the rest must do that, and get
no leeway for their filters. A change of an anchor's current is only as well known as the machine's reactances.
"""

from typing import NamedTuple

import numpy as np

from phasord.grid._core.meters import Meters
from phasord.grid._core.rows import Rows, auditable, parameter_values
from phasord.grid._core.uncertainty import ModelError
from phasord.grid._network import Network
from phasord.kernels._jit import Bools, Complexes, Floats

_DISAGREEMENT = 0.5
"""Between a P and an M filter, as a share of the change. At 0.1, close faults end in restarts."""
_KEPT_PER_FRAME = 0.3
"""Of a variance. An M filter's ringing dies away within a few frames, at any frame rate."""


class DataErrors(NamedTuple):
    network: ModelError
    machines: float
    """The relative sigma of each constant."""


class Leeway:
    def __init__(self, network: Network, meters: Meters, is_anchor: Bools, errors: DataErrors) -> None:
        self._rows, self._is_anchor = Rows(network, meters), is_anchor
        self._anchor_shares = errors.machines * ~meters.is_voltage
        self._shares = np.array(errors.network)[:, None] / 100
        self._entry_branches = np.repeat(
            np.arange(len(network.branches)), np.diff(self._rows.rows_of_branches().indptr)
        )
        self._last_pu = np.full(len(meters), complex(np.nan))
        self._of_change = np.zeros(len(meters))

    def variances(
        self, network: Network, voltage_pu: Complexes, phasors_pu: Complexes
    ) -> tuple[Floats, Floats]:
        """Of each part of each phasor: for the file's error, and for its change. Call it once for each set."""
        sigmas = (self._shares * parameter_values(network) * auditable(network))[:, self._entry_branches]
        moves = np.abs(self._rows.derivatives(network, voltage_pu[:, None])[..., 0]) * sigmas
        of_file = np.bincount(self._rows.entry_rows, np.sum(moves**2, axis=0), len(phasors_pu))
        # Off nominal frequency all phasors turn together, which is no change.
        turn = np.exp(1j * np.angle(np.nansum(phasors_pu * self._last_pu.conj())))
        change = np.nan_to_num(np.abs(phasors_pu - turn * self._last_pu) ** 2)
        self._of_change = np.maximum(change, _KEPT_PER_FRAME * self._of_change)
        self._last_pu = phasors_pu
        are_anchors_read = np.isfinite(phasors_pu[self._is_anchor]).all()
        shares = np.where(self._is_anchor, self._anchor_shares, _DISAGREEMENT * are_anchors_read)
        return of_file * ~self._is_anchor / 2, shares**2 * self._of_change / 2
