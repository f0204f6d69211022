"""Blocks that are wrong under a good STAT, and the honest ones that look like them."""

import cmath
import math

import numpy as np
import pytest

from phasord.daemon._loading import load_site
from phasord.daemon._metrics import render
from phasord.daemon._recordings.frames import TableOptions
from phasord.daemon._recordings.merge import merge_recordings
from phasord.daemon._replay import Replay
from phasord.daemon._web.snapshot import describe_pipeline
from phasord.grid import Channel, meter_buses
from phasord.protocol import (
    Configuration,
    ConfigurationFrame,
    DataFrame,
    Format,
    PhasorChannel,
    PmuConfiguration,
    PmuData,
    Stamp,
    encode,
)
from phasord.simulator import FieldConditions, FieldSite, Setup, Simulation, SteadyPlant
from phasord.simulator._simulation import START_S
from tests.support.command import on_topic, raised, replay
from tests.support.data import case, case_path
from tests.support.events import seconds
from tests.support.live import only

FLOATS = Format.FLOAT_PHASORS | Format.FLOAT_FREQUENCY
VOLTS = 132_000.0


def hold(pmus, start_s, end_s=math.inf, zeros=False):
    """The PMUs repeat their block of `start_s`, or send a concentrator's filler."""
    held = {}

    def fault(time_s, readings):
        if start_s <= time_s < end_s:
            rows = [k for k, row in enumerate(readings.channels.channels) if int(row.pmu) in pmus]
            own = [k for k, (_, name) in enumerate(readings.channels.pmus) if int(name) in pmus]
            for name, chosen in (("values", rows), ("frequency_hz", own), ("rocof_hz_s", own)):
                values = getattr(readings, name)
                values[chosen] = 0 if zeros else held.setdefault(name, values[chosen])

    return fault


def fourteen_buses(folder, fault, duration_s, rate=10, settings="", buses=None, **options):
    network = case("case14").with_buses(base_kv=np.full(14, 138.0))
    rows = [*meter_buses(network, buses), Channel(pmu="2", channel="CB", kind="breaker", bus=2, to_bus=3)]
    setup = Setup(case_path("case14"), SteadyPlant(network), rows, [fault], "default_base_kv = 138")
    simulation = Simulation(setup, rate=rate, **options)
    return simulation.record(folder, duration_s), simulation.write_site(folder, settings=settings)


def data_alarms(messages):
    """The file's own case has voltages beyond its limits."""
    return [alarm for alarm in raised(messages) if alarm["kind"] not in ("voltage_limit", "contingency")]


@pytest.mark.parametrize(
    ("start_s", "rate", "noisy"), [(2, 10, True), (0, 10, True), (2, 10, False), (20, 1, True)]
)
def test_with_half_of_the_pmus_frozen_those_are_named_and_no_other_is_blamed(tmp_path, start_s, rate, noisy):
    frozen, end_s = range(2, 15, 2), start_s + 7
    site = fourteen_buses(
        tmp_path, hold(frozen, start_s, end_s), end_s + 3, rate, only("state", "events"), noisy=noisy
    )
    messages = replay(*site, ["state", "alarms"])
    pages = [alarm for alarm in data_alarms(messages) if not alarm["cause"]]
    assert sorted((one["kind"], one["subject"]) for one in pages) == sorted(
        ("frozen_data", f"pmu:{k}") for k in frozen
    )
    blamed = [
        one["subject"] for one in data_alarms(messages) if one["kind"] not in ("frozen_data", "unobservable")
    ]
    assert all(subject.startswith(tuple(f"channel:{k}/" for k in frozen)) for subject in blamed)
    assert all(seconds(alarm["since"]) == pytest.approx(start_s) for alarm in pages)
    cleared = {alarm["id"] for alarm in on_topic(messages, "alarms") if alarm["state"] == "cleared"}
    assert {alarm["id"] for alarm in pages} <= cleared
    during = on_topic(messages, "state")[(start_s + 3) * rate : end_s * rate]
    assert all(state["consistent"] and not state["rejected"] for state in during)


