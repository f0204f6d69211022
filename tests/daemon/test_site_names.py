"""The network file's names, from the configuration and the commands to the alarms, Redis and the metrics."""

import shutil
import signal

import orjson
import pytest

from phasord.grid import InputError, read_channels, read_network
from phasord.grid._outages import read_outages
from phasord.grid.audit import read_snapshots
from phasord.grid.generators import read_machines
from phasord.grid.placement import read_sites
from phasord.simulator._scenario import CONFIG_FOLDER, DEMO_NETWORK
from tests.support.command import phasord, raised, replay
from tests.support.frames import Device
from tests.support.live import ANY_PORT, Daemon, RedisServer, eventually, only, served, steady_simulation

HEADER = "pmu,channel,kind,bus,to_bus,circuit,phase\n"


@pytest.fixture
def config(tmp_path):
    shutil.copytree(CONFIG_FOLDER, tmp_path, dirs_exist_ok=True)
    return tmp_path / "phasord.toml"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def checked(config, rows):
    (config.parent / "two-area-channels.csv").write_text(HEADER + rows)
    return phasord("check", config, "--json").json()


def test_a_rule_by_name_raises_an_alarm_that_says_the_name(tmp_path):
    options = ["--duration", 2, "--rate", 10, "--record", "--bus", "eastfield", "--bus", 7]
    assert phasord("simulate", DEMO_NETWORK, "--out", tmp_path, *options).status == 0
    with (tmp_path / "phasord.toml").open("a") as file:
        file.write('[alarms.voltage_limit.subjects."bus:Eastfield"]\nlow = 0.99\nhold_off_s = 0\n')
        file.write('[alarms.overload.subjects."branch:Eastfield-Westfield-2"]\nhigh = 1\nhold_off_s = 0\n')
        file.write('[alarms.voltage_sag.subjects."channel:7/V"]\nlow = 0.99\n')
    alarms = raised(replay(sorted(tmp_path.glob("*.c37")), tmp_path / "phasord.toml", ["alarms"]))
    said = {alarm["subject"]: (alarm["name"], alarm["message"]) for alarm in alarms}
    assert said["bus:8"][0] == "Eastfield"
    assert said["bus:8"][1].startswith("Bus 8 (Eastfield) is at")
    assert said["branch:7-8-2"][0] == "Westfield to Eastfield, circuit 2"
    assert "7-8-2 (Westfield to Eastfield)" in said["branch:7-8-2"][1]
    assert said["channel:7/V"][0] == "V at Westfield"
    assert "7/V (Westfield)" in said["channel:7/V"][1]


@pytest.mark.parametrize(
    "setting",
    [
        '[alarms.voltage_limit.subjects."bus:Dune"]\nlow = 0.9\n[grid]',
        '[grid]\nnot_zero_injection = ["Dune"]',
    ],
)
def test_a_name_that_fits_two_buses_is_refused_with_both(config, setting):
    edit(config, "\n[grid]", f"\n{setting}")
    assert phasord("check", config).status == 0
    edit(config.parent / "two-area.m", "Dune Point", "DUNE")
    result = phasord("check", config)
    assert result.status == 2
    assert "fits buses 4 (DUNE 20 kV), 10 (Dune 230 kV)" in result.stderr


def test_commands_take_names_and_say_them():
    ranked = phasord(
        "contingencies",
        DEMO_NETWORK,
        "--bus",
        "Eastfield",
        "--outage",
        "Eastfield-Westfield-2",
        "--only-listed",
    )
    assert "7-8-2 (Westfield to Eastfield)" in ranked.stdout
    assert "bus 8 (Eastfield)" in ranked.stdout
    by_name = [
        "--installed",
        "Alder Dam,Dune Point",
        "--forbidden",
        "Birch 9",
        "--flows",
        "Cedar to Eastfield, circuit 2",
    ]
    by_number = ["--installed", "1 4", "--forbidden", "6,9", "--flows", "9-8-2"]
    placed = [phasord("place", DEMO_NETWORK, *options, "--json").json() for options in (by_name, by_number)]
    assert placed[0] == placed[1]
    assert {1, 4} <= {*placed[0]["buses"]}
    assert "did you mean 'Alder Dam'" in phasord("place", DEMO_NETWORK, "--installed", "Older Dam").stderr


