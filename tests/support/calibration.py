"""Days of load as block means: one power flow a block, with the noise that a block's frames would leave.

The truth is not of the fit's form. A conductor warms with a lag, by the 1.6th power of its current, under a
sun that shines by day only and a wind of its own. A current transformer errs as one over the root of its load.
"""

import numpy as np

from phasord.grid import Channel, Measurements, PointKind, map_channels, meter_buses, solve_power_flow
from phasord.grid._calibration.calibrate import CalibrationTask, calibrate
from phasord.grid._calibration.record import Record
from phasord.grid._core.live import LiveGrid
from phasord.grid._core.windows import Block
from phasord.grid.transformers import TapFollower
from tests.support.data import case
from tests.support.field import START_NS

DAY_S = 86_400
TURNS = np.exp(-2j * np.pi / 3 * np.arange(3))


class Wanderer:
    """Noise with a sigma of 1 and a memory."""

    def __init__(self, random, memory_h, *shape):
        self.random, self.memory_s, self.value = random, 3600 * memory_h, random.standard_normal(shape)

    def advance(self, step_s):
        kept = np.exp(-step_s / self.memory_s)
        self.value = kept * self.value + np.sqrt(1 - kept**2) * self.random.standard_normal(self.value.shape)
        return self.value


class Days:
    """The user has `file` and `channels`. The truth is `network`, `errors` per row of the map, and `mean_*`."""

    def __init__(
        self, network, seed=0, *, curved=False, injections=True, pmus=None, load_memory_h=2, **metering
    ):
        self.file = file = case(network) if isinstance(network, str) else network
        if not file.buses.base_kv.all():
            self.file = file = file.with_buses(base_kv=np.full(len(file.buses), 138.0))
        self.random = random = np.random.default_rng(seed)
        self.curved, branches = curved, file.branches

        def wrong(values, percent):
            return values * (1 + percent / 100 * random.standard_normal(len(values)))

        self.network = file.with_branches(
            resistance_pu=wrong(branches.resistance_pu, 7),
            reactance_pu=wrong(branches.reactance_pu, 3.5),
            charging_pu=wrong(branches.charging_pu, 7),
            tap=wrong(branches.tap, 0.2 * branches.is_transformer),
        )
        rows = meter_buses(file, pmus, **metering)
        injecting = set(file.buses.number[~file.zero_injection()].tolist()) if injections else ()
        for row in [row for row in rows if row.kind == "voltage" and row.bus in injecting]:
            name = row.channel.replace("V", "I INJ")
            rows.append(
                Channel(
                    **{
                        **row.model_dump(exclude_unset=True, by_alias=True),
                        "channel": name,
                        "kind": "injection",
                    }
                )
            )
        self.channels = map_channels(rows, file)
        self.point, self.phase = np.nonzero(self.channels.points.channel_rows >= 0)
        self.rows = self.channels.points.channel_rows[self.point, self.phase]
        self.is_voltage = self.channels.points.kind[self.point] == PointKind.VOLTAGE
        self.errors = random.uniform(-0.005, 0.005, 2 * len(self.rows)).view(complex)
        """Per phasor channel, point by point: the logarithm of the reading over the truth."""
        self._cores = random.uniform(0.2, 1, (2, len(self.rows))) * ~self.is_voltage * curved
        self._mix = random.dirichlet(np.ones(3), len(file.buses))
        self._loads = Wanderer(random, load_memory_h, 2, len(file.buses))
        self._dispatch = Wanderer(random, 1.5 * load_memory_h, 2, len(file.generators))
        self._wind, self._weather = Wanderer(random, 3, len(branches)), Wanderer(random, 12, 1)
        self._drift = Wanderer(random, 2, 2 * len(self.rows))
        self.time_s, self.voltage_pu, self._heating_k = 0.0, None, 0.0
        self._resistances, self._read_errors, self._voltages = [], [], []
        self._solve(self.network)
        self._peak_pu = np.abs(self.network.branch_currents(self.voltage_pu)[0]) + 0.2
        self._rating_pu = 1.5 * np.abs(self._true_pu(self.network)) + 0.1
        self.live = LiveGrid(file, self.channels, TapFollower(file, self.channels))
        self.record = Record(self.live, 30 * DAY_S)

    def advance(self, step_s):
        """Each channel's reading without its noise, a step later."""
        self.time_s += step_s
        network = self.network
        day = 2 * np.pi * self.time_s / DAY_S
        shapes = [np.sin(day - 2.6), np.sin(day - 1.9) + 0.4 * np.sin(2 * day), 0.5 * np.sin(day - 1.2)]
        active, reactive = self._loads.advance(step_s)
        output, setpoint = self._dispatch.advance(step_s)
        scale = 0.8 + 0.16 * self._mix @ shapes + 0.035 * active
        load_pu = network.buses.load_pu * scale + 0.03j * reactive * network.buses.load_pu.imag
        power_pu = network.generators.power_pu * (1 + 0.1 * output)
        power_pu *= load_pu.real.sum() * 1.02 / power_pu.real[network.generators.in_service].sum()
        load = np.abs(network.branch_currents(self.voltage_pu)[0]) / self._peak_pu
        self._heating_k += -np.expm1(-step_s / 900) * (20 * load**1.6 - self._heating_k)
        air_k = 9 * max(np.sin(day - 1.8), 0) + 2 * self._weather.advance(step_s) - 10
        warmth_k = self._heating_k + air_k + 2 * self._wind.advance(step_s)
        self._resistances.append(network.branches.resistance_pu * (1 + 0.004 * warmth_k))
        setpoint_pu = network.generators.voltage_setpoint_pu * (1 + 0.003 * setpoint)
        network = network.with_buses(load_pu=load_pu).with_branches(resistance_pu=self._resistances[-1])
        self._solve(network := network.with_generators(power_pu=power_pu, voltage_setpoint_pu=setpoint_pu))
        self._voltages.append(self.voltage_pu)
        true_pu = self._true_pu(network)
        lightness = (1 / np.sqrt(np.clip(np.abs(true_pu) / self._rating_pu, 0.01, 1)) - 1) / (20**0.5 - 1)
        errors = self.errors + lightness * (-0.01 * self._cores[0] + 0.015j * self._cores[1])
        errors += 1e-4 * self.curved * self.is_voltage * self._drift.advance(step_s).view(complex)
        self._read_errors.append(errors - self.errors)
        return true_pu * np.exp(errors)

    def run(self, duration_s, block_s=1800, rate=1, spoil=lambda readings: None):
        for _ in range(round(duration_s / block_s)):
            start_ns, frames = START_NS + round(self.time_s * 1e9), round(block_s * rate)
            readings = self.advance(block_s) * np.exp(2j * np.pi * self.random.random())
            spoil(readings)
            mean = self.noisy(readings, frames).astype(np.complex64)
            variance = (1e-6 * np.abs(mean) ** 2 / frames).astype(np.float32)
            self.record.append(Block(start_ns, frames, mean, variance), start_ns + round((block_s - 1) * 1e9))
        return self

    def noisy(self, readings, frames=1):
        return readings * (
            1 + 1e-3 / frames**0.5 * self.random.standard_normal(2 * len(readings)).view(complex)
        )

    def measurements(self, readings):
        read, counts = Measurements.absent(self.channels), np.bincount(self.point)
        read.phasor_pu[:] = (
            np.add.reduceat(readings / TURNS[self.phase], np.flatnonzero(self.phase == 0)) / counts
        )
        read.phases_pu[self.point, self.phase] = np.where(counts[self.point] > 1, readings, np.nan)
        read.frequency_hz[:] = 60.0
        return read

    def switch(self, name, is_closed):
        """The live grid hears of it."""
        branch = self.file.find_named_branch(name)
        closed = self.network.branches.in_service.copy()
        closed[branch] = is_closed
        self.network = self.network.with_branches(in_service=closed)
        self.live.contradict("test", branch)
        self.live.follow(START_NS + round(self.time_s * 1e9), Measurements.absent(self.channels))

    def restart(self):
        learnt, self.record = self.record.hand_over(), Record(self.live, 30 * DAY_S)
        self.record.take_back(learnt)

    def task(self):
        points, zero_injection = self.channels.points, self.file.zero_injection()
        return CalibrationTask(
            self.live.network, self.live.switched, points, zero_injection, self.record.blocks()
        )

    def calibrate(self):
        return calibrate(self.task())

    def channel(self, label):
        """The position among the phasor channels of "7/V"."""
        rows = (self.channels.channels[row] for row in self.rows)
        return [f"{row.pmu}/{row.channel}" for row in rows].index(label)

    def mean_gains(self):
        return -self.errors - np.mean(self._read_errors, axis=0)

    def mean_branches(self):
        branches = self.network.branches
        return np.array([np.mean(self._resistances, axis=0), branches.reactance_pu, branches.charging_pu])

    def score(self, result):
        """The RMS errors in per cent, and the shares that their intervals cover, by kind.

        The errors of R, X and B are those of the lines that drop over 0.02 pu. The shares are of all lines.
        """
        gains, found = result.channel_gains, result.branches
        wrong = (gains.log_gain - self.mean_gains()).view(float).reshape(-1, 2)
        pairs = {
            name: (wrong[which], np.abs(wrong[which]) / gains.sigma[which])
            for name, which in (("vt", self.is_voltage), ("ct", ~self.is_voltage))
        }
        branches, voltage_pu = self.file.branches, np.transpose(self._voltages)
        is_line = (~branches.is_transformer & (branches.charging_pu > 0) & (branches.resistance_pu > 0))[
            found.position
        ]
        drops_pu = voltage_pu[branches.from_position] - voltage_pu[branches.to_position]
        drop_pu = np.abs(drops_pu).mean(axis=1)[found.position]
        for name, true, value, sigma in zip(
            "rxb", self.mean_branches()[:, found.position], found.value, found.sigma, strict=False
        ):
            is_judged = is_line & (drop_pu > 0.02)
            pairs[name] = value[is_judged] / true[is_judged] - 1, (np.abs(value - true) / sigma)[is_line]
        errors = {name: 100 * np.sqrt(np.mean(error**2)) for name, (error, _) in pairs.items()}
        return errors, {name: np.mean(scores < 1.96) for name, (_, scores) in pairs.items()}

    def _solve(self, network):
        flow = solve_power_flow(network, self.voltage_pu)
        assert flow.converged
        self.voltage_pu = flow.voltage_pu

    def _true_pu(self, network):
        points, voltage_pu = self.channels.points, self.voltage_pu
        from_pu, to_pu = network.branch_currents(voltage_pu)
        true_pu = np.select(
            [points.kind == PointKind.VOLTAGE, points.kind == PointKind.CURRENT],
            [
                voltage_pu[points.bus_position],
                np.where(points.at_from_end, from_pu[points.branch_position], to_pu[points.branch_position]),
            ],
            (network.bus_admittance() @ voltage_pu)[points.bus_position],
        )
        return true_pu[self.point] * TURNS[self.phase]
