"""One draw of the field: the true grid behind a file, and the equipment that meters it.

The estimators are judged by the field's error models, so those share no code with the estimators' own.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from phasord.grid import Channel, ChannelMap, InputError, Network, PointKind, map_channels, solve_power_flow
from phasord.grid.generators import Machines
from phasord.kernels._jit import Floats
from phasord.simulator._field_conditions import FieldConditions, random_for
from phasord.simulator._field_instruments import FieldInstruments
from phasord.simulator._field_machines import misstate_machines
from phasord.simulator._field_network import true_network
from phasord.simulator._plant import Plant

_LEAST_PMUS = 12
"""A fifth of a small grid would leave its scenarios nothing to show."""
_RATINGS_A = (1200.0, 1600.0, 2000.0, 3000.0)
_HEADROOM, _RATING_STEP_A = 1.25, 1000.0


class FieldSite:
    """`file` is the network as its user has it, and `network` the true one, on which a plant should run."""

    def __init__(self, file: Network, conditions: FieldConditions | None = None, seed: int = 0) -> None:
        self.file, self.conditions, self.seed = file, conditions or FieldConditions(), seed
        self.network, self.planted = true_network(file, self.conditions, seed)

    def pmu_buses(self) -> tuple[int, ...]:
        """The highest in voltage; among equals, those with the most branches."""
        buses, branches = self.file.buses, self.file.branches
        bays = np.bincount(np.append(branches.from_position, branches.to_position), minlength=len(buses))
        ranked = np.lexsort((-bays, -buses.base_kv))
        ranked = ranked[buses.in_service[ranked]]
        count = max(math.ceil((self.conditions.pmu_share or 1) * len(ranked)), _LEAST_PMUS)
        return tuple(buses.number[np.sort(ranked[:count])].tolist())

    def equip(self, channels: Sequence[Channel]) -> list[Channel]:
        """The rows with their transformers' nameplates. A row of class 0 stays exact.

        Half of the PMUs get voltage transformers of twice the rows' class, and some get protection cores.
        A rating is one of the usual ones, or more where the current needs it.
        """
        mapped = map_channels(channels, self.network)
        points, pmus = mapped.points, len(mapped.pmus)
        is_coarse = random_for("classes", self.seed).random(pmus) < 0.5
        is_coarse &= self.conditions.voltage_transformers > 0
        is_protection = random_for("protection", self.seed).random(pmus) < self.conditions.protection_cores
        usual_a = random_for("ratings", self.seed).choice(_RATINGS_A, len(points))
        needed_a = _HEADROOM * self._currents_a(mapped)
        ratings_a = np.where(
            usual_a >= needed_a, usual_a, np.ceil(needed_a / _RATING_STEP_A) * _RATING_STEP_A
        )
        equipped = list(channels)
        for point, phase in zip(*np.nonzero(points.channel_rows >= 0), strict=True):
            row, pmu = points.channel_rows[point, phase], points.pmu_position[point]
            channel, plate = channels[row], dict[str, Any]()
            if points.kind[point] == PointKind.VOLTAGE:
                plate["accuracy_class"] = min(channel.class_percent * (2 if is_coarse[pmu] else 1), 20.0)
            else:
                plate["rating_a"] = channel.rating_a or float(ratings_a[point])
                if is_protection[pmu] and channel.accuracy_class:
                    plate["accuracy_class"] = "5P"
            equipped[row] = channel.model_copy(update=plate)
        return equipped

    def machine_data(self, machines: Machines) -> Machines:
        """What the user's file says of these true machines."""
        percent, random = self.conditions.machine_percent, random_for("machines", self.seed)
        return misstate_machines(machines, self.network, percent, random) if percent else machines

    def _currents_a(self, channels: ChannelMap) -> Floats:
        """Per point, in the power flow."""
        network, points = self.network, channels.points
        flow = solve_power_flow(network)
        if not flow.converged:
            raise InputError("with the field's errors, the network's power flow has no solution")
        of_branch = np.abs(network.branch_currents(flow.voltage_pu)).max(axis=0)
        current_pu = np.select(
            [points.kind == PointKind.CURRENT, points.kind == PointKind.GENERATOR],
            [
                np.append(of_branch, 0)[points.branch_position],
                np.abs(np.append(flow.generator_power_pu, 0))[points.generator_position],
            ],
            np.abs(network.bus_admittance() @ flow.voltage_pu)[points.bus_position],
        )
        return np.asarray(current_pu * network.base_amperes()[points.bus_position])


def truth_fields(
    site: FieldSite, plant: Plant, channels: ChannelMap, instruments: FieldInstruments
) -> dict[str, Any]:
    """What an estimator should find, as plain fields."""
    branches, cures = plant.network.branches, 1 / instruments.steady_errors
    rows = channels.points.channel_rows
    return {
        "version": 1,
        "conditions": site.conditions.model_dump(),
        "planted": [{"kind": one.kind, "subject": one.subject, "size": one.size} for one in site.planted],
        "branches": {
            "branch": plant.network.branch_names,
            "r_pu": branches.resistance_pu,
            "x_pu": branches.reactance_pu,
            "b_pu": branches.charging_pu,
            "tap": branches.tap,
            "shift_deg": np.degrees(branches.shift_rad),
        },
        "pmus": {
            "pmu": [name for _, name in channels.pmus],
            "filter": ["M" if is_m_class else "P" for is_m_class in instruments.is_m_class],
            "clock_error_s": instruments.clock_error_s,
        },
        "channels": [
            {
                "pmu": channels.channels[row].pmu,
                "channel": channels.channels[row].channel,
                "gain": abs(cures[row]),
                "shift_deg": np.angle(cures[row], deg=True),
            }
            for row in rows[rows >= 0]
        ],
    }