def test_tables_take_names(tmp_path):
    network = read_network(DEMO_NETWORK)

    def read(reader, text):
        (tmp_path / "table.csv").write_text(text)
        return reader(tmp_path / "table.csv", network)

    by_name = read(read_channels, HEADER + "7,V,voltage,westfield\n7,I,current,Westfield,Eastfield,2\n")
    assert by_name.channels == read(read_channels, HEADER + "7,V,voltage,7\n7,I,current,7,8,2\n").channels
    assert read(read_outages, "bus,to_bus,circuit\nEastfield,7,3\n")[0].branches == ("7-8-3",)
    assert read(read_sites, "bus,status\nDune,installed\n").installed == [10]
    assert read(read_machines, "bus,base_mva,h,xd1\nCedar Falls,900,6,0.3\n").generator_position.tolist() == [
        2
    ]
    assert read(read_snapshots, "kind,bus,value,sigma\nvm_pu,Birch,1,0.01\n").meters == ("vm at 6",)
    with pytest.raises(InputError, match=r"line 2, to_bus: .*did you mean 'Eastfield'"):
        read(read_channels, HEADER + "7,I,current,Westfield,Eastfeld\n")


def test_a_half_filled_map_is_usable_with_a_warning(config):
    report = checked(config, "7,V,voltage,7\n7,I,current,7,\n8,V,voltage,\n8,X,,\n")
    assert (report["channels"], report["analytics"]["state"]["on"]) == (1, True)
    assert report["warnings"] == ["the channel map has no `bus` or `to_bus` yet for 7/I, 8/V, 8/X"]
    (config.parent / "two-area-channels.csv").write_text(HEADER + "8,V,voltage,\n")
    assert "no row is filled in" in phasord("check", config).stderr


def test_a_clock_error_names_its_pmus(tmp_path):
    device, unlocked = Device(station="NORTH YARD"), 0x2000
    (tmp_path / "s.c37").write_bytes(
        device.cfg() + b"".join(device.data(k, stat=unlocked) for k in range(200))
    )
    (alarm,) = raised(replay([tmp_path / "s.c37"], topics=["alarms"]), "clock_error")
    assert "PMU 7 (NORTH YARD) reports an unlocked clock" in alarm["message"]
    assert alarm["details"] == {"pmus": [7]}


def test_lines_and_transformers_are_configured_by_name(config):
    named = '[lines.branch."Eastfield-Westfield-2"]\nlength_km = 110\n'
    named += '[[transformers.unit]]\nbranches = ["Alder-Alder Dam"]\n'
    config.write_text(config.read_text() + named)
    analytics = phasord("check", config, "--json").json()["analytics"]
    assert analytics["lines"]["on"]
    assert analytics["transformers"]["on"]


def test_check_warns_of_a_point_that_one_pmu_measures_twice(config):
    phases = "".join(f"7,V{phase},voltage,7,,,{phase}\n" for phase in "abc")
    assert checked(config, phases + "8,V,voltage,7\n")["warnings"] == []
    (warning,) = checked(config, phases + "7,V1,voltage,7\n")["warnings"]
    assert "PMU 7 measures the voltage at bus 7 more than once: Va, V1" in warning


def test_check_does_not_call_an_analytic_on_that_can_compute_nothing(config):
    def on(rows):
        analytics = checked(config, rows)["analytics"]
        return [analytics[topic]["on"] for topic in ("state", "security", "parameters")]

    one_end = "7,V,voltage,7\n7,I,current,7,8\n"
    assert on("7,I,current,7,8\n") == [False, False, False]
    assert on(one_end) == [True, True, False]
    assert on(one_end + "8,V,voltage,8\n") == [True, True, True]


@pytest.mark.slow
def test_redis_and_the_metrics_hold_the_names_and_follow_a_reload(tmp_path):
    simulation = steady_simulation(rate=10)
    with RedisServer(tmp_path) as server, served(simulation) as devices:
        config = simulation.write_site(tmp_path, devices.urls, ANY_PORT + server.settings + only())

        def site():
            return orjson.loads(server.client.get("phasord:site") or "null")

        with Daemon(config) as daemon:
            names = eventually(site)
            assert (names["version"], dict(zip(names["bus"], names["bus_name"], strict=True))[8]) == (
                1,
                "Eastfield",
            )
            assert names["generator_name"][names["generator"].index("3-1")] == "Cedar Falls, unit 1"
            assert 'phasord_branch_info{branch="1-5-1",name="Alder Dam to Alder"} 1' in daemon.get("/metrics")
            server.client.delete("phasord:site")
            eventually(site)
            (tmp_path / "renamed.m").write_text(DEMO_NETWORK.read_text().replace("Eastfield", "Eastgate"))
            line = next(line for line in config.read_text().splitlines() if line.startswith("network"))
            edit(config, line, 'network = "renamed.m"')
            daemon.signal(signal.SIGHUP)
            eventually(lambda: "Eastgate" in site()["bus_name"])
            assert 'phasord_bus_info{bus="8",name="Eastgate"} 1' in daemon.get("/metrics")
