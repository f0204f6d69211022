"""Where to put PMUs, and how well the installed ones cover the grid. See docs/methods/placement.md.

placement = place_pmus(read_network("grid.m"), Requirements(survive_pmu=True))
placement.buses, placement.optimal
"""

from phasord.grid.placement._files import read_edges, read_sites
from phasord.grid.placement._installed import Addition, Advice, InstalledPmus
from phasord.grid.placement._study import Placement, Requirements, place_pmus

__all__ = [
    "Addition",
    "Advice",
    "InstalledPmus",
    "Placement",
    "Requirements",
    "place_pmus",
    "read_edges",
    "read_sites",
]