def test_a_bus_that_only_a_frozen_pmu_saw_is_unobservable_under_its_alarm(tmp_path):
    site = fourteen_buses(tmp_path, hold([13], 2), 6, settings=only("state"), buses=[2, 13])
    head, *members = data_alarms(replay(*site, ["alarms"]))
    assert head["subject"] == "pmu:13" and members
    assert {(alarm["kind"], alarm["cause"]) for alarm in members} == {("unobservable", head["id"])}


def test_an_idle_block_is_absent_and_neither_a_dead_bus_nor_an_open_breaker(tmp_path):
    messages = replay(
        *fourteen_buses(tmp_path, hold([2], 1, zeros=True), 5, settings=only("state", "events"))
    )
    assert data_alarms(messages) == []
    state = on_topic(messages, "state")[-1]
    assert (state["dead"], state["switched"], state["rejected"]) == ([], [], [])
    assert state["vm_pu"][1] == pytest.approx(1.045, abs=0.005)


def test_the_metrics_and_the_page_say_which_and_a_reload_forgets_nothing(tmp_path):
    faults = hold([3], 2), hold([4, 5], 0, zeros=True)

    def both(time_s, readings):
        for fault in faults:
            fault(time_s, readings)

    files, config = fourteen_buses(tmp_path, both, 5, settings=only())
    run, changes = Replay(load_site(config), {"alarms"}, lambda *_: changes.append(1)), []
    *earlier, one, two = merge_recordings(files, TableOptions())
    for arrival in earlier:
        run.feed(arrival)
    run.pipeline.reconfigure(load_site(config), 5)
    run.run([one, two])
    page = b"".join(render(run.pipeline.collect())).decode()
    assert (
        'phasord_pmus_left_out{cause="frozen"} 1' in page and 'phasord_pmus_left_out{cause="idle"} 2' in page
    )
    assert 'phasord_blocks_left_out_total{cause="idle"} 100' in page
    shown = describe_pipeline(run.pipeline)["pmus"]["shown"]
    assert [(pmu["idcode"], pmu["quality"]) for pmu in shown[:4]] == [
        (3, "frozen"),
        (4, "idle"),
        (5, "idle"),
        (1, "good"),
    ]
    assert len(changes) == 1


def test_it_can_be_switched_off(tmp_path):
    site = fourteen_buses(tmp_path, hold([3], 1), 5, settings=f"{only()}[align]\nleave_out_frozen = false")
    assert replay(*site, ["alarms"]) == []


