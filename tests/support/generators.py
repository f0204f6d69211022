"""Runs of a swinging grid seen at its generators' terminals, and the filters' errors on them."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from phasord.grid import Channel, Measurements, Network, map_channels, read_network
from phasord.grid.generators import STATUSES, GeneratorFilters, Machines, map_machines, read_machines
from phasord.simulator import Controls, DynamicPlant, fault, step_load, switch_branch
from tests.support.data import KUNDUR_SITE, case, kundur_truth

MODELS = {
    "sub-transient": (),
    "two-axis": ("xd2", "xq2", "td20", "tq20"),
    "one-axis": ("xd2", "xq2", "td20", "tq20", "tq10"),
    "classical": ("xd2", "xq2", "td20", "tq20", "tq10", "td10"),
}
"""The columns that each model lacks."""
FAST_CONTROLS = Controls(exciter_gain=200, exciter_s=0.02, field_ceiling_pu=7, stabiliser_gain=10, droop=0.03)
_EVENTS = {"case9": (2.004, 8, "8-9", 5), "case14": (2.015, 4, "2-4", 3), "case39": (2.001, 16, "16-17", 20)}


@dataclass(frozen=True)
class Run:
    """Arrays have a row per frame and a column per generator."""

    network: Network
    machines: Machines
    nominal_hz: float
    time_s: np.ndarray
    voltage: np.ndarray
    current: np.ndarray
    delta_rad: np.ndarray
    speed_pu: np.ndarray
    field_voltage: np.ndarray
    mechanical_power: np.ndarray

    def frames(self, chosen):
        arrays = {name: value[chosen] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, **arrays)

    def without(self, *columns):
        """The same run, for filters whose data lacks these columns."""
        return replace(self, machines=lacking(self.machines, self.network, columns))


def lacking(machines, network, columns):
    rows = (row.model_copy(update=dict.fromkeys(columns)) for row in machines.rows(network))
    return map_machines(rows, network)


@cache
def kundur_run():
    truth, network = kundur_truth(), read_network(KUNDUR_SITE / "kundur.m")

    def columns(name):
        return np.array([truth[name.format(number)] for number in range(1, 5)]).T

    return Run(
        network,
        read_machines(KUNDUR_SITE / "machines.csv", network),
        60.0,
        np.arange(len(truth)) / 60,
        columns("bus{}_vm") * np.exp(1j * columns("bus{}_va")),
        columns("gen{}_im") * np.exp(1j * columns("gen{}_ia")),
        *map(columns, ("gen{}_delta", "gen{}_omega", "gen{}_efd", "gen{}_tm")),
    )


def record(plant, duration_s, rate=60):
    truths = [plant.advance(index / rate) for index in range(round(duration_s * rate))]
    return Run(
        plant.network,
        plant.machines,
        plant.nominal_hz,
        np.array([truth.time_s for truth in truths]),
        np.array([truth.voltage_pu[plant.network.generators.bus_position] for truth in truths]),
        np.array([truth.generator_current_pu for truth in truths]),
        *(
            np.array([truth.signals[name] for truth in truths])
            for name in ("delta_rad", "speed_pu", "field_voltage", "mechanical_power")
        ),
    )


def varied_machines(network, seed=0):
    """Saturated machines of differing sizes and constants. Every third has salient poles."""
    random = np.random.default_rng(seed)
    rows = []
    for index, row in enumerate(DynamicPlant(network).machines.rows(network)):
        names = "xd", "xq", "xd1", "xq1", "td10", "tq10", "td20", "tq20", "s10"
        values = {name: getattr(row, name) * random.uniform(0.8, 1.2) for name in names}
        values |= {"h": random.uniform(3, 7), "d": 0.0, "base_mva": row.base_mva * random.uniform(1, 1.3)}
        if index % 3 == 2:
            values |= {"xd": 1.1, "xq": 0.7, "xq1": None, "tq10": None, "xq2": 0.26}
        rows.append(row.model_copy(update=values))
    return map_machines(rows, network)


@cache
def faulted_run(name, rate=60, nominal_hz=60.0, lacks=(), fault_bus=None, impedance_pu=0.01j):
    """A close fault that trips a line, and later a load step."""
    network, (at_s, bus, line, load) = case(name), _EVENTS[name]
    changes = [
        *fault(at_s, fault_bus or bus, 0.08, impedance_pu),
        switch_branch(at_s + 0.08, line),
        step_load(8.01, load, 30),
    ]
    machines = lacking(varied_machines(network), network, lacks)
    plant = DynamicPlant(network, machines, nominal_hz=nominal_hz, changes=changes, controls=FAST_CONTROLS)
    return record(plant, 12, rate)


@dataclass(frozen=True)
class Outcome:
    run: Run
    states: np.ndarray
    sigmas: np.ndarray
    innovation: np.ndarray
    status: np.ndarray
    restarts: np.ndarray
    bad_samples: np.ndarray

    @property
    def angle_error(self):
        return np.angle(np.exp(1j * (self.states[:, 0] - self.run.delta_rad)))

    @property
    def speed_error(self):
        return self.states[:, 1] - self.run.speed_pu

    def worst_rms(self, from_s=1.0):
        """Of the angle and of the speed, each for its worst generator."""
        late = self.run.time_s >= from_s
        errors = self.angle_error[late], self.speed_error[late]
        return np.array([np.sqrt(np.mean(error**2, axis=0)).max() for error in errors])


def terminal_channels(network, accuracy_class=0.0, inputs=False):
    kinds = ["voltage", "generator", *["field_voltage", "mechanical_power"] * inputs]
    places = [name.split("-") for name in network.generator_names]
    rows = (
        Channel(
            pmu=f"{bus}-{unit}", channel=kind, kind=kind, bus=bus, unit=unit, accuracy_class=accuracy_class
        )
        for bus, unit in places
        for kind in kinds
    )
    return map_channels(rows, network)


def estimate(run, filter="ukf", seed=0, accuracy_class=0.0, inputs=False, loss=0.0, spoil=None, **options):
    """`spoil(frame, measurements)` may change a set, whose points go voltage, current, voltage..."""
    random = np.random.default_rng(seed)
    channels = terminal_channels(run.network, accuracy_class, inputs)
    filters = GeneratorFilters(
        run.network, channels, run.machines, filter=filter, nominal_hz=run.nominal_hz, **options
    )
    phasors = np.stack([run.voltage, run.current], axis=2).reshape(len(run.time_s), -1)
    error = 1e-3 * random.standard_normal((2, *phasors.shape))
    error += random.uniform(-1, 1, (2, 1, phasors.shape[1])) * accuracy_class / 100
    phasors = phasors * (1 + error[0]) * np.exp(1j * error[1])
    phasors[np.repeat(random.random(run.voltage.shape) < loss, 2, axis=1)] = np.nan
    measurements, kept = Measurements.absent(channels), []
    for frame, time_s in enumerate(run.time_s):
        measurements.phasor_pu[:] = phasors[frame]
        measurements.frequency_hz[:] = run.nominal_hz * run.speed_pu[frame].mean()
        if inputs:
            measurements.field_voltage[:] = run.field_voltage[frame]
            measurements.mechanical_power[:] = run.mechanical_power[frame]
        if spoil:
            spoil(frame, measurements)
        found = filters.update(time_s, measurements)
        kept.append([array.copy() for array in (found.states, found.sigmas, found.innovation, found.status)])
    states, sigmas, innovation, status = map(np.array, zip(*kept, strict=True))
    return Outcome(
        run, states, sigmas, innovation, np.array(STATUSES)[status], found.restarts, found.bad_samples
    )
