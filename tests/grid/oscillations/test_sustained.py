from functools import cache

import numpy as np
import pytest

from phasord.grid import InputError
from phasord.grid.oscillations import find_sustained, measure_energy_flows
from phasord.grid.oscillations._energy import energy_flows, measure_amplitudes
from phasord.grid.oscillations._sources import locate_by_channel, locate_in_network
from tests.support.swings import Force, Metered, high_voltage_buses, sine, two_area, wecc


@cache
def plants():
    return Metered(two_area(), [1, 2, 3, 4, 7, 8])


def found(forces, duration_s=600, seed=0, site=None, is_thorough=True):
    site = site or plants()
    forcings = site.survey(site.signals(seed, duration_s, forces), is_thorough).forcings
    return [(forcing, site.verdict(forcing)) for forcing in forcings]


@pytest.mark.parametrize(
    ("rate_hz", "frequency_hz"), [(1, 0.02), (1, 0.39), (10, 1.9), (30, 11.9), (120, 23)]
)
def test_a_line_is_found_across_the_band_at_any_rate(rate_hz, frequency_hz):
    time_s = np.arange(round(max(10 / frequency_hz, 60) * rate_hz)) / rate_hz
    signals = np.outer(sine(1, frequency_hz)(time_s), [1, -0.5])
    (line,) = find_sustained(signals + np.random.default_rng(0).normal(50, 0.02, signals.shape), rate_hz)
    assert line.frequency_hz == pytest.approx(frequency_hz, rel=0.01)
    assert (abs(line.shape[0]), line.shape[1] / line.shape[0]) == pytest.approx((1, -0.5), abs=0.03)


@pytest.mark.parametrize("garbage", [1e30, -3e38, np.inf])
def test_garbage_in_one_signal_hides_no_line(garbage):
    signals = plants().signals(0, 300, [Force("governor", 1, sine(20, 0.5))])
    signals[700, 2, 0] = garbage
    (forcing,) = plants().survey(signals).forcings
    assert forcing.frequency_hz == pytest.approx(0.5, abs=0.003)


def test_a_line_far_under_the_noise_of_each_of_many_signals_is_found_through_their_spikes():
    random = np.random.default_rng(0)
    line = np.outer(sine(0.12, 0.8)(np.arange(1500) / 5), random.choice([-1, 1], 600))
    spikes = 100 * (random.random(line.shape) < 0.0002)  # one in some signal every two seconds
    (sustained,) = find_sustained(line + spikes + random.normal(size=line.shape), 5)
    assert sustained.frequency_hz == pytest.approx(0.8, abs=0.002)


def test_a_ringdown_is_not_sustained():
    time_s = np.arange(300) / 5
    signal = np.exp(-0.05 * time_s) * sine(1, 0.7)(time_s) + np.random.default_rng(0).normal(0, 0.003, 300)
    assert find_sustained(signal, 5) == ()


def test_a_line_that_has_ended_is_not_reported():
    assert found([Force("governor", 1, sine(20, 0.5, 0, 480))]) == []


def test_harmonics_go_with_their_fundamental():
    forces = [Force("governor", 1, sine(15 / order, 0.21 * order)) for order in (1, 3, 5)]
    ((forcing, verdict),) = found(forces, 300)
    assert forcing.frequency_hz == pytest.approx(0.21, abs=0.003)
    assert {0.63, 1.05} <= {round(each, 2) for each in forcing.harmonics_hz}
    assert verdict.source == "generator:2-1"


def test_two_lines_at_once_have_each_its_source_within_a_minute():
    forces = [Force("governor", 1, sine(20, 0.5, 250)), Force("governor", 2, sine(15, 0.62, 250))]
    sources = {
        round(each.frequency_hz, 2): verdict.source for each, verdict in found(forces, 300, is_thorough=False)
    }
    assert sources == {0.5: "generator:2-1", 0.62: "generator:3-1"}


def test_a_line_that_drifts_is_one_line():
    ((_, verdict),) = found(
        [Force("governor", 0, lambda t: 10 * np.sin(2 * np.pi * 0.65 * t + 3 * np.sin(t / 40)))]
    )
    assert verdict.source == "generator:1-1"


def test_a_forced_load_is_named():
    ((_, verdict),) = found([Force("load", 0, sine(20, 0.6))], 120)
    assert verdict.source == "bus:7"


def test_an_unmetered_source_gives_its_region():
    ((_, verdict),) = found([Force("governor", 1, sine(10, 0.65))], 120, site=Metered(two_area(), [7, 8]))
    assert (verdict.source, verdict.region) == (None, (1, 2, 5, 6))
    assert set(verdict.candidates) == {"generator:1-1", "generator:2-1"}


