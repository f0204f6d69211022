"""The audit of the network file against a scan of SCADA, which reaches the branches that no PMU does.

A SCADA meter's error is mostly steady, so further scans would add little, and would look surer than they are.
The audit therefore has one snapshot: the rows that the slow fit has kept.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from phasord.grid._core.rows import PARAMETERS
from phasord.grid._core.uncertainty import ModelError
from phasord.grid._hybrid.scada_points import point_name
from phasord.grid._hybrid.scada_rows import PointKey
from phasord.grid._hybrid.scan import Scan
from phasord.grid._hybrid.scan_model import as_snapshot
from phasord.grid._hybrid.slow_fit import kept_rows
from phasord.grid._input.errors import InputError
from phasord.grid.audit import Suspect, audit_model
from phasord.grid.audit._window_audit import Tolerances, WindowAudit
from phasord.kernels._jit import Bools


class ScanTask(NamedTuple):
    scan: Scan
    keys: list[PointKey]
    tolerances: Tolerances
    threshold: float | None
    model_error: ModelError | None


class ScanAudit(NamedTuple):
    suspects: list[Suspect]
    is_tested: Bools
    """Shape (4, branches)."""

    def added_to(self, audit: WindowAudit) -> WindowAudit:
        """The PMUs' audit with these suspects too. The PMUs' word on a branch stands."""
        named = {suspect.branch for suspect in audit.suspects}
        added = [suspect for suspect in self.suspects if suspect.branch not in named]
        suspects = sorted(audit.suspects + added, key=lambda one: one.status not in ("identified", "grouped"))
        newly_tested = int(np.sum(self.is_tested & np.isnan(audit.sigma_pu)))
        return replace(audit, suspects=suspects, untestable=max(audit.untestable - newly_tested, 0))


def audit_scan(task: ScanTask) -> ScanAudit | None:
    """None if the scan gives no state."""
    scan = task.scan
    if (kept := kept_rows(scan)) is None:
        return None
    meters, value_pu, scada_points = kept
    numbers = scan.network.buses.number[meters.bus_position].tolist()
    names = tuple(
        point_name(task.keys[point]) if point >= 0 else f"a phasor or an assumed load at bus {number}"
        for point, number in zip(scada_points.tolist(), numbers, strict=True)
    )
    snapshot = replace(as_snapshot(meters, value_pu), meters=names, kinds=("p_pu",) * len(names))
    try:
        audit = audit_model(scan.network, snapshot, scan.zero_injection, task.threshold, task.model_error)
    except InputError:
        return None
    if not audit.multipliers:
        return None
    suspects = [task.tolerances.applied_to(suspect, scan.network) for suspect in audit.suspects]
    return ScanAudit(suspects, np.array([np.isfinite(audit.multipliers[name]) for name in PARAMETERS]))
