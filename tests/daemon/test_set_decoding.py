import logging
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from phasord.daemon._concentrator.aligner import AlignedSet
from phasord.daemon._concentrator.decoding import SetDecoder, fast_checksum
from phasord.daemon._concentrator.layout import SourceLayout
from phasord.daemon._loading import load_site
from phasord.daemon._site import Grid
from phasord.grid import Channel, map_channels, read_network
from phasord.protocol import DataFrame, Decoder, DigitalWord, PmuData, Stamp, encode
from phasord.protocol._envelope import checksum
from tests.support import strategies
from tests.support.data import KUNDUR_SITE
from tests.support.frames import Device

NO_GRID = load_site(None)


def decode(layouts, frames, site=NO_GRID):
    return SetDecoder(site).decode(
        AlignedSet(0, 0.02, tuple(layouts), frames, np.ones(len(frames), bool), True, 0.0)
    )


def mapped(*rows):
    network = read_network(KUNDUR_SITE / "kundur.m")
    channels = map_channels(
        [Channel(**{"pmu": "7", "kind": "voltage", "bus": 7, **row}) for row in rows], network
    )
    return replace(NO_GRID, grid=Grid(network, channels, network.zero_injection(), None))


@settings(max_examples=60)
@given(st.data(), st.lists(st.booleans().flatmap(strategies.configurations), min_size=1, max_size=3))
def test_the_kernel_reads_any_set_as_the_plain_decoder_does(data, configurations):
    frames = [data.draw(st.none() | strategies.data_frames(each)) for each in configurations]
    decoded, _ = decode([SourceLayout("s", each) for each in configurations], frames)
    blocks = [
        block
        for each, frame in zip(configurations, frames, strict=True)
        for block in (Decoder(each).decode(frame).pmus if frame else map(PmuData.absent, each.pmus))
    ]
    assert decoded.stat.tolist() == [block.stat for block in blocks]
    assert decoded.digitals.tolist() == [word for block in blocks for word in block.digitals]
    np.testing.assert_allclose(decoded.frequency_hz, [block.frequency_hz for block in blocks])
    np.testing.assert_allclose(decoded.rocof_hz_s, [block.rocof_hz_s for block in blocks])
    np.testing.assert_allclose(decoded.analogs, [value for block in blocks for value in block.analogs])
    np.testing.assert_allclose(
        decoded.phasors, [value for block in blocks for value in block.phasors], rtol=1e-9
    )


@pytest.mark.parametrize("size", [*range(599, 609), 12_345, 65535])
def test_the_checksum_kernel_agrees_with_the_standard_librarys(size):
    data = np.random.default_rng(size).bytes(size)
    assert fast_checksum(data) == checksum(data)


@pytest.mark.parametrize(
    ("stat", "quality", "trusted", "synchronised"),
    [
        (0x0800, 0, True, True),  # a trigger spoils nothing
        (0x00C0, 5, True, True),  # within 10 us
        (0x0100, 0, True, False),  # within 100 us
        (0x0040, 7, True, True),  # within 100 ns, behind a concentrator whose own clock is 1 ms out
        (0x0000, 15, True, False),
        (0x0010, 0, True, False),
        (0x2000, 0, True, False),
        (0x1000, 0, True, False),
        (0x4000, 0, False, False),
        (0x8000, 0, False, False),
    ],
)
def test_stat_and_time_quality_decide_what_is_used(stat, quality, trusted, synchronised):
    device = Device()
    frames, measured = decode(
        [SourceLayout("s", device.configuration)],
        [device.data(0, stat=stat, quality=quality)],
        mapped({"channel": "VA"}),
    )
    assert (frames.present[0], frames.trusted[0], frames.synchronised[0]) == (True, trusted, synchronised)
    assert (np.isfinite(measured.frequency_hz[0]), np.isfinite(measured.phasor_pu[0])) == (
        trusted,
        synchronised,
    )


def test_a_float_frequency_is_absolute_unless_the_source_says_otherwise():
    device = Device()
    layouts = [SourceLayout("s", device.configuration, is_deviation) for is_deviation in (False, True)]
    assert decode(layouts, [device.data(0, frequency_hz=0.25)] * 2)[0].frequency_hz.tolist() == [0.25, 60.25]


def test_an_idle_channels_frequency_is_not_believed():
    device = Device()
    frame = device.data(0, frequency_hz=65.536)
    assert np.isnan(
        decode([SourceLayout("s", device.configuration)], [frame], mapped({"channel": "VA"}))[1].frequency_hz[
            0
        ]
    )


def test_three_phases_give_their_positive_sequence_with_corrections_in_per_unit():
    device = Device(names=("a", "b", "c"), station="Süd")
    rows = [
        {"pmu": "süd", "channel": p.upper(), "phase": p, "gain": 2, "shift_deg": -120 * k}
        for k, p in enumerate("abc")
    ]
    frame = device.data(0, phasor=230e3 / 3**0.5 * 0.5j)
    assert decode([SourceLayout("s", device.configuration)], [frame], mapped(*rows))[1].phasor_pu[
        0
    ] == pytest.approx(1j, abs=1e-6)


def test_a_mapped_channel_that_the_stream_lacks_is_reported_with_the_nearest_names(caplog):
    device = Device(names=("VALPM", "IALPM"))
    with caplog.at_level(logging.WARNING):
        _, measured = decode(
            [SourceLayout("s", device.configuration)],
            [device.data(0)],
            mapped({"channel": "VALP"}, {"channel": "IALPM"}, {"pmu": "77", "channel": "V"}),
        )
    assert np.isfinite(measured.phasor_pu).tolist() == [False, True, False]
    assert "7/VALP is mapped" in caplog.text
    assert "did you mean 'VALPM'" in caplog.text
    assert "PMU 77 of the channel map is in no stream; did you mean '7'" in caplog.text


def test_two_pmus_of_one_idcode_are_never_merged_and_the_source_column_settles_which(caplog):
    device = Device()
    layouts, frames = (
        [SourceLayout(name, device.configuration) for name in "ab"],
        [device.data(0), device.data(1000)],
    )
    first = decode(layouts, frames, mapped({"channel": "VA"}))[1].phasor_pu[0]
    assert "in both a and b" in caplog.text
    assert decode(layouts, frames, mapped({"channel": "VA", "source": "b"}))[1].phasor_pu[0] == pytest.approx(
        2 * first
    )


@pytest.mark.parametrize(("mask", "closed"), [(0xFFFF, 0.0), (0xFFFE, np.nan), (0, 0.0)])
def test_a_bit_that_the_configuration_marks_as_not_in_use_is_unknown(mask, closed):
    configuration = Device(digitals=(DigitalWord(("CB", *[""] * 15), valid_mask=mask),)).configuration
    frame = encode(DataFrame(7, Stamp(), (PmuData(0, (1e5,), 60.0, 0.0, digitals=(0,)),), configuration))
    site = mapped({"channel": "VA"}, {"channel": "CB", "kind": "breaker", "to_bus": 6})
    _, measured = decode([SourceLayout("s", configuration)], [frame], site)
    np.testing.assert_equal(measured.breaker_closed, [closed])