def test_a_reversed_current_does_not_make_a_sink_the_source():
    site = plants()
    signals = site.signals(0, 120, [Force("governor", 0, sine(10, 0.65))])
    signals[:, 2:, site.channels.points.generator_position[site.currents] == 3] *= -1
    assert site.verdict(site.survey(signals).forcings[0]).source == "generator:1-1"


def test_without_a_network_the_channel_at_the_source_is_named():
    ((forcing, _),) = found([Force("governor", 2, sine(10, 0.65))], 120)
    rows = [
        plants().channels.channels[row] for row in plants().channels.points.channel_rows[plants().currents, 0]
    ]
    verdict = locate_by_channel(
        [f"{row.pmu}/{row.channel}" for row in rows], forcing.amplitudes, forcing.flows
    )
    assert verdict.source in ("3/I GEN 1", "3/I 9/1")


def test_the_energy_flow_is_the_mean_slope_of_its_integral():
    turning = 2 * np.pi * 0.8 * np.arange(3001) / 100
    angle_rad, log_magnitude = 0.01 * np.sin(turning), 0.004 * np.sin(turning + 1)
    active, reactive = 5 * np.sin(turning + 0.5), 3 * np.sin(turning - 0.4)
    slope = (np.trapezoid(active, angle_rad) + np.trapezoid(reactive, log_magnitude)) / 30
    voltages, powers = (
        230 * np.exp(log_magnitude + 1j * (angle_rad + turning / 20)),
        500 + active + 1j * reactive,
    )
    assert measure_energy_flows(voltages[::10], powers[::10], 10, 0.8).flow == pytest.approx(
        [slope], rel=0.01
    )
    with pytest.raises(InputError, match="five of its cycles"):
        measure_energy_flows(voltages[:100], powers[:100], 100, 0.8)


@pytest.mark.parametrize("windows", [3, pytest.param(200, marks=pytest.mark.long)])
def test_unforced_windows_show_no_line(windows):
    assert sum(bool(found([], seed=seed)) for seed in range(windows)) <= windows // 100


@pytest.mark.parametrize("generators", [[2], pytest.param(range(4), marks=pytest.mark.long)])
@pytest.mark.parametrize("frequency_hz", [0.3, 0.647, 1.1, 1.8])
def test_two_megawatts_are_found_and_five_are_named(generators, frequency_hz):
    for at in generators:
        ((faint, _),) = found([Force("governor", at, sine(2, frequency_hz))], seed=at)
        ((_, verdict),) = found([Force("governor", at, sine(5, frequency_hz))], 480, seed=at)
        assert faint.frequency_hz == pytest.approx(frequency_hz, abs=0.003)
        assert verdict.source == f"generator:{at + 1}-1"


def wecc_verdicts(frequency_hz, kind, generators):
    """Each of these machines is forced in turn until it swings by 20 MVA, for five minutes."""
    site, signals = metered_wecc()
    grid, points = wecc(), site.channels.points
    ambient = measure_amplitudes(signals, 2 * np.pi * frequency_hz * np.arange(len(signals)) / 5)
    for at in generators:
        amplitudes = site.forced_amplitudes(ambient, grid.sized(kind, at, frequency_hz, 20), frequency_hz)
        flows = energy_flows(amplitudes, frequency_hz, 0.2)
        verdict = locate_in_network(grid.network, points, site.currents, amplitudes, flows)
        yield f"generator:{grid.network.generator_names[at]}", verdict


@cache
def metered_wecc():
    network = wecc().network
    plant_buses = network.buses.number[network.generators.bus_position]
    site = Metered(wecc(), sorted({*high_voltage_buses(wecc(), 30), *plant_buses}))
    return site, site.signals(3, 300)


def test_the_neighbour_of_a_forced_exciter_is_not_blamed_for_the_energy_that_it_exports():
    ((own, verdict),) = wecc_verdicts(0.56, "exciter", [0])
    assert verdict.flows[0].subject != own
    assert (verdict.source, verdict.candidates[0]) == (None, own)


@pytest.mark.long
def test_each_machine_of_wecc_179_forced_by_its_governor_and_its_exciter():
    def shares(kind):
        trials = (each for hz in np.linspace(0.15, 2, 10) for each in wecc_verdicts(hz, kind, range(29)))
        outcomes = [
            (
                verdict.flows[0].subject == own,
                verdict.source == own,
                own in verdict.candidates,
                verdict.source not in (own, None),
            )
            for own, verdict in trials
        ]
        return np.mean(outcomes, axis=0)

    governors, exciters = shares("governor"), shares("exciter")
    print("largest flow, named, a candidate, named wrongly:", governors, exciters)
    assert governors[0] >= 0.9
    assert min(governors[1], exciters[1]) >= 0.7
    assert max(governors[3], exciters[3]) <= 0.05
