"""Which branches of a network are lines with a voltage and a current at both ends."""

from typing import NamedTuple

import numpy as np

from phasord.grid import ChannelMap, Network, PointKind
from phasord.grid._core.meters import Meters
from phasord.grid._core.uncertainty import InstrumentErrors
from phasord.grid.lines._line import Line
from phasord.grid.lines._windows import LineChannels
from phasord.kernels._jit import Ints

_LEAST_IMPEDANCE_PU = 1e-6


class MeteredLines(NamedTuple):
    branch_position: Ints
    lines: list[Line]
    wiring: LineChannels
    left_out: dict[str, str]
    """Why a line that has a current channel cannot be estimated, by branch name."""


def find_metered_lines(network: Network, channels: ChannelMap) -> MeteredLines:
    """The sending end is the branch's from end. Of several channels, the most accurate is taken."""
    points, branches = channels.points, network.branches
    currents: dict[tuple[int, bool], int] = {}
    voltages: dict[tuple[int, int | None], int] = {}
    kinds, buses, pmus = points.kind.tolist(), points.bus_position.tolist(), points.pmu_position.tolist()
    for point in np.argsort(points.accuracy_class, kind="stable").tolist():
        if kinds[point] == PointKind.CURRENT:
            currents.setdefault((int(points.branch_position[point]), bool(points.at_from_end[point])), point)
        elif kinds[point] == PointKind.VOLTAGE:
            voltages.setdefault((buses[point], pmus[point]), point)
            voltages.setdefault((buses[point], None), point)

    def voltage_beside(current: int) -> int:
        """That of the same PMU comes first: it shares the clock, and the side of the breaker."""
        return voltages.get((buses[current], pmus[current]), voltages.get((buses[current], None), -1))

    found: dict[int, list[int]] = {}
    left_out = {}
    kv = network.buses.base_kv
    for branch in sorted({branch for branch, _ in currents if not branches.is_transformer[branch]}):
        name = network.branch_names[branch]
        ends = [currents[branch, end] for end in (True, False) if (branch, end) in currents]
        chosen = [*map(voltage_beside, ends), *ends]
        from_kv, to_kv = kv[branches.from_position[branch]], kv[branches.to_position[branch]]
        size_pu = np.hypot(branches.resistance_pu[branch], branches.reactance_pu[branch])
        if len(ends) < 2:
            left_out[name] = "its current is mapped at one end only"
        elif -1 in chosen:
            left_out[name] = "a voltage is not mapped at both ends"
        elif from_kv != to_kv or branches.tap[branch] != 1 or branches.shift_rad[branch]:
            left_out[name] = "its ends differ in base voltage or ratio, as a transformer's do"
        elif size_pu < _LEAST_IMPEDANCE_PU:
            left_out[name] = "it has next to no impedance"
        else:
            found[branch] = chosen
    chosen_points = np.array(list(found.values()), np.int64).reshape(-1, 4)
    wiring = LineChannels(
        chosen_points,
        points.pmu_position[chosen_points],
        points.channel_rows[chosen_points, 1] >= 0,
        network.base_amperes()[points.bus_position[chosen_points[:, 0]]],
    )
    meters = Meters.of_points(network, points)
    errors = meters.errors._replace(floor_pu=meters.typical_floors_pu(network))
    lines = [_design(network, errors, branch, chosen) for branch, chosen in found.items()]
    return MeteredLines(np.array(list(found), np.int64), lines, wiring, left_out)


def _design(network: Network, errors: InstrumentErrors, branch: int, points: list[int]) -> Line:
    branches = network.branches
    kv = float(network.buses.base_kv[branches.from_position[branch]])
    base_ohm = kv**2 / network.base_mva
    base_us, base_a = 1e6 / base_ohm, 1e3 * kv / (3**0.5 * base_ohm)
    sending_a, receiving_a = np.nan_to_num(errors.rating_pu[points[2:]] * base_a).tolist()
    return Line(
        kv,
        float(branches.resistance_pu[branch]) * base_ohm,
        float(branches.reactance_pu[branch]) * base_ohm,
        float(branches.charging_pu[branch]) * base_us,
        classes=tuple(errors.accuracy_class[points].tolist()),
        sigmas=tuple(errors.noise[points].tolist()),
        end_shunts_us=(
            complex(branches.from_shunt_pu[branch]) * base_us,
            complex(branches.to_shunt_pu[branch]) * base_us,
        ),
        ratings_a=(sending_a or None, receiving_a or None),
        noise_floors_a=tuple((errors.floor_pu[points[2:]] * base_a).tolist()),
    )
