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


def test_limits_are_watched_between_its_frames_and_at_its_own_bus_too(tmp_path):
    network = read_network(DEMO_NETWORK)
    rows = [row for row in meter_buses(network, [1, 3]) if row.kind == "voltage"]
    faults = [misread("1/V", 0.85, 2, 7), misread("3/V", 0.85)]
    simulation = Simulation(
        Setup(DEMO_NETWORK, SteadyPlant(network), rows, faults), rate=RATE, stream_count=2
    )
    files, slow = simulation.record(tmp_path, 21), simulation.streams[1]
    frames = [tick.frames[1] for tick in simulation.ticks(21)][:: 10 * RATE]
    configuration = ConfigurationFrame(
        slow.idcode, Stamp(START_S), replace(slow.configuration, data_rate=-10)
    )
    files[1].write_bytes(encode(configuration) + b"".join(frames))
    found = raised(replay(files, simulation.write_site(tmp_path, settings=only("state")), ["alarms"]))
    assert [(alarm["kind"], alarm["subject"], seconds(alarm["time"])) for alarm in found] == [
        ("voltage_limit", "bus:1", pytest.approx(4, abs=0.2)),
        ("voltage_limit", "bus:3", 10),
    ]
