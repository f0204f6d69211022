"""What an output makes of the sets, read back with the plain decoder."""

import cmath
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from phasord.daemon._analytic import GridState
from phasord.daemon._concentrator.layout import SourceLayout
from phasord.daemon._loading import load_site
from phasord.daemon._outputs.composer import Composer, Unservable
from phasord.daemon._outputs.stream import check_outputs
from phasord.daemon._timeline import Timeline
from phasord.grid import InputError
from phasord.protocol import ConfigurationFrame, Decoder, Format, PmuData, Stamp, Stat, encode
from phasord.protocol._data import encode_blocks
from tests.support import strategies
from tests.support.data import KUNDUR_SITE
from tests.support.frames import SOC, Device
from tests.support.outputs import Sets, site_with

OUTPUT = {"url": "tcp-listen://127.0.0.1:4800", "idcode": 900}


class Served:
    def __init__(self, configurations, set_rate=50, grid=None, **keys):
        named = {f"s{number}": each for number, each in enumerate(configurations)}
        self.site = site_with(dict.fromkeys(named, 7), grid, output=[OUTPUT | keys])
        self.sets, self._composer = Sets(self.site, set_rate, **named), None

    def raw(self, index, frames, state=None):
        made = self.sets.make(index, frames, state)
        self._composer = self._composer or Composer(
            self.site.settings.output[0], self.site, Timeline(), *made
        )
        self.configuration = self._composer.configuration
        return self._composer.frames(*made, False)

    def frames(self, *arguments):
        """Through a CFG-2, which must be able to describe them."""
        raw, decoder = self.raw(*arguments), Decoder()
        decoder.decode(encode(ConfigurationFrame(900, Stamp(), self.configuration)))
        return [decoder.decode(frame) for frame in raw]


def sent_blocks(configurations, frames):
    return [
        block
        for each, frame in zip(configurations, frames, strict=True)
        for block in (Decoder(each).decode(frame).pmus if frame else map(PmuData.absent, each.pmus))
    ]


def any_set(data, configurations):
    frames = [data.draw(st.none() | strategies.data_frames(each)) for each in configurations]
    return [frame and tamed(frame) for frame in frames]


def tamed(frame):
    """With a locked clock, so that STAT is not added to, and no huge float: 1e30 rad is no angle."""
    octets = np.frombuffer(frame, np.uint8).copy()
    octets[10], exponents = 0, octets[14::2]
    exponents[(exponents & 0x7F > 0x47) & (exponents & 0x7F < 0x7F)] &= 0xC7
    exponents[(exponents & 0x7F == 0x7F) & (octets[15::2] < 0x80)] &= 0xC7
    return octets.tobytes()


@settings(max_examples=15, phases=[Phase.generate])
@given(st.data(), st.lists(strategies.configurations(cfg3=False), min_size=1, max_size=3))
def test_by_default_every_block_passes_byte_for_byte_and_an_absent_one_is_marked(data, configurations):
    frames = any_set(data, configurations)
    [served] = Served(configurations).raw(0, frames)
    assert served[14:-2] == b"".join(
        frame[14:-2] if frame else encode_absent(each)
        for each, frame in zip(configurations, frames, strict=True)
    )


def encode_absent(configuration):
    return encode_blocks(tuple(map(PmuData.absent, configuration.pmus)), configuration)


