"""The state estimate against prefactored scipy and power-grid-model, with a PMU at every bus."""

import time
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from benchmarks._harness import case, duration, median_s, medians_s, print_table
from benchmarks._power_grid_model import make_estimator
from phasord.grid import Measurements, PointKind, map_channels, meter_buses, solve_power_flow
from phasord.grid.state import StateEstimator
from phasord.grid.state._bad_data import find_worst
from phasord.kernels._jit import Complexes

_PERIOD_NS = 16_666_667


class Bench:
    """A power flow, read with the steady errors of class 0.5."""

    def __init__(self, name: str) -> None:
        self.network = network = case(name)
        self.channels = map_channels(meter_buses(network), network)
        self.truth_pu = solve_power_flow(network).voltage_pu
        points, self._random = self.channels.points, np.random.default_rng(0)
        from_pu, to_pu = (ends[points.branch_position] for ends in network.branch_currents(self.truth_pu))
        self.phasor_pu = np.select(
            [points.kind == PointKind.VOLTAGE, points.at_from_end],
            [self.truth_pu[points.bus_position], from_pu],
            to_pu,
        ) * (1 + self._random.uniform(-0.005, 0.005, (len(points), 2)) @ [1, 1j])
        self._measurements = Measurements.absent(self.channels)
        self._measurements.phasor_pu[:] = self.phasor_pu
        self._estimator, self._times_ns = StateEstimator(network, self.channels), count(0, _PERIOD_NS)
        self.factor = self._estimator.estimate(next(self._times_ns), self._measurements)._factor
        self.readings = np.append(self.phasor_pu, np.zeros(len(self.factor.weights) - len(points)))
        self.last = self.factor.fit(self.readings, np.zeros(len(self.factor.diagonal), complex))

    def error_pu(self, voltage_pu: Complexes) -> str:
        return f"{np.sqrt(np.mean(np.abs(voltage_pu - self.truth_pu) ** 2)):.1e}"

    def whole_set(self) -> Complexes:
        return self._estimator.estimate(next(self._times_ns), self._measurements).voltage_pu

    def new_fault_s(self, is_dropout: bool) -> float:
        """The whole set in which a PMU first goes missing, or a large current is first reversed."""
        points, phasor_pu, times_s = self.channels.points, self._measurements.phasor_pu, []
        large = np.flatnonzero((points.kind == PointKind.CURRENT) & (np.abs(self.phasor_pu) > 1))
        for point in self._random.choice(large, 30):
            if is_dropout:
                phasor_pu[points.pmu_position == points.pmu_position[point]] = np.nan
            else:
                phasor_pu[point] *= -1
            start_s = time.perf_counter()
            estimate = self._estimator.estimate(next(self._times_ns), self._measurements)
            times_s.append(time.perf_counter() - start_s)
            assert estimate.rejected.sum() == (not is_dropout)
            phasor_pu[:] = self.phasor_pu
            self.whole_set()
        return float(np.median(times_s))

    def with_scipy(self) -> tuple[Callable[[], Complexes], Callable[[], object]]:
        """A solve with SuperLU's stored factors, and factorising the gain matrix again."""
        starts, columns, values = self.factor.model.matrix
        jacobian = sparse.csr_array((values, columns, starts))[: len(self.readings)]
        weighted = (jacobian.conj().T @ sparse.diags_array(self.factor.weights)).tocsr()
        gain = (weighted @ jacobian).tocsc()

        def factorise() -> Any:
            return splu(gain, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})

        factors = factorise()
        return lambda: factors.solve(weighted @ self.readings), factorise


def main() -> None:
    solves, faults = [], []
    for name in ("case1354pegase", "case9241pegase"):
        bench = Bench(name)
        factor, size = bench.factor, f"{len(bench.network.buses):,}"
        voltages, points = factor.model.structure.voltages, bench.channels.points
        scipy_solve, scipy_factorise = bench.with_scipy()
        sigma_pu = np.sqrt(0.5 / factor.weights[: len(points)])
        peer = make_estimator(bench.network, points, bench.phasor_pu, sigma_pu)
        plain = partial(factor.solve, bench.readings, bench.last.unknowns)
        entrants = (
            ("phasord, plain solve", plain, voltages(plain())),
            ("phasord, with the bad-data tests", partial(_tested, bench), voltages(_tested(bench))),
            ("phasord, whole set with weights and sigmas", bench.whole_set, bench.whole_set()),
            ("scipy, prefactored", scipy_solve, voltages(scipy_solve())),
            ("power-grid-model, iterative linear", peer, peer()),
        )
        times_s = medians_s([work for _, work, _ in entrants])
        for (label, _, voltage_pu), time_s in zip(entrants, times_s, strict=True):
            solves.append(
                (size, label, duration(time_s), f"{time_s / times_s[0]:.2f}", bench.error_pu(voltage_pu))
            )
        scipy_s = median_s(scipy_factorise, 0.5)
        for label, time_s in (
            ("scipy, factorising again", scipy_s),
            ("phasord, the set with a new bad channel", bench.new_fault_s(is_dropout=False)),
            ("phasord, the set with a new dropout", bench.new_fault_s(is_dropout=True)),
        ):
            faults.append((size, label, duration(time_s), f"{time_s / scipy_s:.2f}"))
    print_table("One state estimate", ("Buses", "By", "Time", "Plain solves", "RMS error, pu"), solves)
    print_table("Absorbing a change", ("Buses", "By", "Time", "scipy factorisations"), faults)


def _tested(bench: Bench) -> Complexes:
    fit = bench.factor.fit(bench.readings, bench.last)
    assert find_worst(fit) is None
    return fit.unknowns


if __name__ == "__main__":
    main()
