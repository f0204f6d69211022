"""Transformers: their model from a factory test report and tap positions, and their ratio from PMUs."""

from phasord.grid.transformers._estimates import TransformerEstimate, estimate_transformers
from phasord.grid.transformers._report import FactoryReport, ShortCircuitTest, Star, read_report
from phasord.grid.transformers._taps import TapChanger, TapFollower, Transformer

__all__ = [
    "FactoryReport",
    "ShortCircuitTest",
    "Star",
    "TapChanger",
    "TapFollower",
    "Transformer",
    "TransformerEstimate",
    "estimate_transformers",
    "read_report",
]