@settings(max_examples=40, phases=[Phase.generate])  # shrinking whole sets takes minutes
@given(
    st.data(),
    st.lists(st.booleans().flatmap(strategies.configurations), min_size=1, max_size=2),
    st.sampled_from([None, "float-polar", "float-rectangular", "integer-polar", "integer-rectangular"]),
    st.sampled_from([None, "float", "integer"]),
)
def test_any_format_carries_each_value_to_its_resolution_or_marks_it_absent(
    data, configurations, phasors, frequency
):
    frames = any_set(data, configurations)
    [served] = Served(configurations, phasor_format=phasors, frequency_format=frequency).frames(0, frames)
    for sent, got, pmu in zip(
        sent_blocks(configurations, frames), served.pmus, served.configuration.pmus, strict=True
    ):
        assert (got.stat, got.digitals) == (sent.stat, sent.digitals)
        assert phasors is None or (Format.POLAR in pmu.format) == phasors.endswith("polar")
        for was, now, channel in zip(sent.phasors, got.phasors, pmu.phasors, strict=True):
            step, largest = (
                (1e-30, 1e38)
                if Format.FLOAT_PHASORS in pmu.format
                else (channel.scale, 32767 * channel.scale)
            )
            if cmath.isnan(now):
                assert not abs(was) < largest
            else:
                assert now == pytest.approx(was, rel=1e-4, abs=step)
        is_float = Format.FLOAT_FREQUENCY in pmu.format
        if is_float or abs(sent.frequency_hz - pmu.nominal_hz) < 32.7:
            assert got.frequency_hz == pytest.approx(sent.frequency_hz, rel=1e-6, abs=6e-4, nan_ok=True)
        elif not abs(sent.frequency_hz - pmu.nominal_hz) < 32.8:
            assert math.isnan(got.frequency_hz)
        for was, now in zip(sent.analogs, got.analogs, strict=True):
            assert now == pytest.approx(was, rel=1e-6, nan_ok=True)


def test_pmus_are_chosen_by_source_idcode_or_station():
    devices = [Device(idcode, station=f"Station {idcode}") for idcode in (1, 2, 3, 4)]
    configurations, frames = (
        [each.configuration for each in devices],
        [each.data(each.idcode) for each in devices],
    )
    [served] = Served(configurations, pmus=[2, "station 3", 4], sources=["s0", "s1", "s2"]).frames(0, frames)
    assert [pmu.idcode for pmu in served.configuration.pmus] == [2, 3]
    assert [round(abs(block.phasors[0])) for block in served.pmus] == [1002, 1003]


def test_a_worse_clock_than_the_frames_is_marked_in_its_block():
    good, drifting = Device(1), Device(2)
    served = Served([good.configuration, drifting.configuration])
    [mixed] = served.frames(0, [good.data(0), drifting.data(0, quality=7)])
    assert (mixed.stamp.time_quality, [block.stat >> 6 for block in mixed.pmus]) == (0, [0, 5])  # both: 1 ms
    [relayed] = served.frames(1, [good.data(1), drifting.data(1, stat=1 << 6, quality=7)])
    assert [block.stat >> 6 for block in relayed.pmus] == [0, 1]  # the PMU's own word stands
    [alone] = served.frames(1, [None, drifting.data(1, quality=7)])
    assert (alone.stamp.time_quality, [block.stat for block in alone.pmus]) == (7, [Stat.INVALID, 0])


def test_a_frequency_sent_as_a_deviation_is_served_as_the_standard_asks():
    served = Served([(device := Device()).configuration])
    served.sets.sources = (SourceLayout("s0", device.configuration, frequency_is_deviation=True),)
    assert served.frames(0, [device.data(0, frequency_hz=0.25)])[0].pmus[0].frequency_hz == 60.25


