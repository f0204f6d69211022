"""State estimation from SCADA and PMU snapshots, and the audit of a network model against them.

`estimate_states` gives the states alone. `audit_model` also finds the wrong parameters, tells them
from bad meters, and estimates their right values.
"""

from phasord.grid._core.snapshots import Reading, Snapshots, gather_snapshots, read_snapshots
from phasord.grid.audit._amendments import Amendment
from phasord.grid.audit._audit import Audit, audit_model
from phasord.grid.audit._comparison import Difference, compare_models
from phasord.grid.audit._estimate import SnapshotEstimate, estimate_states
from phasord.grid.audit._passing import PassingChange
from phasord.grid.audit._suspects import BadMeter, Suspect, apply_corrections

Estimate = SnapshotEstimate

__all__ = [
    "Amendment",
    "Audit",
    "BadMeter",
    "Difference",
    "Estimate",
    "PassingChange",
    "Reading",
    "SnapshotEstimate",
    "Snapshots",
    "Suspect",
    "apply_corrections",
    "audit_model",
    "compare_models",
    "estimate_states",
    "gather_snapshots",
    "read_snapshots",
]
