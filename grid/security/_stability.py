"""Every voltage-stability index of one operating point, with the places that each finds weakest."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from phasord.grid._network import Network
from phasord.grid._power_flow import FlowEquations
from phasord.grid.security._continuation import Curve, Tracing, pv_curve, qv_curve
from phasord.grid.security._indices import held_buses, l_index, line_indices, voltage_ratio, weakest_mode
from phasord.grid.security._operating_point import case_from_estimate, unobserved_buses
from phasord.kernels._jit import Complexes, Floats, Ints

_DEPRESSED_PU = 0.9


class WeakBus(NamedTuple):
    bus: int
    vm_pu: float
    l_index: float
    voltage_ratio: float
    participation: float


class WeakBranch(NamedTuple):
    branch: str
    vcpi: float
    lqp: float
    lmn: float
    fvsi: float


@dataclass(frozen=True)
class Stability:
    """What cannot be known is NaN or None, and `reason` says why."""

    weak_buses: tuple[WeakBus, ...] = ()
    """Highest L index first."""
    weak_branches: tuple[WeakBranch, ...] = ()
    """Highest VCPI first."""
    l_index: float = np.nan
    l_index_bus: int | None = None
    voltage_ratio: float = np.nan
    voltage_ratio_bus: int | None = None
    eigenvalue: float = np.nan
    eigenvalue_bus: int | None = None
    """The one that takes the largest part in the weakest mode."""
    load_margin_percent: float = np.nan
    """Of the present load, up to the nose of the PV curve."""
    load_margin_mw: float = np.nan
    weakest_bus: int | None = None
    """The one whose voltage falls most on the way to that nose."""
    reactive_margin_mvar: float = np.nan
    """To the bottom of the QV curve of `weakest_bus`."""
    reason: str | None = None


def assess_stability(
    network: Network,
    voltage_pu: Complexes,
    tracing: Tracing | None = None,
    *,
    is_estimate: bool = False,
    most_listed: int = 10,
) -> Stability:
    """From the network's power flow, or from an estimate, which has its own loads and may hold NaN."""
    tracing = tracing or Tracing()
    if unobserved := int(unobserved_buses(network, voltage_pu).sum()):
        reason = (
            f"{unobserved} of {len(voltage_pu)} buses cannot be observed, and a power flow needs them all"
        )
        return replace(_indices(network, voltage_pu, tracing, most_listed, False), reason=reason)
    case = (
        case_from_estimate(network, voltage_pu) if is_estimate else network.with_buses(voltage_pu=voltage_pu)
    )
    stability = _indices(case, case.buses.voltage_pu, tracing, most_listed, True)
    curve = pv_curve(case, tracing)
    if curve is None or not curve.reaches_nose:
        return replace(stability, reason="the PV curve has no nose to be found from this operating point")
    weakest = curve.weakest_position
    bus, equations = int(network.buses.number[weakest]), FlowEquations(case)
    if _is_past_the_nose(curve):
        return replace(stability, load_margin_percent=0.0, load_margin_mw=0.0, weakest_bus=bus)
    is_fixed = equations.slack[weakest] or (equations.held[weakest] and not tracing.reactive_limits)
    reactive = None if is_fixed or not equations.alive[weakest] else qv_curve(case, bus, tracing)
    return replace(
        stability,
        load_margin_percent=100 * (curve.load_factor - 1),
        load_margin_mw=curve.margin_mva,
        weakest_bus=bus,
        reactive_margin_mvar=reactive.margin_mva if reactive and reactive.reaches_nose else np.nan,
    )


def _is_past_the_nose(curve: Curve) -> bool:
    """On the lower half of the curve, more load comes with a higher voltage."""
    now_pu, at_nose_pu = curve.vm_pu[[0, curve.nose], curve.weakest_position]
    return bool(now_pu < min(at_nose_pu, _DEPRESSED_PU))


def _indices(
    network: Network, voltage_pu: Complexes, tracing: Tracing, most: int, is_whole: bool
) -> Stability:
    held = held_buses(network, voltage_pu, tracing.reactive_limits)
    index, unknown = l_index(network, voltage_pu, held), np.full(len(held), np.nan)
    ratio = voltage_ratio(network, voltage_pu) if is_whole else unknown
    mode = weakest_mode(network, voltage_pu, held) if is_whole else None
    participation = mode.participation if mode else unknown
    lines = line_indices(network, voltage_pu)
    by_bus = np.column_stack([np.abs(voltage_pu), index, ratio, participation])
    by_branch = np.column_stack([lines.vcpi, lines.lqp, lines.lmn, lines.fvsi])
    numbers = network.buses.number

    def bus_of_highest(values: Floats) -> int | None:
        return next(iter(numbers[_highest(values, 1)].tolist()), None)

    return Stability(
        tuple(WeakBus(int(numbers[at]), *by_bus[at].tolist()) for at in _highest(index, most)),
        tuple(
            WeakBranch(network.branch_names[at], *by_branch[at].tolist()) for at in _highest(lines.vcpi, most)
        ),
        l_index=float(np.fmax.reduce(index)),
        l_index_bus=bus_of_highest(index),
        voltage_ratio=float(np.fmin.reduce(ratio)),
        voltage_ratio_bus=bus_of_highest(-ratio),
        eigenvalue=mode.eigenvalue if mode else np.nan,
        eigenvalue_bus=bus_of_highest(participation),
    )


def _highest(values: Floats, count: int) -> Ints:
    known = np.flatnonzero(np.isfinite(values))
    # Rounded, so that parallel circuits, whose indices tie, keep the order of the file.
    return known[np.argsort(-values[known].round(9), kind="stable")[:count]]
