"""One live study, as a function of its request alone, so that any worker can run it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from phasord.grid._channels import Points
from phasord.grid._core.uncertainty import Interval
from phasord.grid._hybrid.scan import Draws, Scan
from phasord.grid._hybrid.slow_fit import fit_anchor
from phasord.grid._network import Network
from phasord.grid._outages import Outage, with_single_outages
from phasord.grid._power_flow import solve_power_flow
from phasord.grid.placement import InstalledPmus
from phasord.grid.security._continuation import Tracing, pv_curve
from phasord.grid.security._margin_interval import margin_interval
from phasord.grid.security._operating_point import case_from_estimate, unobserved_buses, with_likely_loads
from phasord.grid.security._stability import Stability, assess_stability
from phasord.grid.security._sweep import Sweep, SweepRules, advance_sweep
from phasord.kernels._jit import Bools, Complexes

_PRECISION = 1e-3


class Metering(NamedTuple):
    points: Points
    zero_injection: Bools
    working: Bools


class Weaknesses(NamedTuple):
    """The buses that one loss would blind, for the losses that blind any."""

    by_pmu: dict[int, tuple[int, ...]]
    by_outage: dict[str, tuple[int, ...]]


@dataclass(frozen=True, eq=False)
class Request:
    network: Network
    voltage_pu: Complexes
    rules: SweepRules
    sweep: Sweep | None
    """One to start or to go on with."""
    metering: Metering | None
    """None if neither it nor the switching has changed."""
    needs_planned_margin: bool
    draws: Draws | None = None
    """Of a state that has been filled in already."""
    scan: Scan | None = None
    """From which to fill in the state with assumed loads, if it has gaps."""


@dataclass(frozen=True, eq=False)
class Findings:
    stability: Stability
    is_observable: bool
    sweep: Sweep | None
    weaknesses: Weaknesses | None
    planned_margin_percent: float
    margin_percent: Interval | None = None
    """For a state that was filled in."""
    assumed_sigma_pu: float | None = None
    """If this study filled it in: the largest sigma of any bus."""


def run_study(request: Request) -> Findings:
    network, voltage_pu, draws = request.network, request.voltage_pu, request.draws
    rules, sweep, sigma_pu = request.rules, request.sweep, None
    if request.scan and unobserved_buses(network, voltage_pu).any() and (anchor := fit_anchor(request.scan)):
        network, draws = anchor.changes.applied_to(network), anchor.draws
        voltage_pu = np.where(np.isnan(anchor.variance_pu), voltage_pu, anchor.voltage_pu)
        sigma_pu = float(np.sqrt(np.fmax.reduce(anchor.variance_pu)))
        if sweep and sweep.ranking is None:
            sweep = replace(sweep, network=network, voltage_pu=voltage_pu)
    if draws:
        network = with_likely_loads(network, voltage_pu)
    tracing = Tracing(rules.reactive_limits, precision=_PRECISION)
    stability = assess_stability(network, voltage_pu, tracing, is_estimate=True)
    is_observable = not unobserved_buses(network, voltage_pu).any()
    margin = stability.load_margin_percent
    return Findings(
        stability,
        is_observable,
        advance_sweep(sweep, rules) if sweep and (sweep.pending or is_observable) else None,
        _weaknesses(network, request.metering, rules.listed) if request.metering else None,
        planned_margin_percent(rules) if request.needs_planned_margin else np.nan,
        margin_interval(network, voltage_pu, margin, draws, tracing) if draws and margin >= 0 else None,
        sigma_pu,
    )


def planned_margin_percent(rules: SweepRules) -> float:
    """That of the network file's own case, found as a live one is. NaN if there is none."""
    if rules.planned is None or not (flow := solve_power_flow(rules.planned)).converged:
        return np.nan
    case = case_from_estimate(rules.planned, flow.voltage_pu)
    curve = pv_curve(case, Tracing(rules.reactive_limits, precision=_PRECISION))
    return 100 * (curve.load_factor - 1) if curve and curve.reaches_nose else np.nan


def _weaknesses(network: Network, metering: Metering, listed: tuple[Outage, ...]) -> Weaknesses:
    installed = InstalledPmus(network, *metering)
    positions = {name: position for position, name in enumerate(network.branch_names)}
    by_outage = {
        outage.name: buses
        for outage in with_single_outages(network, listed)
        if (buses := installed.blinded_by(positions[name] for name in outage.branches))
    }
    return Weaknesses(installed.critical_pmus(), by_outage)
