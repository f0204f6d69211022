"""Line parameters and conductor temperature from PMUs at both ends.

Describe a line with `Line` and its frames with `Recording`, and call `estimate_line`. Volts are line
to neutral, and both currents flow into the line.
"""

from phasord.grid._core.uncertainty import Interval
from phasord.grid.lines._baselines import METHODS, Baseline
from phasord.grid.lines._conductors import Conductor, read_conductors
from phasord.grid.lines._correction_factors import CorrectionOptions
from phasord.grid.lines._estimate import Factor, LineEstimate
from phasord.grid.lines._formulas import Pi
from phasord.grid.lines._heat_balance import Span, ampacity, conductor_temperature
from phasord.grid.lines._line import Line, Recording
from phasord.grid.lines._phasor_file import read_phasor_file
from phasord.grid.lines._study import estimate_baseline, estimate_line
from phasord.grid.lines._three_phase import PhaseEstimate, estimate_phases
from phasord.grid.lines._weather import Observations, Weather, read_weather
from phasord.grid.lines._wiring import WiringFault

__all__ = [
    "METHODS",
    "Baseline",
    "Conductor",
    "CorrectionOptions",
    "Factor",
    "Interval",
    "Line",
    "LineEstimate",
    "Observations",
    "PhaseEstimate",
    "Pi",
    "Recording",
    "Span",
    "Weather",
    "WiringFault",
    "ampacity",
    "conductor_temperature",
    "estimate_baseline",
    "estimate_line",
    "estimate_phases",
    "read_conductors",
    "read_phasor_file",
    "read_weather",
]
