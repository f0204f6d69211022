import numpy as np
import pytest

from phasord.grid.events import find_modes
from tests.support.command import on_topic, replay
from tests.support.data import ROOT
from tests.support.swings import FOLDER, two_area, wecc


def as_read(angle_rad, magnitude_pu, seed):
    """Frequencies and voltages at 30 frames/s, with noise of 1 mHz and 0.1 %."""
    signals = np.hstack([np.gradient(angle_rad, axis=0) * 30 / (2 * np.pi), magnitude_pu])
    return signals + np.random.default_rng(seed).normal(0, 1e-3, signals.shape)


@pytest.mark.parametrize("seed", range(2))
def test_the_largest_modes_of_a_grid_with_many_are_found_and_none_is_invented(seed):
    """The recorded swing is made four times as large, which is 0.1 Hz at its peak."""
    run = np.load(FOLDER / "ringdown.npz")
    modes = find_modes(
        as_read(4 * run["angle_rad"], 4 * run["magnitude_pu"], seed), 30, resolution=5e-4
    ).modes
    found = [(mode.frequency_hz, mode.damping_percent) for mode in modes]
    errors = np.abs([np.subtract(mode, wecc().nearest(*mode)) for mode in found])
    assert len(modes) >= 2
    assert (errors[:2] < [0.01, 0.7]).all()
    assert (errors < [0.02, 2.5]).all()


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
