"""A grid in ambient motion, in which one governor hunts for two minutes of every ten."""

import math

import numpy as np

from phasord.kernels._jit import Floats
from phasord.simulator._dynamic_machines import Controls
from phasord.simulator._dynamic_plant import DynamicPlant
from phasord.simulator._scenario import Scenario, Stage
from phasord.simulator._simulation import Setup

_CYCLE_S, _FROM_S, _UNTIL_S = 600.0, 15.0, 135.0
_HUNTING_HZ = 0.6
_SHARE_OF_OUTPUT, _LEAST_MW = 0.02, 12.0
_LOAD_NOISE = 0.01
_WEAK_STABILISERS = Controls(stabiliser_gain=2.5)


def _build(stage: Stage) -> Setup:
    network = stage.network
    generators = network.generators
    output_pu = generators.power_pu.real * generators.in_service
    by_output = np.argsort(-output_pu, kind="stable")[: generators.in_service.sum()]
    hunts = np.isin(np.arange(len(generators)), by_output[:3][-1:])
    amplitude_pu = hunts * np.maximum(_SHARE_OF_OUTPUT * output_pu, _LEAST_MW / network.base_mva)

    def forcing(time_s: float) -> tuple[Floats, Floats]:
        is_hunting = _FROM_S <= time_s % _CYCLE_S < _UNTIL_S
        swing = is_hunting * math.sin(2 * math.pi * _HUNTING_HZ * time_s)
        return np.zeros(len(generators)), np.asarray(amplitude_pu * swing)

    plant = DynamicPlant(
        network,
        seed=stage.seed,
        nominal_hz=stage.nominal_hz,
        controls=_WEAK_STABILISERS,
        load_noise=_LOAD_NOISE,
        forcing=forcing,
    )
    return Setup(stage.network_path, plant, stage.meter(generators=True))


SCENARIO = Scenario("Ambient swings, and a governor that hunts for two minutes of every ten", _build)
