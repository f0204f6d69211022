"""A field with PMUs at a fifth of its buses and SCADA at all, and the hybrid estimate run on it."""

from typing import NamedTuple

import numpy as np

from phasord.grid import solve_power_flow
from phasord.grid._core.live import LiveGrid
from phasord.grid._hybrid.scada_points import ScadaPoints
from phasord.grid._hybrid.scada_rows import ScadaRows
from phasord.grid._hybrid.scan import ScadaReadings, Scan
from phasord.grid._hybrid.slow_fit import fit_anchor
from phasord.grid._hybrid.tracker import HybridTracker
from phasord.grid._topology import radial_branches
from phasord.grid.security import pv_curve
from phasord.grid.security._live import Request, run_study
from phasord.grid.security._sweep import SweepRules
from phasord.grid.state import Estimate, StateEstimator
from phasord.grid.transformers import TapFollower
from phasord.simulator import Change, FieldConditions, SteadyPlant, Truth, switch_branch
from phasord.simulator._scada import ScadaConditions, ScadaSystem
from tests.support.field import START_NS, FieldRun

RIGHT_FILE = FieldConditions.only(voltage_transformers=1, current_transformers=1)
WRONG_FILE = RIGHT_FILE.but(r_percent=7, x_percent=3.5, b_percent=7)


def as_rows(rows):
    """The simulator's rows as a feed would bring them."""
    return ScadaRows(
        [(row.kind, str(row.bus), str(row.to_bus or ""), row.circuit or "", "") for row in rows],
        np.array([START_NS + round(row.time_s * 1e9) for row in rows], np.int64),
        np.array([row.value for row in rows], float),
        np.array([row.sigma for row in rows], float),
    )


class Step(NamedTuple):
    time_s: float
    time_ns: int
    truth: Truth
    measured: Estimate
    filled: Estimate

    def errors(self, buses):
        """Their sizes, and their sigmas."""
        return np.abs(self.filled.voltage_pu - self.truth.voltage_pu)[buses], self.filled.sigma_pu[buses]


class HybridRun:
    """`scada` is `ScadaConditions` or None. `edit` may change each list of rows. The rest goes to `FieldRun`."""

    def __init__(
        self,
        network,
        seed=0,
        *,
        scada=ScadaConditions(),  # noqa: B008
        edit=lambda rows: rows,
        assume_loads=False,
        conditions=RIGHT_FILE,
        rate=10,
        pmus="fifth",
        **options,
    ):
        self.field = field = FieldRun(network, seed, pmus=pmus, conditions=conditions, rate=rate, **options)
        self.file, self._edit = field.file, edit
        self.live = LiveGrid(field.file, field.channels, TapFollower(field.file, field.channels))
        self.estimator = StateEstimator(field.file, field.channels, _live=self.live)
        self.unseen = np.isnan(self.estimator.coverage(field.file.buses.voltage_pu).sigma_pu)
        self.system = scada and ScadaSystem(field.file, scada, seed)
        self.points = ScadaPoints(field.file)
        self.tracker = HybridTracker(self.live, field.file.zero_injection(), assume_loads=assume_loads)
        self.scans, self.failed_fits, self.is_worker_free = [], 0, True

    def step(self):
        time_s, time_ns, measurements, truth = self.field.frame()
        if self.system and (rows := self._edit(self.system.observe(truth))):
            for report in self.points.take(time_ns, "simulator", as_rows(rows)):
                if report.value != self.live.reported[report.branch]:
                    self.live.report_breaker(report.branch, report.bus, bool(report.value))
        self.live.follow(time_ns, measurements)
        measured = self.estimator.estimate(time_ns, measurements)
        filled = self.tracker.fill(time_ns, measurements, measured)
        if scan := self.tracker.next_scan(time_ns, self.points, self.is_worker_free):
            self.scans.append(scan)
            self.tracker.offer(scan, anchor := fit_anchor(scan))
            self.failed_fits += anchor is None
        return Step(time_s, time_ns, truth, measured, filled)

    def steps(self, duration_s):
        return [self.step() for _ in range(round(duration_s * self.field.rate))]


def rms_and_cover(steps, buses):
    """The RMS error in 0.001 pu, and the share of the errors that lie within two sigmas."""
    errors, sigmas = np.concatenate([step.errors(buses) for step in steps], axis=1)
    return 1e3 * np.sqrt(np.mean(errors**2)), np.mean(errors < 2 * sigmas)


