import numpy as np
import pytest

from phasord.grid import InputError
from phasord.grid.oscillations import estimate_modes
from tests.support.swings import Force, Metered, high_voltage_buses, sine, two_area, wecc

INTER_AREA_HZ, INTER_AREA_PERCENT = 0.647, 3.43


def ambient(seed, forces=()):
    """The frequencies at four plants and two load buses."""
    return Metered(two_area(), [1, 2, 3, 4, 7, 8], currents=False).signals(seed, 1200, forces)[:, 0]


def assert_is_the_inter_area_mode(fit):
    (mode,) = fit.modes
    assert mode.frequency_hz.value == pytest.approx(INTER_AREA_HZ, abs=0.01)
    assert mode.damping_percent.covers(INTER_AREA_PERCENT)
    assert mode.damping_percent.sigma < 0.8
    return mode


def errors(grid, fits):
    """For each mode: its true damping, its errors in frequency and damping, and whether its interval holds."""
    modes = [mode for fit in fits for mode in fit.modes]
    found = np.array([(mode.frequency_hz.value, mode.damping_percent.value) for mode in modes])
    true = np.array([grid.nearest(*each) for each in found])
    holds = np.array(
        [mode.damping_percent.covers(each) for mode, each in zip(modes, true[:, 1], strict=True)]
    )
    return true[:, 1], *(found - true).T, holds


def test_the_two_areas_swing_against_each_other():
    shape = assert_is_the_inter_area_mode(estimate_modes(ambient(0), 5)).shape
    assert np.sign((shape[:4] / shape[3]).real).tolist() == [-1, -1, 1, 1]


@pytest.mark.parametrize(
    "wave",
    [sine(1, INTER_AREA_HZ), sine(10, INTER_AREA_HZ), sine(10, 0.65, 800), sine(20, 0.6, 300, 420)],
    ids=["faint", "large", "late", "brief"],
)
def test_forcing_does_not_spoil_it(wave):
    assert_is_the_inter_area_mode(estimate_modes(ambient(0, [Force("governor", 0, wave)]), 5))


def test_forcing_that_drifts_across_a_mode_gives_no_false_one():
    force = Force("governor", 0, lambda t: 10 * np.sin(2 * np.pi * 0.65 * t + 3 * np.sin(t / 80)))
    assert all(mode.damping_percent.high > 3 for mode in estimate_modes(ambient(0, [force]), 5).modes)


def test_it_works_through_lost_frames_a_lost_pmu_a_gap_and_a_switching():
    signals = ambient(0)
    signals[np.random.default_rng(0).random(signals.shape) < 0.05] = np.nan
    signals[1000:1700, 0] = signals[:3000, 1] = signals[4000:4300] = np.nan
    signals[2500] = 0.3
    fit = estimate_modes(signals, 5)
    assert np.isnan(assert_is_the_inter_area_mode(fit).shape).tolist() == [False, True, *[False] * 4]
    assert 1100 < fit.duration_s < 1130


@pytest.mark.parametrize("signals", [np.zeros((6000, 2)), np.full((6000, 2), np.nan), np.ones(100), []])
def test_too_little_data_is_no_fit(signals):
    assert estimate_modes(signals, 5).duration_s == 0


def test_a_wrong_array_or_rate_is_refused():
    for signals, rate_hz in ((np.zeros((9, 2, 2)), 5), (np.zeros(9), 0)):
        with pytest.raises(InputError, match="a row per sample"):
            estimate_modes(signals, rate_hz)


@pytest.mark.long
@pytest.mark.parametrize(
    "forces", [[], [Force("governor", 0, sine(10, INTER_AREA_HZ))]], ids=["calm", "forced"]
)
def test_sixty_seeds_of_the_two_area_grid(forces):
    fits = [estimate_modes(ambient(seed, forces), 5) for seed in range(60)]
    _, in_frequency, in_damping, holds = errors(two_area(), fits)
    print(len(holds), np.abs(in_frequency).max(), np.sqrt(np.mean(in_damping**2)), holds.mean())
    assert sum(bool(fit.modes) for fit in fits) >= 57
    assert np.abs(in_frequency).max() < 0.015
    assert np.sqrt(np.mean(in_damping**2)) < 0.5
    assert holds.mean() >= 0.85


@pytest.mark.long
def test_the_lightly_damped_modes_of_wecc_179():
    sites = (Metered(wecc(), high_voltage_buses(wecc(), 30, seed), currents=False) for seed in range(16))
    fits = [estimate_modes(site.signals(seed, 1200)[:, 0], 5) for seed, site in enumerate(sites)]
    true, _, in_damping, holds = errors(wecc(), fits)
    print((true < 4).sum(), np.sqrt(np.mean(in_damping[true < 4] ** 2)), len(holds), holds.mean())
    assert (true < 4).sum() >= 24
    assert np.sqrt(np.mean(in_damping[true < 4] ** 2)) < 1.2
    assert holds.mean() >= 0.85
