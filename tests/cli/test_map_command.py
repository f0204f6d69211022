"""`phasord map`, from recordings and from live sources."""

import csv

import pytest

from phasord.grid import meter_buses, read_channels, read_network
from phasord.simulator import Setup, Simulation, SteadyPlant
from phasord.simulator._scenario import DEMO_NETWORK
from tests.support.command import phasord
from tests.support.data import KUNDUR_SITE, KUNDUR_STREAMS
from tests.support.devices import Pmu
from tests.support.live import background_loop


def places(path, network):
    return places_of(read_channels(path, network).channels)


def places_of(rows):
    return {
        (row.pmu, row.channel): (row.kind, row.bus, row.to_bus, row.circuit, row.phase, row.gain)
        for row in rows
    }


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    assert phasord("simulate", DEMO_NETWORK, "--record", "--duration=0.3", "--out", folder).status == 0
    return folder


def test_the_draft_of_a_simulated_site_is_its_own_map_and_an_earlier_one_is_kept(site, tmp_path):
    (out := tmp_path / "channels.csv").write_text("corrected by a person")
    result = phasord("map", DEMO_NETWORK, *site.glob("*.c37"), "--out", out)
    network = read_network(DEMO_NETWORK)
    assert places(out, network) == places(site / "channels.csv", network)
    assert "Westfield" in result.stdout and "Westfield: to Eastfield, circuit 2" in out.read_text()
    assert (tmp_path / "channels.csv.1").read_text() == "corrected by a person"


def test_a_table_is_mapped_by_its_stations_names(site, tmp_path):
    rows = list(csv.reader(phasord("decode", *site.glob("*.c37"), "--csv").stdout.splitlines()))
    with (tmp_path / "export.csv").open("w") as file:
        csv.writer(file).writerows([row[0], *row[3:]] for row in rows)
    report = phasord(
        "map", DEMO_NETWORK, tmp_path / "export.csv", "--out", tmp_path / "m.csv", "--json"
    ).json()
    assert [(pmu["pmu"], pmu["bus"]) for pmu in report["pmus"]] == [
        (pmu["station"], bus) for bus, pmu in enumerate(report["pmus"], 1)
    ]


def test_an_independent_simulators_streams_give_its_own_map(tmp_path):
    network = KUNDUR_SITE / "kundur.m"
    result = phasord("map", network, *KUNDUR_STREAMS, "--duration=0.5", "--out", tmp_path / "m.csv")
    assert result.status == 0, result.stderr
    drafted, true = (
        places(path, read_network(network)) for path in (tmp_path / "m.csv", KUNDUR_SITE / "channels.csv")
    )
    with (tmp_path / "m.csv").open() as file:
        sure = [(row["pmu"], row["channel"]) for row in csv.DictReader(file) if not row["doubt"]]
    assert [drafted[key] for key in sure] == [true[key] for key in sure]
    assert len(sure) > 0.7 * len(drafted)


async def closed(pmu):
    pmu.close()


def test_the_live_sources_of_a_configuration_are_heard_before_its_map_exists(tmp_path):
    with background_loop() as run:
        pmu = Pmu(7, 128_000.0, "WESTFLD")
        port = run(pmu.listen()).result(10)
        (tmp_path / "site.toml").write_text(
            f'[grid]\nnetwork = "{DEMO_NETWORK}"\nchannels = "m.csv"\n'
            f'[[source]]\nname = "a"\nurl = "tcp://127.0.0.1:{port}"\nidcode = 7\n'
        )
        options = "--config", tmp_path / "site.toml", "--duration=0.2", "--out", tmp_path / "m.csv"
        result = phasord("map", DEMO_NETWORK, *options)
        run(closed(pmu)).result(10)
    assert result.status == 0, result.stderr
    assert places(tmp_path / "m.csv", read_network(DEMO_NETWORK)) == {
        ("7", "V1"): ("voltage", 7, None, "1", None, 1)
    }


def test_breakers_that_are_named_like_their_currents_are_mapped_too(tmp_path):
    network = read_network(DEMO_NETWORK)
    rows = meter_buses(network, [6, 7, 8], three_phase=True, breakers=True, generators=True)
    (recording,) = Simulation(Setup(DEMO_NETWORK, SteadyPlant(network), rows)).record(tmp_path, 0.2)
    assert phasord("map", DEMO_NETWORK, recording, "--out", tmp_path / "m.csv").status == 0
    assert places(tmp_path / "m.csv", network) == places_of(rows)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ([], "give recordings of the PMUs, or --config"),
        (["--config", "empty.toml"], "has no [[source]]"),
        (["m.csv"], "one of the inputs"),
    ],
)
def test_what_is_lacking_is_named(tmp_path, monkeypatch, arguments, expected):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty.toml").touch()
    result = phasord("map", DEMO_NETWORK, *arguments, "--out", "m.csv")
    assert (result.status, expected in result.stderr) == (2, True)