def left_out(folder, blocks, duration_s, rate=30):
    """How many of each PMU's blocks are distrusted. Each is a format, and a function of time that gives values."""
    pmus = [
        PmuConfiguration(
            "S", k + 1, format=form, phasors=(PhasorChannel("V", scale=1 if form & FLOATS else 10),)
        )
        for k, (form, _) in enumerate(blocks)
    ]
    configuration = Configuration(tuple(pmus), rate)
    frames = [ConfigurationFrame(1, Stamp(START_S), configuration)]
    for index in range(duration_s * rate):
        data = (PmuData(0, (phasor,), hz, 0.0) for phasor, hz in (read(index / rate) for _, read in blocks))
        frames.append(
            DataFrame(1, Stamp.at(START_S * 10**9 + index * 10**9 // rate), tuple(data), configuration)
        )
    (folder / "s.c37").write_bytes(b"".join(map(encode, frames)))
    distrusted = []
    run = Replay(load_site(None), (), print, lambda sample: distrusted.append(~sample.frames.trusted))
    run.run(merge_recordings([folder / "s.c37"], TableOptions()))
    return np.sum(distrusted, axis=0).tolist()


def quiet_grid(noise, swing_hz=0.003, bias_hz=0.0, seed=0):
    """Its frequency passes slowly through nominal, where a 16-bit phasor stands still."""
    random = np.random.default_rng(seed)

    def read(time_s):
        angle_rad = 0.3 - swing_hz * 20 * math.cos(2 * math.pi * time_s / 20)
        phasor = cmath.rect(VOLTS, angle_rad) * (1 + noise * complex(*random.normal(size=2)))
        return phasor, 60 + bias_hz + swing_hz * math.sin(2 * math.pi * time_s / 20)

    return read


@pytest.mark.parametrize("swing_hz", [0.003, *(pytest.param(hz, marks=pytest.mark.slow) for hz in (0, 0.03))])
def test_honest_16_bit_pmus_on_a_quiet_grid_stay_in(tmp_path, swing_hz):
    formats = Format(0), Format.POLAR
    blocks = [
        (form, quiet_grid(noise, swing_hz, 0.002)) for form in formats for noise in (0, 1e-5, 3e-5, 1e-4)
    ]
    assert left_out(tmp_path, [*blocks, (FLOATS, quiet_grid(1e-3, swing_hz))], 40) == [0] * 9


def test_noiseless_simulations_and_dead_buses_stay_in(tmp_path):
    def after(time_s, before, then):
        return lambda t: before(t) if t < time_s else then

    blocks = [
        lambda t: (VOLTS, 60.0),
        lambda t: (VOLTS, 59.7),  # as simple test sources send it, with an angle that never turns
        lambda t: (VOLTS, 60 - 0.2 * min(t, 2)),
        lambda t: (VOLTS * (1 - 0.1 * min(t, 2)), 60.0),
        lambda t: (cmath.rect(VOLTS, min(t, 2)), 60 + (t < 2) / (2 * math.pi)),
        lambda t: (VOLTS * (1 + 0.1 * math.exp(-4 * t) * math.cos(9 * t)), 60.0),
    ]
    assert left_out(tmp_path, [(FLOATS, read) for read in blocks], 6) == [0] * 6
    noisy = quiet_grid(1e-3, 0.03)
    dead = [(FLOATS, after(2, noisy, (0, 60.0))), (Format(0), after(2, noisy, (10, 60.0))), (FLOATS, noisy)]
    assert left_out(tmp_path, dead, 6) == [0] * 3


@pytest.mark.parametrize("form", [FLOATS, Format(0), Format.POLAR])
def test_a_lone_noisy_pmu_that_freezes_at_nominal_frequency_is_out_within_two_frames(tmp_path, form):
    noisy = quiet_grid(1e-3, 0)
    assert left_out(tmp_path, [(form, lambda t: noisy(t) if t < 2 else (VOLTS, 60.0))], 3) == [28]


def test_a_16_bit_pmu_that_was_frozen_before_the_start_is_found_by_the_frequency_of_the_others(tmp_path):
    blocks = [(Format(0), lambda t: (VOLTS, 60.0)), (Format(0), quiet_grid(1e-3, 0, 0.02))]
    frozen, sound = left_out(tmp_path, blocks, 3)
    assert frozen > 60 and sound == 0


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_no_block_of_a_field_like_grid_is_left_out(tmp_path, seed):
    file = case("case118")
    site = FieldSite(file, FieldConditions(), seed)
    rows = site.equip(meter_buses(file, site.pmu_buses(), three_phase=True))
    simulation = Simulation(Setup(case_path("case118"), SteadyPlant(site.network), rows, site=site), rate=30)
    run = Replay(load_site(simulation.write_site(tmp_path, settings=only())), {"alarms"}, lambda *_: None)
    run.run(merge_recordings(simulation.record(tmp_path, 30), TableOptions()))
    assert (
        'phasord_blocks_left_out_total{cause="frozen"} 0' in b"".join(render(run.pipeline.collect())).decode()
    )
    assert run.pipeline.alarms.standing() == []
