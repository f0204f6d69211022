import warnings

import numpy as np
import pytest

from phasord.grid._arithmetic import known_median, running_median, wrapped_deg, wrapped_rad


def test_an_angle_is_wrapped_as_that_of_its_phasor_and_half_a_turn_is_positive():
    angles_rad = np.random.default_rng(0).uniform(-50, 50, 100)
    assert wrapped_rad(angles_rad) == pytest.approx(np.angle(np.exp(1j * angles_rad)))
    assert wrapped_deg([-180, 180, 540, -190, 0]).tolist() == [180, 180, 180, 170, 0]


@pytest.mark.parametrize("axis", [0, 1, -1])
@pytest.mark.parametrize("shape", [(4, 30), (5, 1), (0, 3)])
def test_the_median_of_what_is_known_is_numpys(shape, axis):
    chance = np.random.default_rng(0)
    values = np.where(chance.random(shape) < 0.6, np.nan, chance.normal(size=shape))
    with warnings.catch_warnings(action="ignore"):
        expected = np.nanmedian(values, axis)
    np.testing.assert_array_equal(known_median(values, axis), expected)


@pytest.mark.parametrize("count", [2, 3, 7, 40])
def test_a_running_median_is_right_also_if_its_window_is_longer_than_the_series(count):
    values = np.random.default_rng(count).normal(size=count)
    there_and_back = np.append(values, values[-2:0:-1])
    for reach in range(1, 60, 3):
        windows = np.arange(count)[:, None] + np.arange(-reach, reach + 1)
        expected = np.median(there_and_back.take(windows, mode="wrap"), axis=1)
        assert running_median(values, reach).tolist() == expected.tolist()
