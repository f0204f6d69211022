"""PV and QV curves, by the continuation power flow of Ajjarapu and Christy (1992).

Each step goes along the tangent, pins the unknown that moves fastest, and solves for the rest and for
the load. A step that passes the nose is taken again at half the length, until it is short enough.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from phasord.grid._input.errors import InputError
from phasord.grid._network import Network
from phasord.grid._power_flow import FlowEquations, FlowPoint
from phasord.kernels._jit import Complexes, Floats

_MOST_STEPS = 600
_MOST_CORRECTIONS = 6
_MOST_RELEASES = 5
_ANGLE_WEIGHT = 0.25
"""Angles move much further than magnitudes do, and more evenly."""
_LOWEST_VOLTAGE_PU = 0.2
_SHORTEST_DRAWN_STEP = 1e-3


@dataclass(frozen=True, eq=False)
class Curve:
    """The voltages as load is added: active load for a PV curve, and reactive load for a QV curve."""

    added_mva: Floats
    vm_pu: Floats
    """Shape (points, buses)."""
    nose: int
    """The point with the most load."""
    nose_voltage_pu: Complexes
    present_mva: float
    """The load that was there already."""
    reaches_nose: bool
    """False if the trace ended with the load still rising, so that the margin is a lower bound."""

    @property
    def margin_mva(self) -> float:
        return float(self.added_mva[self.nose])

    @property
    def load_factor(self) -> float:
        """The load at the nose over the present load."""
        return 1 + self.margin_mva / self.present_mva if self.present_mva else np.nan

    @property
    def weakest_position(self) -> int:
        """The bus whose voltage moves most on the way to the nose."""
        return int(np.argmax(np.abs(self.vm_pu[0] - self.vm_pu[self.nose])))


class Tracing(NamedTuple):
    """How a curve is traced. Lengths are in per unit of whatever moves fastest."""

    reactive_limits: bool = True
    whole_curve: bool = False
    """Go on past the nose, in steps short enough to draw."""
    precision: float = 1e-5


def pv_curve(
    network: Network, tracing: Tracing | None = None, start_pu: Complexes | None = None
) -> Curve | None:
    """Scale every load, and all active generation with it. None if there is no solution to start from."""
    equations = FlowEquations(network)
    load_pu = network.buses.load_pu * equations.alive
    equations.direction_pu = equations.generation_pu - load_pu
    present_mw = float(load_pu.real.sum()) * network.base_mva
    if present_mw <= 0:
        return None
    return _trace(equations, start_pu, tracing or Tracing(), present_mw, present_mw)


def qv_curve(
    network: Network, bus: int, tracing: Tracing | None = None, start_pu: Complexes | None = None
) -> Curve | None:
    """Add reactive load at one bus. None if there is no solution to start from."""
    equations, position, tracing = FlowEquations(network), network.find_bus(bus), tracing or Tracing()
    if not equations.alive[position]:
        raise InputError(f"bus {bus} is not energised, so it has no QV curve")
    if equations.slack[position] or (equations.held[position] and not tracing.reactive_limits):
        raise InputError(
            f"bus {bus} holds its voltage without limit, so it has no QV curve; choose a load bus"
        )
    unit_pu = max(abs(equations.jacobian.self_admittance_pu[position]), 1.0)
    equations.direction_pu[position] = -1j * unit_pu
    present_mvar = float(network.buses.load_pu[position].imag) * network.base_mva
    return _trace(equations, start_pu, tracing, unit_pu * network.base_mva, present_mvar)


def _trace(
    equations: FlowEquations,
    start_pu: Complexes | None,
    tracing: Tracing,
    unit_mva: float,
    present_mva: float,
) -> Curve | None:
    first = equations.start(start_pu)
    # The start may be an estimate, and one on the lower half must be seen to have no margin.
    if not equations.iterate(first, tracing.reactive_limits):
        return None
    # A step that is hard to correct is better halved.
    equations.most_steps, equations.most_releases = _MOST_CORRECTIONS, _MOST_RELEASES
    points = [first]
    tangent = _tangent(equations, first, None)
    longest = step = 0.02 if tracing.whole_curve else 0.1
    for _ in range(_MOST_STEPS):
        if step < tracing.precision:
            break
        ahead = _advance(equations, points[-1], tangent, step, tracing)
        if ahead and ahead[0].growth > points[-1].growth and ahead[1][-1] > 0:
            points.append(ahead[0])
            tangent = ahead[1]
        else:
            step /= 2
    nose, reaches_nose = points[-1], step < tracing.precision
    index = len(points) - 1
    if tracing.whole_curve and reaches_nose:
        points += _lower_half(equations, nose, tangent, longest, tracing)
    return Curve(
        np.array([point.growth for point in points]) * unit_mva,
        np.array([point.polar[:, 1] for point in points]),
        index,
        nose.polar[:, 1] * np.exp(1j * nose.polar[:, 0]),
        present_mva,
        reaches_nose,
    )


def _lower_half(
    equations: FlowEquations, nose: FlowPoint, tangent: Floats, step: float, tracing: Tracing
) -> list[FlowPoint]:
    points = [nose]
    for _ in range(_MOST_STEPS):
        last = points[-1]
        if step < _SHORTEST_DRAWN_STEP or last.polar[equations.alive, 1].min() < _LOWEST_VOLTAGE_PU:
            break
        ahead = _advance(equations, last, tangent, step, tracing)
        if ahead and 0 <= ahead[0].growth < last.growth:
            points.append(ahead[0])
            tangent = ahead[1]
        else:
            step /= 2
    return points[1:]


def _advance(
    equations: FlowEquations, point: FlowPoint, tangent: Floats, step: float, tracing: Tracing
) -> tuple[FlowPoint, Floats] | None:
    """The next point and its tangent."""
    ahead, move = point.copy(), step * tangent[:-1].reshape(-1, 2)
    ahead.polar += move
    ahead.growth += step * float(tangent[-1])
    fastest = int(np.argmax(_speeds(tangent)))
    pinned = None if fastest == len(tangent) - 1 else fastest
    if not equations.iterate(ahead, tracing.reactive_limits, pinned=pinned):
        return None
    # Where reaching a limit ends the curve, the equations still have solutions beyond it, on their lower half.
    if (equations.wrongly_limited(ahead) & ~equations.wrongly_limited(point)).any():
        return None
    return ahead, _tangent(equations, ahead, tangent)


def _tangent(equations: FlowEquations, point: FlowPoint, previous: Floats | None) -> Floats:
    """The change of `point.polar`, flattened, and then of its growth, in the direction of travel."""
    free = equations.free(point)
    equations.jacobian.factorise(free)
    slope = equations.sensitivity(free)
    slope[:, 1] *= point.polar[:, 1]
    tangent = np.append(np.nan_to_num(slope), 1.0)
    tangent /= _speeds(tangent).max()
    return -tangent if previous is not None and tangent @ previous < 0 else tangent


def _speeds(tangent: Floats) -> Floats:
    speeds = np.abs(tangent)
    speeds[:-1:2] *= _ANGLE_WEIGHT
    return speeds