def heavy_branch(run, seed, is_metered):
    """The name of one of the 20 heaviest branches, with or without a PMU, whose loss the grid survives."""
    network = run.field.network
    voltage_pu = solve_power_flow(network).voltage_pu
    has_pmu = np.isin(np.arange(len(network.branches)), run.field.channels.points.branch_position)
    is_chosen = (has_pmu == is_metered) & ~radial_branches(network)
    heaviest = np.argsort(-np.abs(network.branch_currents(voltage_pu)[0]) * is_chosen)[:20]
    names = (network.branch_names[branch] for branch in np.random.default_rng(seed).permutation(heaviest))
    return next(name for name in names if solve_power_flow(switch_branch(0, name).apply(network)).converged)


def load_step(time_s, bus, power_mva=50 + 15j):
    def apply(network):
        load_pu = network.buses.load_pu.copy()
        load_pu[bus] += power_mva / network.base_mva
        return network.with_buses(load_pu=load_pu)

    return Change(time_s, apply)


def off_the_file(network, seed, spread=0.3):
    """The network at some other hour, with each load and unit also `spread` from the file's."""
    random, buses, generators = np.random.default_rng([seed, 1]), network.buses, network.generators
    for _ in range(50):
        load_pu = (
            buses.load_pu
            * random.uniform(0.7, 1.0)
            * (1 + spread * random.standard_normal(len(buses))).clip(0)
        )
        power_pu = generators.power_pu.real * (1 + spread * random.standard_normal(len(generators))).clip(0)
        power_pu *= 1.02 * load_pu.real.sum() / power_pu[generators.in_service].sum()
        moved = network.with_buses(load_pu=load_pu).with_generators(power_pu=power_pu + 0j)
        if solve_power_flow(moved, reactive_limits=True).converged:
            return moved
    raise AssertionError("no draw has a power flow")


def drifting_loads(network, seed):
    """All loads rise by 8 % in ten minutes, and each strays by 5 % more."""
    own = np.random.default_rng([seed, 2]).standard_normal(len(network.buses))
    return lambda time_s: 1 + (0.08 + 0.05 * own) * time_s / 600


EVENT_S = 16.0


def trial(network, name, seed):
    """The steps that are to be judged, and the run."""
    options, start_s, duration_s = {}, EVENT_S, 4.0
    if name == "wrong file":
        options["conditions"] = WRONG_FILE
    elif name == "step":
        buses = np.flatnonzero(HybridRun(network, seed).unseen & (network.buses.load_pu != 0))
        options["changes"] = [load_step(EVENT_S, np.random.default_rng(seed).choice(buses))]
    elif name.endswith("trip"):
        branch = heavy_branch(HybridRun(network, seed), seed, name == "metered trip")
        options["changes"] = [switch_branch(EVENT_S, branch)]
        options["scada"] = ScadaConditions(has_breakers=name == "reported trip")
        start_s, duration_s = (EVENT_S + 5.1, 1.0) if name == "reported trip" else (EVENT_S, 4.0)
    elif name == "silent":
        options |= {"scada": ScadaConditions(silent_s=(EVENT_S, np.inf)), "rate": 1, "solve_every_s": 30.0}
        options["load_scale"], start_s, duration_s = drifting_loads(network, seed), EVENT_S + 600, 10.0
    elif name == "assumed":
        options, start_s, duration_s = _far_from_the_file(seed), 3.0, 1.0
    run = HybridRun(network, seed, **{"rate": 5, **options})
    run.steps(start_s)
    return run.steps(duration_s), run


def margin_trial(network, seed):
    """The true load margin of a grid that is far from its file, and the interval that one frame gives."""
    run = HybridRun(network, seed, **_far_from_the_file(seed))
    _, time_ns, measurements, _ = run.field.frame()
    file, rules = run.file, SweepRules((), None, 1, True, None)
    meters = file.zero_injection(), run.field.channels.points, measurements.phasor_pu, ScadaReadings.none()
    gaps_pu = run.estimator.estimate(time_ns, measurements).voltage_pu
    found = run_study(Request(file, gaps_pu, rules, None, None, False, scan=Scan(time_ns, file, *meters)))
    return 100 * (pv_curve(run.field.plant.network).load_factor - 1), found.margin_percent


def _far_from_the_file(seed):
    def plant(true_network):
        network = off_the_file(true_network, seed)
        return SteadyPlant(network, seed=seed, load_scale=lambda _: 1.0, reactive_limits=True)

    return {"scada": None, "assume_loads": True, "conditions": WRONG_FILE, "plant": plant}
