"""Which outage hurts most, and how near the grid is to voltage collapse. See docs/methods/security.md.

    ranking = rank_contingencies(network)
    curve = pv_curve(network)

To study a state estimate, pass the network through `case_from_estimate` first.
"""

from phasord.grid._outages import Outage, read_outages
from phasord.grid.security._contingencies import Contingency
from phasord.grid.security._continuation import Curve, Tracing, pv_curve, qv_curve
from phasord.grid.security._indices import (
    LineIndices,
    Mode,
    l_index,
    line_indices,
    voltage_ratio,
    weakest_mode,
)
from phasord.grid.security._operating_point import case_from_estimate, scale_load
from phasord.grid.security._ranking import Ranking, normalise_rsi, rank_contingencies, worst_outages
from phasord.grid.security._stability import Stability, WeakBranch, WeakBus, assess_stability
from phasord.grid.security._violations import Violation, Violations

__all__ = [
    "Contingency",
    "Curve",
    "LineIndices",
    "Mode",
    "Outage",
    "Ranking",
    "Stability",
    "Tracing",
    "Violation",
    "Violations",
    "WeakBranch",
    "WeakBus",
    "assess_stability",
    "case_from_estimate",
    "l_index",
    "line_indices",
    "normalise_rsi",
    "pv_curve",
    "qv_curve",
    "rank_contingencies",
    "read_outages",
    "scale_load",
    "voltage_ratio",
    "weakest_mode",
    "worst_outages",
]
