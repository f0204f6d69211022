"""The machines' terminals out of a site's recordings or its history, for `phasord validate`."""

from collections.abc import Iterable
from datetime import datetime
from pathlib import Path

import numpy as np

from phasord.daemon._analytic import Sample
from phasord.daemon._concentrator.binding import name_key
from phasord.daemon._recordings.merge import Arrival
from phasord.daemon._replay import Replay
from phasord.daemon._site import Site
from phasord.grid import Channel, InputError
from phasord.grid._core.live import nominal_frequency_hz
from phasord.grid._core.meters import Meters
from phasord.grid._core.mistakes import sequences
from phasord.grid._wording import listed
from phasord.grid.generators import read_machines
from phasord.grid.generators._disturbance import AFTER_S, BEFORE_S, TerminalRecord
from phasord.grid.generators._terminals import find_terminals
from phasord.grid.generators._validation import Validation, validate
from phasord.history import History
from phasord.history._quality import pmu_stations
from phasord.kernels._jit import Complexes, Floats, Ints

_MOST_VALUES = 20_000_000
"""Sixteen bytes each."""


class SiteMachines:
    """The generators that are named, or else all that have machine data, a voltage and a current."""

    def __init__(self, site: Site, machines: Path | None, names: Iterable[str]) -> None:
        if not site.grid or not (path := machines or site.grid.machines):
            raise InputError(f"{site.path}: give `machines` under [grid], or --machines")
        self._site, self._grid, self.network = site, site.grid, site.grid.network
        self._terminals = terminals = find_terminals(
            self.network, site.grid.channels, read_machines(path, self.network)
        )
        positions = terminals.machines.generator_position.tolist()
        wanted = list(dict.fromkeys(map(self.network.find_named_generator, names)))
        for position in set(wanted) - set(positions):
            lacking = terminals.left_out.get(position, "machine data and a `generator` channel")
            raise InputError(f"generator {self.network.generator_names[position]} needs {lacking}")
        if not positions:
            raise InputError("no generator has machine data, a `generator` channel and a voltage at its bus")
        self._chosen = np.array([positions.index(position) for position in wanted or positions])
        self.names = [self.network.generator_names[position] for position in wanted or positions]
        self._nominal_hz = 60.0
        self._time_ns: Ints = np.zeros(0, np.int64)
        self._values: Complexes = np.zeros((0, 4, len(self._chosen)), complex)
        """By set: each machine's voltage, current, field voltage and mechanical power."""

    def read_recordings(self, arrivals: Iterable[Arrival]) -> None:
        terminals, chosen, times_ns, rows = self._terminals, self._chosen, [], list[Complexes]()

        def keep(sample: Sample) -> None:
            read = sample.measurements
            assert read
            if 4 * len(chosen) * len(rows) > _MOST_VALUES:
                raise InputError("the recordings are too long; choose the disturbance with --from and --to")
            columns = (
                read.phasor_pu[terminals.voltage_point],
                read.phasor_pu[terminals.current_point],
                np.append(read.field_voltage, np.nan)[terminals.field_signal],
                np.append(read.mechanical_power, np.nan)[terminals.power_signal],
            )
            times_ns.append(sample.time_ns)
            rows.append(np.array(columns)[:, chosen])

        replay = Replay(self._site.without_analytics(), (), lambda topic, message: None, on_sample=keep)
        replay.run(arrivals)
        assert replay.pipeline.live
        self._nominal_hz = replay.pipeline.live.nominal_hz
        self._time_ns, first = np.unique(times_ns, return_index=True)
        self._values = np.array(rows)[first]

    def read_history(self, history: History, start: str | int | None, end: str | int | None) -> None:
        channels, terminals, chosen = self._grid.channels, self._terminals, self._chosen
        points = np.array([terminals.voltage_point, terminals.current_point])[:, chosen]
        analogs = np.array(
            [
                np.append(channels.field_voltages.channel_row, -1)[terminals.field_signal[chosen]],
                np.append(channels.mechanical_powers.channel_row, -1)[terminals.power_signal[chosen]],
            ]
        )
        rows = np.append(channels.points.channel_rows[points], analogs)
        mapped = {row: channels.channels[row] for row in rows[rows >= 0].tolist()}
        self._time_ns, readings, frequencies_hz = _read_channels(history, mapped, start, end)
        self._nominal_hz = nominal_frequency_hz(frequencies_hz, self.network.nominal_hz)
        readings[-1] = np.full(len(self._time_ns), np.nan)

        def phasor_pu(point: int, bases: Floats) -> Complexes:
            phases = np.array([readings[row] for row in channels.points.channel_rows[point] if row >= 0])
            whole = phases[0] if len(phases) == 1 else sequences(phases.T.astype(complex))[:, 1]
            return np.asarray(whole / bases[channels.points.bus_position[point]])

        columns = [
            [phasor_pu(point, self.network.base_volts()) for point in points[0]],
            [phasor_pu(point, self.network.base_amperes()) for point in points[1]],
            *([readings[row] for row in own] for own in analogs),
        ]
        self._values = np.moveaxis(np.array(columns), -1, 0)

    def validate(self, index: int) -> Validation:
        """The machine of `names[index]`, on what has been read. Its record's times are Unix seconds."""
        terminals, machine = self._terminals, self._chosen[index]
        voltage, current, field, power = self._values[:, :, index].T
        record = TerminalRecord(self._time_ns / 1e9, voltage, current, field.real, power.real)
        points = np.array([terminals.voltage_point[machine], terminals.current_point[machine]])
        errors = Meters.of_points(self.network, self._grid.channels.points).errors.select(points)
        ratios, angles = errors.steady_sigmas(np.array([1.0, np.nan_to_num(np.abs(current)).mean()]))
        sigmas = np.append(ratios, np.linalg.norm(angles))
        return validate(
            terminals.machines.take(np.array([machine])), self.network, self._nominal_hz, record, sigmas
        )


