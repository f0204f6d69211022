"""How steadily wrong each machine's instruments and data may be, in the form that the kernels take."""

import numpy as np

from phasord.grid._network import Network
from phasord.grid.generators._coefficients import step_ups
from phasord.grid.generators._machines import Machines
from phasord.kernels._machine import Records
from phasord.kernels._machine_bias import BIAS

MACHINE_ERROR_PERCENT = 15.0
"""One sigma. Constants that come from a design or an old test are commonly 10 to 20 % off."""


def bias_records(machines: Machines, network: Network, machine_error_percent: float) -> Records:
    """With exact instruments, whose errors the caller fills in."""
    if not 0 <= machine_error_percent <= 100:
        raise ValueError(f"the machine data's error is from 0 to 100 per cent, not {machine_error_percent}")
    biases = np.zeros(len(machines), BIAS)
    biases["data"], biases["step_up_x"] = machine_error_percent / 100, step_ups(machines, network)[0].imag
    biases["per_2h"] = 0.5 / machines.h
    return biases
