"""The load margin's interval, for a state that rests partly on SCADA or on assumed loads.

The margin has kinks wherever a generator meets a limit, so no derivative would carry the state's errors to
it. It is found again instead for a few states that the slow fit could as well have given.

The margin itself lets a generator that is seen beyond a reactive limit stay there. But an error of the state can
put it there, and so adds reactive power that the grid does not have. The drawn states keep to the file's limits.
"""

import numpy as np
from scipy.special import stdtrit

from phasord.grid._core.uncertainty import Interval
from phasord.grid._hybrid.assumptions import FILE_SPREAD
from phasord.grid._hybrid.scan import BranchChanges, Draws
from phasord.grid._network import Network
from phasord.grid.security._continuation import Tracing, pv_curve
from phasord.grid.security._operating_point import case_from_estimate
from phasord.kernels._jit import Complexes

_DRAWN_BUSES, _FEWEST_DRAWS = 12_000, 3
"""A large grid gets fewer draws, and Student's t widens its interval for that."""


def margin_interval(
    network: Network, voltage_pu: Complexes, margin_percent: float, draws: Draws, tracing: Tracing
) -> Interval:
    """In per cent. Its bounds are NaN if too few of the drawn states have a margin."""
    count = min(max(_DRAWN_BUSES // len(voltage_pu), _FEWEST_DRAWS), len(draws.voltage_pu))
    limits = {
        name: getattr(network.generators, name) for name in ("maximum_reactive_pu", "minimum_reactive_pu")
    }
    random, misses = np.random.default_rng(0), []
    for error_pu, parameters in zip(draws.voltage_pu[:count], draws.parameters, strict=False):
        # At a generator's bus only the file tells the load from the generation.
        load_pu = network.buses.load_pu * (1 + FILE_SPREAD * random.standard_normal(len(voltage_pu)))
        drawn = BranchChanges.of(network, parameters.astype(np.float64)).applied_to(network)
        case = case_from_estimate(drawn.with_buses(load_pu=load_pu), voltage_pu + error_pu)
        curve = pv_curve(case.with_generators(**limits), tracing)
        if curve and curve.reaches_nose:
            misses.append(100 * (curve.load_factor - 1) - margin_percent)
    if len(misses) < _FEWEST_DRAWS:
        return Interval(margin_percent, np.nan, np.nan)
    reach = float(stdtrit(len(misses), 0.975) * np.sqrt(np.mean(np.square(misses))))
    return Interval(margin_percent, max(margin_percent - reach, 0.0), margin_percent + reach)
