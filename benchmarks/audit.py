"""The nonlinear state estimate beside power-grid-model's and pandapower's, and the cost of a full audit.

Each has a voltage at every bus, every injection, and the flows at both ends of every branch, and starts
flat. Each time includes building the tool's own model, and phasord's includes its observability test.
power-grid-model stops at a step of 1e-6 pu, and phasord at one of 1e-4 sigmas of any reading, which is finer.
The audits find three wrong reactances: in an exact file, and in one that is a little wrong everywhere.
"""

import logging
import resource
import sys
import time
import warnings
from collections.abc import Callable
from unittest import mock

import numpy as np

from benchmarks._harness import case, duration, medians_s, print_table
from phasord.grid import Network
from phasord.grid._core.rows import parameter_values, with_parameters
from phasord.grid.audit import audit_model, estimate_states, gather_snapshots
from tests.support.scada import SIGMAS, scada_readings, scaled
from tests.support.scada_peers import newton_estimate, power_grid_model

CASES = ("case1354pegase", "case9241pegase")


def _once_s(work: Callable[[], object]) -> float:
    start_s = time.perf_counter()
    work()
    return time.perf_counter() - start_s


def _with_ordinary_errors(network: Network) -> Network:
    values = parameter_values(network)
    errors = np.random.default_rng(1).standard_normal(values.shape) * [[0.07], [0.02], [0.04], [0]]
    return with_parameters(network, values * (1 + errors))


def _ours(name: str) -> tuple[float, ...]:
    """The times of our estimate, of power-grid-model's, and of the two audits."""
    network = case(name)
    snapshots = gather_snapshots(scada_readings(network, np.random.default_rng(0)), network)
    (estimate,) = estimate_states(network, snapshots)
    assert estimate.converged
    busiest = np.argsort(
        -np.abs(network.branch_currents(estimate.voltage_pu)[0] ** 2 * network.branches.reactance_pu)
    )
    wrong = [network.branch_names[branch] for branch in busiest[:3]]

    def audit_s(is_ordinary: bool) -> float:
        file = _with_ordinary_errors(network) if is_ordinary else network
        for branch in wrong:
            file = scaled(file, branch, "reactance_pu", 1.2)
        start_s = time.perf_counter()
        found = {suspect.branch for suspect in audit_model(file, snapshots).suspects}
        assert found == set(wrong) or (is_ordinary and found & set(wrong))  # ordinary errors may hide one
        return time.perf_counter() - start_s

    race = (
        lambda: estimate_states(network, snapshots),
        lambda: newton_estimate(power_grid_model(network, snapshots), 1e-6),
    )
    return *medians_s(race, rounds=5), audit_s(is_ordinary=False), audit_s(is_ordinary=True)


def _pandapower_s(name: str) -> float:
    """On its own copy of the case.

    Once converged, pandapower makes dense copies of its matrices, which would take 60 GB at 9,241 buses.
    It is stopped just before that, and its time ends there.
    """
    import pandapower
    import pandapower.networks
    import pandas as pd
    from pandapower.estimation import estimate
    from pandapower.estimation.algorithm.base import WLSAlgorithm

    net = getattr(pandapower.networks, name)()
    pandapower.runpp(net)
    injects = net.bus.index.isin(pd.concat([net[kind].bus for kind in ("load", "sgen", "gen", "ext_grid")]))
    shunts = net.res_shunt.groupby(net.shunt.bus).sum().reindex(net.bus.index, fill_value=0.0)
    series = [("v", "bus", None, net.res_bus.vm_pu, SIGMAS["vm_pu"])]
    for kind, unit in (("p", "mw"), ("q", "mvar")):
        column = f"{kind}_{unit}"
        series.append(
            (kind, "bus", None, (net.res_bus[column] - shunts[column])[injects], 100 * SIGMAS["injection"])
        )
        for element, side in (("line", "from"), ("line", "to"), ("trafo", "hv"), ("trafo", "lv")):
            series.append(
                (kind, element, side, net[f"res_{element}"][f"{kind}_{side}_{unit}"], 100 * SIGMAS["flow"])
            )
    random = np.random.default_rng(0)
    tables = (
        pd.DataFrame({"element": true.index, "value": random.normal(true, sigma)}).assign(
            name=None, measurement_type=kind, element_type=element, side=side, std_dev=sigma
        )
        for kind, element, side, true, sigma in series
    )
    net.measurement = pd.concat(tables, ignore_index=True)

    def stop(algorithm: WLSAlgorithm, error: float, _iterations: int) -> None:
        assert error < algorithm.tolerance

    with mock.patch.object(WLSAlgorithm, "check_result", stop):
        return _once_s(lambda: estimate(net, zero_injection=net.bus.index[~injects].tolist()))


def main() -> None:
    _ours("case118")  # loads the kernels
    ours = [_ours(name) for name in CASES]
    # Before pandapower is imported. macOS counts bytes, and Linux kibibytes.
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    warnings.simplefilter("ignore")  # pandapower's, about pandas
    logging.disable(logging.WARNING)
    _pandapower_s("case118")  # compiles its kernels
    rows = []
    for name, (estimate_s, newton_s, audit_s, field_s) in zip(CASES, ours, strict=True):
        pandapower_s = _pandapower_s(name)
        rows.append(
            (
                name,
                duration(estimate_s),
                duration(newton_s),
                duration(pandapower_s),
                f"{pandapower_s / estimate_s:.1f}",
                duration(audit_s),
                f"{audit_s / estimate_s:.1f}",
                duration(field_s),
            )
        )
    print_table(
        f"Nonlinear state estimate and model audit; the process peaks at {peak_mb:.0f} MB",
        (
            "Case",
            "phasord",
            "power-grid-model, Newton",
            "pandapower",
            "Times as fast as pandapower",
            "Full audit",
            "In estimates",
            "With ordinary errors",
        ),
        rows,
    )


if __name__ == "__main__":
    main()
