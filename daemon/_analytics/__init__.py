"""One adapter per analytic, between the pipeline and `phasord.grid`."""

from phasord.daemon._analytic import Analytic
from phasord.daemon._analytics.calibration.analytic import CalibrationAnalytic
from phasord.daemon._analytics.events.analytic import EventsAnalytic
from phasord.daemon._analytics.events.oscillations import OscillationsAnalytic
from phasord.daemon._analytics.frames import FramesAnalytic
from phasord.daemon._analytics.generators import GeneratorsAnalytic
from phasord.daemon._analytics.incidents.analytic import IncidentsAnalytic
from phasord.daemon._analytics.lines.analytic import LinesAnalytic
from phasord.daemon._analytics.modes.analytic import ModesAnalytic
from phasord.daemon._analytics.parameters import ParametersAnalytic
from phasord.daemon._analytics.quantities import QuantitiesAnalytic
from phasord.daemon._analytics.security.analytic import SecurityAnalytic
from phasord.daemon._analytics.state.analytic import StateAnalytic
from phasord.daemon._analytics.transformers import TransformersAnalytic

ANALYTICS: tuple[type[Analytic], ...] = (
    StateAnalytic,
    FramesAnalytic,
    GeneratorsAnalytic,
    EventsAnalytic,
    OscillationsAnalytic,
    IncidentsAnalytic,
    QuantitiesAnalytic,
    ModesAnalytic,
    LinesAnalytic,
    TransformersAnalytic,
    ParametersAnalytic,
    CalibrationAnalytic,
    SecurityAnalytic,
)
"""They see each set in this order, unless one declares that it comes after another."""
