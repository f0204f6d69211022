import numpy as np
import pytest
from scipy.signal import butter, lfilter

from phasord.grid.events import find_modes

NOISES = {
    "white": lambda white: white,
    "random walk": lambda white: white.cumsum(axis=0),
    "first order": lambda white: lfilter([1], [1, -0.9], white, axis=0),
    "low-pass": lambda white: lfilter(*butter(2, 1 / 15), white, axis=0),
    "quantised": lambda white: np.round(white.cumsum(axis=0) / 20),
}


def ringdown(frequency_hz, damping_percent, rate_hz=30, duration_s=20, phase_rad=0.0):
    t = np.arange(round(duration_s * rate_hz)) / rate_hz
    ratio = damping_percent / 100
    decay = 2 * np.pi * frequency_hz * ratio / np.sqrt(1 - ratio**2)
    return np.exp(-decay * t) * np.cos(2 * np.pi * frequency_hz * t + phase_rad)


def noisy(signals, sigma=0.01, seed=0):
    return signals + sigma * np.random.default_rng(seed).normal(size=np.shape(signals))


@pytest.mark.parametrize("rate_hz", [10, 25, 60, 120])
@pytest.mark.parametrize(
    ("frequency_hz", "damping_percent"), [(0.25, 5), (0.7, 0), (1.2, -1), (1.5, 9), (3.5, 1)]
)
def test_a_mode_is_recovered_from_under_a_drift(rate_hz, frequency_hz, damping_percent):
    signal = ringdown(frequency_hz, damping_percent, rate_hz)
    (mode,) = find_modes(noisy(signal + np.linspace(50, 53, len(signal))), rate_hz).modes
    assert mode.frequency_hz == pytest.approx(frequency_hz, abs=0.01)
    assert mode.damping_percent == pytest.approx(damping_percent, abs=0.5)


def test_the_shape_is_each_signals_amplitude_and_phase_at_the_end():
    signals = np.column_stack([2 * ringdown(0.5, 0), ringdown(0.5, 0, phase_rad=1), np.zeros(600)])
    (mode,) = find_modes(noisy(signals), 30).modes
    at_end = np.exp(2j * np.pi * 0.5 * 599 / 30)
    assert mode.shape[:2] == pytest.approx([2 * at_end, np.exp(1j) * at_end], abs=0.01)
    assert np.isnan(mode.shape[2])


@pytest.mark.parametrize("planted", [[(0.5, 0), (0.6, 0)], [(0.3, 5), (0.5, 4), (0.7, 6)]])
def test_neighbouring_modes_are_told_apart(planted):
    modes = find_modes(noisy(sum(ringdown(*mode) for mode in planted)), 30).modes
    found = sorted((mode.frequency_hz, mode.damping_percent) for mode in modes)
    assert (np.abs(np.subtract(found, planted)) < [0.01, 0.3]).all()


def test_only_what_follows_a_switching_is_fitted():
    signal = np.concatenate([ringdown(0.7, 2, duration_s=10), 3 + ringdown(0.55, 5, duration_s=10)])
    fit = find_modes(noisy(signal), 30)
    assert 8 < fit.duration_s < 10
    assert [round(mode.frequency_hz, 2) for mode in fit.modes] == [0.55]


def test_lost_samples_are_bridged_and_one_signals_gap_costs_only_that_signal():
    signals = noisy(np.column_stack([ringdown(0.6, 3)] * 3))
    signals[np.random.default_rng(1).random(signals.shape) < 0.1] = np.nan
    signals[400:450, 0] = np.nan
    fit = find_modes(signals, 30)
    assert (fit.signal_count, round(fit.duration_s)) == (2, 19)
    assert fit.modes[0].damping_percent == pytest.approx(3, abs=0.2)


def test_a_fast_oscillation_does_not_fold_into_the_band():
    assert find_modes(noisy(ringdown(13, 0, 60), 0.03), 60).modes == ()


@pytest.mark.parametrize("signals", [np.zeros((600, 0)), np.full((600, 2), np.nan), np.ones(20), []])
def test_too_little_data_is_no_fit(signals):
    assert find_modes(signals, 30).duration_s == 0


@pytest.mark.parametrize(
    "signal", [np.zeros(600), np.arange(600.0), np.sin(np.arange(600) / 62), np.arange(600) > 200]
)
def test_noiseless_levels_ramps_and_steps_have_no_mode(signal):
    fit = find_modes(signal, 30)
    assert fit.duration_s > 10
    assert fit.modes == ()


@pytest.mark.parametrize("colour", NOISES)
@pytest.mark.parametrize("trials", [10, pytest.param(400, marks=pytest.mark.long)])
def test_noise_has_no_mode(colour, trials):
    random = np.random.default_rng(2)
    windows = (NOISES[colour](random.normal(size=(900, (2, 16)[k % 2])))[-600:] for k in range(trials))
    assert sum(bool(find_modes(window, 30).modes) for window in windows) <= trials // 200


@pytest.mark.slow
def test_the_stated_sigmas_match_the_errors_in_white_noise():
    modes = [find_modes(noisy(ringdown(0.6, 4), 0.1, seed), 30).modes[0] for seed in range(100)]
    scores = [
        (
            (mode.frequency_hz - 0.6) / mode.frequency_sigma_hz,
            (mode.damping_percent - 4) / mode.damping_sigma_percent,
        )
        for mode in modes
    ]
    assert np.sqrt(np.mean(np.square(scores), axis=0)) == pytest.approx([1, 1], abs=0.3)
