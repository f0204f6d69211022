from functools import partial

import numpy as np
import pytest

from phasord.grid.events import find_modes
from tests.support.command import on_topic, replay
from tests.support.data import ROOT
from tests.support.swings import FOLDER, Force, high_voltage_buses, two_area, wecc


def as_read(angle_rad, magnitude_pu, seed):
    """Frequencies and voltages at 30 frames/s, with noise of 1 mHz and 0.1 %."""
    signals = np.hstack([np.gradient(angle_rad, axis=0) * 30 / (2 * np.pi), magnitude_pu])
    return signals + np.random.default_rng(seed).normal(0, 1e-3, signals.shape)


def errors(signals):
    """For each mode, the largest first: its errors in frequency and damping, and the latter's sigma."""
    modes = find_modes(signals, 30, resolution=5e-4).modes
    found = [(mode.frequency_hz, mode.damping_percent, mode.damping_sigma_percent) for mode in modes]
    return np.abs([np.subtract(mode, (*wecc().nearest(*mode[:2]), 0)) for mode in found]).reshape(-1, 3)


def after_the_fault(seed):
    run = np.load(FOLDER / "ringdown.npz")
    return as_read(run["angle_rad"], run["magnitude_pu"], seed)


def after_a_kick(seed, peak_hz, ambient_share):
    """Some machine is kicked, and 30 PMUs are somewhere."""
    grid = wecc()
    buses = [grid.network.find_bus(number) for number in high_voltage_buses(grid, 30, seed)]
    force = Force("governor", seed % len(grid.network.generators), 1.0)
    angle_rad, magnitude_pu = (each[15:, buses] for each in grid.kicked(force, 20.5, 30))
    scale = peak_hz / np.abs(np.diff(angle_rad, axis=0) * 30 / (2 * np.pi)).max()
    wander = grid.swing(seed, 20, rate_hz=30)[0][:, buses] if ambient_share else np.ones_like(angle_rad)
    wander = ambient_share * np.log(wander / wander[0])
    return as_read(scale * angle_rad + wander.imag, scale * magnitude_pu + wander.real, seed)


def test_the_largest_modes_of_a_grid_with_many_are_found_and_none_is_invented():
    found = errors(after_the_fault(0))[:, :2]
    assert len(found) >= 2
    assert (found[:2] < [0.01, 0.7]).all()
    assert (found < [0.02, 2.5]).all()


@pytest.mark.long
@pytest.mark.parametrize(
    ("ringdown", "most_points", "least_modes"),
    [
        (after_the_fault, 0.7, 55),
        (partial(after_a_kick, peak_hz=0.025, ambient_share=0), 0.7, 40),
        (partial(after_a_kick, peak_hz=0.1, ambient_share=0.3), 1.2, 10),
    ],
    ids=["fault", "kicks", "kicks among wandering loads"],
)
def test_many_ringdowns_of_wecc_179(ringdown, most_points, least_modes):
    fits = [errors(ringdown(seed)) for seed in range(29)]
    largest, every = np.vstack([fit[:2, :2] for fit in fits]), np.vstack(fits)
    spread, holds = np.sqrt((largest**2).mean(axis=0)), (every[:, 1] < 2 * every[:, 2]).mean()
    print(len(largest), spread, (largest < [0.01, 0.7]).all(axis=1).mean(), holds, every.max(axis=0))
    assert len(largest) >= least_modes
    assert (spread < [0.01, most_points]).all()
    assert holds >= 0.85
    assert (every[:, :2] < [0.03, 3]).all()


def test_a_small_ringdown_is_fitted_apart_from_the_large_one_before_it():
    time_s = np.arange(600) / 30
    first, second = (
        np.exp(-0.35 * t) * np.sin(w * t) * (t > 0) for w, t in ((4.4, time_s), (4, time_s - 12))
    )
    noise = np.random.default_rng(0).normal(0, 0.03, (600, 4))
    (mode,) = find_modes(np.outer(3 * first + second, [1, 0.7, -0.5, -1]) + noise, 30).modes
    assert mode.frequency_hz == pytest.approx(4 / (2 * np.pi), abs=0.01)


@pytest.mark.parametrize("duration_s", [120, pytest.param(1200, marks=pytest.mark.long)])
def test_ambient_swings_are_no_ringdown(duration_s):
    voltage_pu = two_area().swing(1, duration_s, rate_hz=30)[0][:, [0, 2, 6, 7]]
    signals = as_read(np.unwrap(np.angle(voltage_pu), axis=0), np.abs(voltage_pu), 0)
    assert not any(find_modes(signals[end - 600 : end], 30).modes for end in range(600, len(signals), 120))


@pytest.mark.slow
def test_a_recording_of_ambient_swings_gives_no_mode_and_no_alarm():
    folder = ROOT / "tests/data/events/ambient"
    messages = replay([folder / "s.c37"], folder / "phasord.toml", ["oscillations", "modes", "alarms"])
    assert len(on_topic(messages, "oscillations")) > 50
    assert not any(
        message.get("modes") or message.get("forced") or message.get("kind") for message in messages
    )
