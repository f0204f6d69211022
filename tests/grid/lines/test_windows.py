import numpy as np
import pytest

from phasord.grid.lines import Line, Recording
from phasord.grid.lines._study import screen_recording
from phasord.grid.lines._windows import FrameLimits, LineChannels, Windows
from phasord.kernels._line_windows import BLOCKS
from tests.support.lines import balanced, make_trial, unbalanced_frames


@pytest.mark.parametrize("rate", [1, 25, 120])
def test_the_blocks_hold_the_mean_of_every_frame_at_any_rate(rate):
    trial = make_trial(np.random.default_rng(0), hours=0.25, rate=rate)
    screened = screen_recording(trial.design(), trial.recording)
    blocks, phasors = screened.window.blocks, trial.recording.phasors[screened.used]
    turned = phasors * np.exp(-1j * np.angle(phasors[:, :1]))
    assert screened.used.mean() > 0.998
    assert BLOCKS <= len(blocks.frames) <= BLOCKS + 1
    np.testing.assert_allclose(blocks.frames @ blocks.phasors, turned.sum(axis=0), rtol=1e-6)
    assert (blocks.end_s - blocks.start_s).max() < 2.2 * 900 / BLOCKS


def test_the_window_slides_and_keeps_its_newest_blocks_short():
    trial = make_trial(np.random.default_rng(0), "daily", hours=60, rate=0.1)
    blocks = screen_recording(trial.design(), trial.recording, FrameLimits()).window.blocks
    assert blocks.end_s[-1] - blocks.start_s[0] == pytest.approx(86_400, rel=0.03)
    assert len(blocks.frames) <= BLOCKS + 1
    assert (blocks.end_s - blocks.start_s)[-8:].max() <= 60


def test_each_refused_frame_is_counted_under_its_cause():
    trial = make_trial(np.random.default_rng(0), hours=0.02, rate=50)
    phases = balanced(trial.recording.phasors)
    phases[100:103, 2] = np.nan
    phases[200:205, 1] *= 0.6
    phases[300:302, 2:] = 0
    phases[400:407, 3] *= 1.2
    phases[500:504, 2] += 100
    refused = screen_recording(trial.design(), Recording.from_phases(trial.recording.time_s, phases)).refused
    assert refused == {
        "incomplete": 3,
        "clock": 0,
        "open": 0,
        "voltage": 5,
        "idle": 2,
        "jump": 7,
        "unbalance": 4,
    }


def test_a_step_in_load_costs_at_most_a_second():
    trial = make_trial(
        np.random.default_rng(0),
        lambda share: 300 + 600 * (share > 0.5) + 0j,
        1.03 ** np.arange(4),
        hours=0.02,
        rate=50,
        noise=1e-4,
    )
    assert 0 < screen_recording(trial.design(), trial.recording).refused["jump"] <= 51


def test_the_sliding_products_equal_the_direct_sum():
    phases = unbalanced_frames(np.random.default_rng(0), 200)
    recording = Recording.from_phases(2.0 * np.arange(200), phases)
    screened = screen_recording(Line(230, 19, 52.8, 691), recording)
    rows = phases.reshape(-1, 12)[:-1]
    assert screened.window.phase_products.samples == len(rows)
    np.testing.assert_allclose(screened.window.phase_products.products, rows.T @ rows.conj(), rtol=1e-12)


@pytest.mark.parametrize(
    ("rate", "slower", "expected"), [(60, 1, 200), (60, 3, 67), (60, 6, 33), (10, 1, 600)]
)
def test_thousands_of_lines_take_turns_and_none_starves(rate, slower, expected):
    trial, count = make_trial(np.random.default_rng(0), "constant", hours=0.001), 6000
    line, points = trial.design(), np.tile(np.arange(4), (count, 1))
    windows = Windows(
        [line] * count, LineChannels(points, 0 * points, points < 0, np.ones(count)), FrameLimits()
    )
    frame = trial.recording.phasors[:1] / [line.nominal_volts, line.nominal_volts, 1, 1]
    rest = balanced(frame), np.full((1, 1), 50.0), np.zeros((1, 1))
    for step in range(600):
        phasors = frame * (np.nan if step % slower else 1)
        windows.add(np.array([step / rate]), phasors, *rest, windows.next_part(1 / rate))
    frames = [windows.copy(index, 60.0).blocks.frames.sum() for index in (0, 1999, 2000, 5999)]
    assert frames == pytest.approx([expected] * 4, rel=0.4)
