"""The state estimate against prefactored scipy and power-grid-model, with a PMU at every bus.

The peers take the network file as exact, and so have one unknown per bus. phasord also has one per branch.
"""

import resource
import time
from collections.abc import Callable
from functools import partial
from itertools import count, cycle
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from benchmarks._harness import case, duration, median_s, medians_s, print_table
from benchmarks._power_grid_model import make_estimator
from phasord.grid import Measurements, PointKind, map_channels, meter_buses, solve_power_flow
from phasord.grid._core.meters import Meters
from phasord.grid._core.rows import Rows
from phasord.grid.state import StateEstimator
from phasord.grid.state._bad_data import find_worst
from phasord.kernels._jit import Complexes
from phasord.simulator import FieldConditions, FieldSite, SteadyPlant
from phasord.simulator._field_instruments import FieldInstruments

_PERIOD_NS = 16_666_667
_SETTLING_SETS = 480
"""The searches for the size of the file's errors come often in the first seconds."""
_FIELD_FRAMES = 60


class Bench:
    """A power flow of the file itself, read with the steady errors of class 0.5."""

    def __init__(self, name: str) -> None:
        self.network = network = case(name)
        self.channels = map_channels(meter_buses(network), network)
        self.truth_pu = solve_power_flow(network).voltage_pu
        points, self._random = self.channels.points, np.random.default_rng(0)
        meters = Meters.of_points(network, points).with_zero_injections(network.zero_injection())
        self._rows = Rows(network, meters).phasors(network)
        errors = self._random.uniform(-0.005, 0.005, (len(points), 2)) @ [1, 1j]
        self.phasor_pu = (self._rows @ self.truth_pu)[: len(points)] * (1 + errors)
        self._measurements = Measurements.absent(self.channels)
        self._measurements.phasor_pu[:] = self.phasor_pu
        self._estimator, self._times_ns = StateEstimator(network, self.channels), count(0, _PERIOD_NS)
        for _ in range(_SETTLING_SETS):
            self.factor = self._estimator.estimate(next(self._times_ns), self._measurements)._factor
        self.readings = np.pad(self.phasor_pu, (0, len(self.factor.weights) - len(points)))
        self.last = self.factor.fit(self.readings, np.zeros(len(self.factor.diagonal), complex))

    def error_pu(self, voltage_pu: Complexes) -> str:
        return _rms(voltage_pu - self.truth_pu)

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
        height = self._rows.shape[0]
        weighted = (self._rows.conj().T @ sparse.diags_array(self.factor.weights[:height])).tocsr()
        gain = (weighted @ self._rows).tocsc()

        def factorise() -> Any:
            return splu(gain, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})

        factors = factorise()
        return lambda: factors.solve(weighted @ self.readings[:height]), factorise


class FieldBench:
    """The same grid with every effect of the field: a second of its frames, played to and fro."""

    def __init__(self, name: str) -> None:
        file, conditions = case(name), FieldConditions(filter_sample_hz=0)
        site = FieldSite(file, conditions)
        channels = map_channels(site.equip(meter_buses(file)), file)
        plant, points = SteadyPlant(site.network, solve_every_s=5.0), channels.points
        instruments = FieldInstruments(plant, channels, np.random.default_rng(0), True, conditions, 0, 60)
        bases = file.base_volts()[points.bus_position], file.base_amperes()[points.bus_position]
        frames = []
        for frame in range(_FIELD_FRAMES):
            truth, readings = instruments.observe(plant, frame / 60)
            frames.append((measurements := Measurements.absent(channels), truth.voltage_pu))
            measurements.phasor_pu[:] = readings.values[points.channel_rows[:, 0]]
            measurements.phasor_pu[:] /= np.where(points.kind == PointKind.VOLTAGE, *bases)
        self._frames, self._times_ns = cycle(frames + frames[::-1]), count(0, _PERIOD_NS)
        self._estimator = StateEstimator(file, channels)
        self._estimator.warm_up()
        for _ in range(_SETTLING_SETS):
            self.whole_set()

    def whole_set(self) -> Complexes:
        measurements, self.truth_pu = next(self._frames)
        return self._estimator.estimate(next(self._times_ns), measurements).voltage_pu

    def mean_s(self, sets: int = 600) -> float:
        """Of processor time, with the searches and new factorisations that a median leaves out."""
        start_s = time.process_time()
        for _ in range(sets):
            self.whole_set()
        return (time.process_time() - start_s) / sets


def main() -> None:
    solves, faults = [], []
    for name in ("case1354pegase", "case9241pegase"):
        bench, field = Bench(name), FieldBench(name)
        factor, size = bench.factor, f"{len(bench.network.buses):,}"
        voltages, points = factor.model.structure.voltages, bench.channels.points
        scipy_solve, scipy_factorise = bench.with_scipy()
        sigma_pu = np.sqrt(0.5 / factor.weights[: len(points)])
        peer = make_estimator(bench.network, points, bench.phasor_pu, sigma_pu)
        plain = partial(factor.solve, bench.readings, bench.last.unknowns)
        field_error = _rms(field.whole_set() - field.truth_pu)
        entrants = (
            ("phasord, plain solve", plain, bench.error_pu(voltages(plain()))),
            (
                "phasord, with the bad-data tests",
                partial(_tested, bench),
                bench.error_pu(voltages(_tested(bench))),
            ),
            (
                "phasord, whole set with weights and sigmas",
                bench.whole_set,
                bench.error_pu(bench.whole_set()),
            ),
            ("phasord, whole set in the field", field.whole_set, field_error),
            ("scipy, prefactored", scipy_solve, bench.error_pu(scipy_solve())),
            ("power-grid-model, iterative linear", peer, bench.error_pu(peer())),
        )
        times_s = medians_s([work for _, work, _ in entrants])
        lines = [(label, time_s, error) for (label, _, error), time_s in zip(entrants, times_s, strict=True)]
        lines.insert(4, ("phasord, mean of 10 s in the field", field.mean_s(), field_error))
        solves += [(size, label, duration(s), f"{s / times_s[4]:.2f}", error) for label, s, error in lines]
        scipy_s = median_s(scipy_factorise, 0.5)
        for label, time_s in (
            ("scipy, factorising again", scipy_s),
            ("phasord, the set with a new bad channel", bench.new_fault_s(is_dropout=False)),
            ("phasord, the set with a new dropout", bench.new_fault_s(is_dropout=True)),
        ):
            faults.append((size, label, duration(time_s), f"{time_s / scipy_s:.2f}"))
    print_table("One state estimate", ("Buses", "By", "Time", "scipy solves", "RMS error, pu"), solves)
    print_table("Absorbing a change", ("Buses", "By", "Time", "scipy factorisations"), faults)
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"\nPeak memory, with the simulator and the peers: {peak_gb:.2f} GB")


def _tested(bench: Bench) -> Complexes:
    fit = bench.factor.fit(bench.readings, bench.last)
    assert find_worst(fit) is None
    return fit.unknowns


def _rms(errors_pu: Complexes) -> str:
    return f"{np.sqrt(np.nanmean(np.abs(errors_pu) ** 2)):.1e}"


if __name__ == "__main__":
    main()