def test_a_stream_of_slow_sources_has_their_rate():
    fast, slow = Device(1, rate=50), Device(2, rate=10)
    served = Served([fast.configuration, slow.configuration], sources=["s1"])
    counts = [len(served.raw(n, [fast.data(n), None if n % 5 else slow.data(n // 5)])) for n in range(10)]
    assert (served.configuration.data_rate, counts) == (10, [1, 0, 0, 0, 0] * 2)


def reduced(phasor_at, lost=(), flagged=()):
    """From 60 to 10 frames/s. Returns the times in seconds, and the blocks."""
    device = Device(rate=60)
    served, frames = Served([device.configuration], 60, rate=10), []
    for index in range(240):
        phasor, stat = (5e4, 0x8000) if index in flagged else (phasor_at(index / 60), 0)
        frames += served.frames(
            index, [None if index in lost else device.data(index, phasor=phasor, stat=stat)]
        )
    assert [frame.stamp for frame in frames] == [Stamp(SOC + n // 10, n % 10 * 100_000) for n in range(35)]
    return np.arange(5, 35) / 10, [frame.pmus[0] for frame in frames[5:]]


@pytest.mark.parametrize(
    ("hertz", "gain", "tolerance"), [(0.5, 1, 0.005), (1.5, 1, 0.005), (5.5, 0, 0.005), (9, 0, 0.005)]
)
def test_a_reduced_rate_keeps_slow_swings_in_phase_and_does_not_alias_fast_ones(hertz, gain, tolerance):
    times_s, blocks = reduced(lambda time_s: 1000 + 100 * math.cos(2 * math.pi * hertz * time_s))
    swing = (np.abs([block.phasors[0] for block in blocks]) - 1000) / 100
    np.testing.assert_allclose(swing, gain * np.cos(2 * np.pi * hertz * times_s), atol=tolerance)
    assert {block.stat for block in blocks} == {Stat.MODIFIED}


def test_a_reduced_rate_follows_a_turning_phasor_through_lost_and_flagged_frames():
    times_s, blocks = reduced(lambda time_s: cmath.rect(1000, 2 * math.pi * 4 * time_s), {61, 62, 120}, {91})
    expected = 1000 * np.exp(2j * np.pi * 4 * times_s)
    expected[times_s == 2] = np.nan
    np.testing.assert_allclose([block.phasors[0] for block in blocks], expected, rtol=1e-5)
    assert [time_s for time_s, block in zip(times_s, blocks, strict=True) if block.stat & Stat.INVALID] == [2]


def test_a_rate_that_does_not_divide_the_input_is_refused_with_the_choices():
    with pytest.raises(Unservable, match="1, 2, 5, 10, 25, 50"):
        Served([(device := Device()).configuration], rate=30).raw(0, [device.data(0)])


def test_estimated_buses_are_served_in_volts_and_marked_absent_when_unobservable():
    grid, device = load_site(KUNDUR_SITE / "phasord.toml").grid, Device()
    voltage_pu = np.full(len(grid.network.buses), cmath.rect(1.02, 0.3))
    voltage_pu[grid.network.find_bus(8)] = np.nan
    served = Served([device.configuration], grid=grid, estimated_buses=[7, 8])
    [frame] = served.frames(0, [device.data(0)], GridState(voltage_pu, None, grid.network, None))
    assert [(pmu.idcode, pmu.station) for pmu in frame.configuration.pmus[1:]] == [
        (50001, "EST 7"),
        (50002, "EST 8"),
    ]
    assert [block.stat for block in frame.pmus] == [0, Stat.MODIFIED, Stat.INVALID]
    assert frame.pmus[1].phasors[0] == pytest.approx(cmath.rect(1.02 * 230e3 / math.sqrt(3), 0.3))
    assert cmath.isnan(frame.pmus[2].phasors[0])


def test_a_stream_too_large_for_one_frame_is_refused_with_advice_to_split_it():
    one = Device().configuration
    assert Served([replace(one, pmus=one.pmus * 655)] * 2).frames(0, [None, None])  # 65,524 bytes of CFG-2
    with pytest.raises(Unservable, match=r"1,311 PMUs needs 65,574 bytes.*split it into 2"):
        Served([replace(one, pmus=one.pmus * count) for count in (655, 656)]).raw(0, [None, None])


def test_all_faults_of_the_outputs_are_reported_before_any_source_has_spoken():
    grid = load_site(KUNDUR_SITE / "phasord.toml").grid
    keys = [{"sources": ["nort"]}, {"estimated_buses": [99]}, {"estimated_buses": [7] * 1400}, {"rate": 7}]
    site = site_with({"north": 7}, grid, align={"rate": 60}, output=[OUTPUT | each for each in keys])
    with pytest.raises(InputError) as refusal:
        check_outputs(site)
    for words in ("did you mean 'north'", "already uses", "no bus 99", "split it", "does not divide"):
        assert words in str(refusal.value)
