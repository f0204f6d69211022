"""The ring and the block means, and what they take back."""

import numpy as np
import pytest

from phasord.grid import Measurements, map_channels, meter_buses, read_network
from phasord.grid._core.learnt import point_keys
from phasord.grid._core.windows import BlockMeans, Ring
from phasord.simulator._scenario import DEMO_NETWORK

NETWORK = read_network(DEMO_NETWORK)


@pytest.mark.parametrize("length", [1, 2, 5])
def test_a_ring_holds_the_tail_of_a_list_with_its_gaps(length):
    ring, everything = Ring(length, 1), [np.nan] * length
    for value, steps in enumerate(np.random.default_rng(0).choice([1, 1, 1, 2, 3, 9], 40)):
        ring.advance(steps)[:] = value
        everything += [np.nan] * (steps - 1) + [value]
        np.testing.assert_array_equal(ring.latest()[:, 0], everything[-length:])


@pytest.mark.parametrize(("length", "expected"), [(2, [14, 15]), (5, [np.nan, 12, 13, 14, 15])])
def test_a_ring_of_another_length_takes_back_the_signals_that_it_has(length, expected):
    ring, successor = Ring(3, 2), Ring(length, 2)
    for value in range(5):
        ring.advance()[:] = value, 10 + value
    successor.take_back(np.array([8, 9]), ring.hand_over(np.array([7, 8])))
    successor.advance()[0] = 15
    np.testing.assert_array_equal(successor.latest().T, [expected, [np.nan] * length])


def filled(rows, seconds):
    channels = map_channels(rows, NETWORK)
    window = BlockMeans(channels.points, np.arange(len(rows)), 60)
    readings = Measurements.absent(channels)
    readings.phasor_pu[:] = [row.bus / 11 for row in rows]
    for tenth in range(10 * seconds):
        window.add(10**12 + tenth * 10**8, readings)
    return window, point_keys(NETWORK, channels)


def test_block_means_follow_their_points_through_an_edit_of_the_map():
    rows = meter_buses(NETWORK)
    edited = [
        rows[1].model_copy(update={"gain": 2}),
        rows[2].model_copy(update={"sigma": 0.01}),
        *rows[:2:-1],
    ]
    (window, keys), (successor, new_keys) = filled(rows, 3), filled(edited, 0)
    successor.take_back(new_keys, window.hand_over(keys))
    fresh = filled(edited, 3)[0].blocks(10**12)
    assert len(fresh) == 3
    for block, expected in zip(successor.blocks(10**12), fresh, strict=True):
        assert block[:2] == expected[:2] and np.isnan(block.mean_pu[0])
        np.testing.assert_allclose(block.mean_pu[1:], expected.mean_pu[1:], rtol=1e-6)
        np.testing.assert_allclose(block.variance_pu[1:], expected.variance_pu[1:], rtol=1e-4)