def incident_span(history: History, incident: str) -> tuple[int, int]:
    """The stretch of the history in which to look for an incident's swing, in Unix nanoseconds."""
    began = {message["id"]: message["since"] for message in history.messages("incidents")}
    if incident not in began:
        latest = f"the latest are {listed(list(began)[::-1], 5)}" if began else "it holds none"
        raise InputError(f"the history has no incident {incident!r}; {latest}")
    since_s = datetime.fromisoformat(began[incident]).timestamp()
    return round((since_s - BEFORE_S) * 1e9), round((since_s + AFTER_S) * 1e9)


def _read_channels(
    history: History, mapped: dict[int, Channel], start: str | int | None, end: str | int | None
) -> tuple[Ints, dict[int, Complexes | Floats], Floats]:
    """The times, each row's readings with its `gain` and `shift_deg`, and its PMUs' frequencies."""
    stations = {name_key(name): idcode for idcode, name in pmu_stations(history, start, end).items()}
    held = {name_key(signal): signal for signal in history.signals("channel:*", start, end)}
    signals, frequencies = {}, set()
    for row, channel in mapped.items():
        idcode = channel.pmu if channel.pmu.isdecimal() else stations.get(name_key(channel.pmu))
        is_phasor = channel.kind in ("voltage", "generator")
        for name in (channel.channel[:16], channel.channel):  # a CFG-2 cuts names at 16 characters
            quantities = ("magnitude", "angle_deg") if is_phasor else ("value",)
            keys = [name_key(f"channel:{idcode}/{name.strip()}/{quantity}") for quantity in quantities]
            if keys[0] in held:
                signals[row] = [held[key] for key in keys]
        if row not in signals:
            raise InputError(f"the history does not hold the channel {channel.pmu}/{channel.channel}")
        frequencies.add(f"pmu:{idcode}/frequency_hz")
    wanted, pieces, size = [*frequencies, *(each for own in signals.values() for each in own)], [], 0
    for piece in history.pieces(wanted, start, end):
        pieces.append(piece)
        if (size := size + len(wanted) * len(piece.time_ns)) > _MOST_VALUES:
            raise InputError(
                "the span is too long; choose the disturbance with --incident, or --from and --to"
            )
    values = {
        signal: np.concatenate([piece.values[signal] for piece in pieces]).astype(float) for signal in wanted
    }
    readings: dict[int, Complexes | Floats] = {}
    for row, (first, *angle) in signals.items():
        turn = np.exp(1j * np.radians(values[angle[0]] + mapped[row].shift_deg)) if angle else 1.0
        readings[row] = mapped[row].gain * values[first] * turn
    time_ns = np.concatenate([piece.time_ns for piece in pieces])
    return time_ns, readings, np.concatenate([values[signal] for signal in frequencies])
