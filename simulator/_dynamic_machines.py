"""The machines and controls of a swinging grid, with typical data where the user has none."""

from dataclasses import dataclass

import numpy as np

from phasord.grid import Network
from phasord.grid.generators import Machine, Machines, map_machines
from phasord.grid.generators._coefficients import behind_step_ups, instant_reactances, step_ups
from phasord.kernels._jit import Complexes, Floats
from phasord.kernels._machine import FIELD, TORQUE, Records
from phasord.kernels._power_plants import PLANT

_D_AXIS = {"xd": 1.8, "xd1": 0.3, "xd2": 0.22, "td10": 7.0, "td20": 0.035}
_Q_AXIS = {"xq": 1.7, "xq1": 0.5, "xq2": 0.22, "tq10": 0.6, "tq20": 0.06}
_ROUND_ROTOR = {"h": 5.0, "d": 2.0, "ra": 0.003, "xl": 0.15, "s10": 0.08, "s12": 0.3} | _D_AXIS | _Q_AXIS


@dataclass(frozen=True)
class Controls:
    """Every machine's exciter, stabiliser and governor, per unit on its own base.

    The exciter is a gain with one lag and a ceiling. The stabiliser feeds it the speed, through a
    washout and a lead. The governor drives a reheat steam turbine.
    """

    exciter_gain: float = 30.0
    exciter_s: float = 0.05
    field_ceiling_pu: float = 6.0
    stabiliser_gain: float = 8.0
    droop: float = 0.05


def with_typical_machines(network: Network, power_pu: Complexes, known: Machines | None) -> Machines:
    """A machine for every generator. Those not `known` get a round rotor that suits their output."""
    rows = list(known.rows(network)) if known else []
    generators = network.generators
    # Network files often give 100 MVA for every base, and 9999 MW for "no limit".
    least_pu = np.maximum(1.25 * np.abs(power_pu), -4 * power_pu.imag).clip(0.2)
    base_mva = np.ceil(np.clip(generators.maximum_active_pu, least_pu, 2 * least_pu) * network.base_mva)
    for position in np.setdiff1d(np.arange(len(generators)), known.generator_position if known else []):
        bus = int(network.buses.number[generators.bus_position[position]])
        place = {"bus": bus, "unit": generators.unit[position], "base_mva": base_mva[position]}
        rows.append(Machine.model_validate(place | _ROUND_ROTOR))
    return map_machines(rows, network)


def plant_records(
    network: Network, machines: Machines, controls: Controls, states: Floats, voltage_pu: Complexes
) -> Records:
    """The controls, set so as to hold these states."""
    plants = np.zeros(len(machines), PLANT)
    field, torque = states[:, FIELD], states[:, TORQUE]
    plants["bus"] = network.generators.bus_position
    seen, ratio = behind_step_ups(machines, network), step_ups(machines, network)[1]
    plants["admittance"] = sum(0.5 / (seen.ra + 1j * x) for x in instant_reactances(seen)) / ratio**2
    plants["voltage_setpoint"] = np.abs(voltage_pu[plants["bus"]]) + field / controls.exciter_gain
    plants["exciter_gain"], plants["exciter_s"] = controls.exciter_gain, controls.exciter_s
    plants["highest_field"] = np.maximum(controls.field_ceiling_pu, 1.2 * np.abs(field))
    plants["lowest_field"] = -plants["highest_field"]
    plants["stabiliser_gain"] = controls.stabiliser_gain
    plants["torque_setpoint"] = torque
    plants["governor_gain"] = (torque > 0.02) / controls.droop  # condensers and pumps have no governor
    plants["lowest_valve"], plants["highest_valve"] = np.minimum(torque, 0), np.maximum(torque + 0.05, 1)
    return plants
