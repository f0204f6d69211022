"""Ambient modes, sustained oscillations and their sources. See docs/methods/oscillations.md."""

from phasord.grid.oscillations._energy import EnergyFlows, measure_energy_flows
from phasord.grid.oscillations._meter import AmbientFit, AmbientMode, estimate_modes
from phasord.grid.oscillations._survey import SustainedOscillation, find_sustained

__all__ = [
    "AmbientFit",
    "AmbientMode",
    "EnergyFlows",
    "SustainedOscillation",
    "estimate_modes",
    "find_sustained",
    "measure_energy_flows",
]
