"""One PMU that reports every ten seconds, among fast ones."""

from dataclasses import replace

import pytest

from phasord.grid import meter_buses, read_network
from phasord.protocol import ConfigurationFrame, Stamp, encode
from phasord.simulator import Setup, Simulation, SteadyPlant
from phasord.simulator._faults import misread
from phasord.simulator._scenario import DEMO_NETWORK
from phasord.simulator._simulation import START_S
from tests.support.command import raised, replay
from tests.support.events import seconds
from tests.support.live import only

RATE = 20


def alarms(folder, *faults):
    """Of two PMUs that read one voltage each. That of bus 3 is the slow one."""
    network = read_network(DEMO_NETWORK)
    rows = [row for row in meter_buses(network, [1, 3]) if row.kind == "voltage"]
    simulation = Simulation(
        Setup(DEMO_NETWORK, SteadyPlant(network), rows, faults), rate=RATE, stream_count=2
    )
    files, slow = simulation.record(folder, 21), simulation.streams[1]
    frames = [tick.frames[1] for tick in simulation.ticks(21)][:: 10 * RATE]
    configuration = ConfigurationFrame(
        slow.idcode, Stamp(START_S), replace(slow.configuration, data_rate=-10)
    )
    files[1].write_bytes(encode(configuration) + b"".join(frames))
    found = raised(replay(files, simulation.write_site(folder, settings=only("state")), ["alarms"]))
    return [(alarm["kind"], alarm["subject"], seconds(alarm["time"])) for alarm in found]


def test_limits_are_watched_between_its_frames_and_at_its_own_bus_too(tmp_path):
    assert alarms(tmp_path, misread("1/V", 0.85, 2, 7), misread("3/V", 0.85)) == [
        ("voltage_limit", "bus:1", pytest.approx(4, abs=0.2)),
        ("voltage_limit", "bus:3", 10),
    ]


def test_a_bus_that_a_fast_pmu_loses_is_missed_at_once_and_the_slow_ones_is_not(tmp_path):
    def flagged(time_s, readings):
        readings.stat[0] = 0x8000 * (2 <= time_s < 6)

    assert alarms(tmp_path, flagged) == [("unobservable", "bus:1", pytest.approx(4.4, abs=0.2))]
