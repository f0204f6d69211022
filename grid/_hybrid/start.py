"""Where the slow fit starts when it has no earlier state."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from phasord.grid._channels import PointKind
from phasord.grid._core.rows import impedance_pu
from phasord.grid._hybrid.scan import Scan
from phasord.kernels._jit import Complexes

_FAINT_SHARE = 1e-9
"""Of a PMU's pull: that of every bus towards angle zero, which settles the islands that have no PMU."""


def smooth_start(scan: Scan) -> Complexes:
    """1 pu, at the angles that come near the PMUs' with the least flow.

    Giving each bus its nearest PMU's angle would put whole differences between PMUs across single branches,
    and flows of thousands of per unit through the short ones. A PMU pulls as hard as a typical branch does.
    """
    branches, buses = scan.network.branches, len(scan.network.buses)
    stiffness = branches.in_service / np.abs(impedance_pu(scan.network))
    ends = np.column_stack([branches.from_position, branches.to_position])
    turns = np.column_stack([np.exp(-1j * branches.shift_rad), -np.ones(len(ends))])
    drops = sparse.csr_array((turns.ravel(), ends.ravel(), 2 * np.arange(len(ends) + 1)), (len(ends), buses))
    is_read = (scan.points.kind == PointKind.VOLTAGE) & (np.abs(scan.phasor_pu) > 0)
    at, read_pu = scan.points.bus_position[is_read], np.full(buses, _FAINT_SHARE, np.complex128)
    np.add.at(read_pu, at, scan.phasor_pu[is_read])
    pull = float(np.median(stiffness[branches.in_service])) if branches.in_service.any() else 1.0
    ties = sparse.diags_array(np.bincount(at, minlength=buses) + _FAINT_SHARE)
    gain = drops.conj().T @ sparse.diags_array(stiffness / pull) @ drops + ties
    return np.asarray(np.exp(1j * np.angle(splu(gain.tocsc()).solve(read_pu))))
