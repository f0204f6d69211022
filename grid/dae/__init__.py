"""A whole grid as a differential-algebraic equation: its stability, its observability and its filters."""

from phasord.grid.dae._analysis import RankTest, Stability, assess_stability, hidden_modes, rank_test
from phasord.grid.dae._assembly import ZipShares
from phasord.grid.dae._building import build_model
from phasord.grid.dae._filters import ExtendedFilter, Forecast, UnscentedFilter
from phasord.grid.dae._live import GridFilter
from phasord.grid.dae._meters import Metering, place_meters
from phasord.grid.dae._model import Diverged, GridModel, Linearisation

__all__ = [
    "Diverged",
    "ExtendedFilter",
    "Forecast",
    "GridFilter",
    "GridModel",
    "Linearisation",
    "Metering",
    "RankTest",
    "Stability",
    "UnscentedFilter",
    "ZipShares",
    "assess_stability",
    "build_model",
    "hidden_modes",
    "place_meters",
    "rank_test",
]
