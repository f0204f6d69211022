import cmath
import math
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from phasord.protocol import (
    AnalogChannel,
    Command,
    CommandFrame,
    Configuration,
    ConfigurationFrame,
    DataFrame,
    Decoder,
    DigitalWord,
    Format,
    Framer,
    FrameType,
    HeaderFrame,
    PhasorChannel,
    PmuConfiguration,
    PmuData,
    ProtocolError,
    Stamp,
    encode,
)
from phasord.protocol._envelope import checksum, wrap
from tests.support import strategies
from tests.support.frames import SOC, Device
from tests.support.peers import tshark_decodes

# Checked with Wireshark's dissector: station "Süd", integer polar, Y = 10, theta = 0.5, M = 2, B = 1.
CFG3 = bytes.fromhex(
    "aa52006b00076553f100000000000000000f424000010453c3bc6400070000000000000000000000000000000000010001000100000256"
    "41015000000400412000003f000000400000003f8000007f8000007f8000007f8000005000009c4000004e2000010003fffbc8d8"
)
CFG3_DATA = bytes.fromhex("aa01001c00076553f1000000000000009c402710ffe70096006422ad")


def decode_all(data):
    decoder = Decoder()
    return [frame for frame in map(decoder.decode, Framer().feed(data)) if frame]


def rewrapped(frame, edit):
    return wrap(FrameType(frame[1] >> 4), 7, Stamp(), edit(frame[14:-2]))


def test_the_checksum_gives_the_standards_examples():
    assert [checksum(text) for text in (b"ABCD", b"123456", b"abc")] == [0xBFFA, 0x2EF4, 0x514A]


def test_a_command_is_written_as_in_the_standards_annex():
    frame = CommandFrame(7734, Stamp(0x44856030, 0x0BBFD0, 0x0F), Command.DATA_ON)
    assert encode(frame).hex() == "aa4100121e36448560300f0bbfd00002ce00"


def test_a_cfg3_scales_and_turns_integer_data():
    described, data = decode_all(CFG3 + CFG3_DATA)
    assert (described.configuration.pmus[0].station, described.configuration.rate_hz * 5) == ("Süd", 1)
    assert described.configuration.pmus[0].details.latitude_deg is None
    block = data.pmus[0]
    assert cmath.polar(block.phasors[0]) == pytest.approx((400_000, 0.5))
    assert (block.frequency_hz, block.rocof_hz_s, *block.analogs) == pytest.approx((49.975, 1.5, 201))
    assert encode(described) + encode(data) == CFG3 + CFG3_DATA


@settings(max_examples=40)
@given(st.data(), st.sampled_from([FrameType.CFG1, FrameType.CFG2, FrameType.CFG3]), strategies.stamps)
def test_any_configuration_survives_a_round_trip(data, kind, stamp):
    is_cfg3 = kind is FrameType.CFG3
    frame = ConfigurationFrame(9, stamp, data.draw(strategies.configurations(is_cfg3)), kind, 1 + is_cfg3)
    assert decode_all(encode(frame)) == [frame]


@settings(max_examples=60)
@given(st.data())
def test_any_data_reads_the_same_after_being_written_again(data):
    configuration = data.draw(strategies.configurations(cfg3=False))
    decoder = Decoder(configuration)
    first = decoder.decode(data.draw(strategies.data_frames(configuration)))
    again = decoder.decode(encode(first))
    for before, after in zip(first.pmus, again.pmus, strict=True):
        assert (after.stat, after.digitals) == (before.stat, before.digitals)
        np.testing.assert_allclose(after.phasors, before.phasors, rtol=1e-4, atol=1e-40)
        np.testing.assert_allclose(*([x.frequency_hz, x.rocof_hz_s, *x.analogs] for x in (after, before)))


@given(strategies.stamps, strategies.words, st.binary(max_size=8), strategies.names, st.sampled_from([1, 2]))
def test_commands_and_headers_survive_a_round_trip(stamp, command, extension, text, version):
    frames = [CommandFrame(1, stamp, command, extension, version), HeaderFrame(1, stamp, text, version)]
    assert decode_all(b"".join(map(encode, frames))) == frames


@pytest.mark.parametrize("word", range(16))
def test_absent_data_is_nan_in_every_format_and_never_zero(word):
    pmu = PmuConfiguration("S", 1, Format(word), (PhasorChannel("V"),), (AnalogChannel("A"),))
    configuration = Configuration((pmu,), 50)
    block = (
        Decoder(configuration)
        .decode(encode(DataFrame(1, Stamp(), (PmuData.absent(pmu),), configuration)))
        .pmus[0]
    )
    assert block.stat >> 14 == 0b10
    assert all(map(cmath.isnan, (*block.phasors, block.frequency_hz, block.rocof_hz_s, *block.analogs)))


def test_a_value_too_large_for_an_integer_is_sent_as_absent_rather_than_clipped():
    device = Device(format=Format(0))
    assert cmath.isnan(decode_all(device.cfg() + device.data(0, phasor=40_000))[1].pmus[0].phasors[0])


def test_a_cfg1_is_never_used_to_read_data():
    device = Device()
    with pytest.raises(ProtocolError, match="before any configuration"):
        decode_all(device.cfg(type=FrameType.CFG1) + device.data(0))


def test_data_of_the_wrong_size_is_refused():
    with pytest.raises(ProtocolError, match="its configuration says"):
        decode_all(Device().cfg() + Device(names=("A", "B")).data(0))


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (lambda body: bytes(4) + body[4:], "TIME_BASE is 0"),
        (lambda body: body[:-2] + bytes(2), "DATA_RATE is 0"),
        (lambda body: body[:4] + b"\xff\xff" + body[6:], "run past the end"),
        (lambda body: body + bytes(4), "4 bytes unexplained"),
    ],
)
def test_an_impossible_configuration_is_refused_with_its_reason(edit, reason):
    with pytest.raises(ProtocolError, match=reason):
        decode_all(rewrapped(Device().cfg(), edit))


@pytest.mark.parametrize(
    ("sent", "read"), [(b"S\xfcd", "Süd"), ("Süd".encode(), "Süd"), (b"AB\0junk", "AB"), (b"", "")]
)
def test_names_are_read_however_they_are_padded_and_encoded(sent, read):
    frame = rewrapped(Device().cfg(), lambda body: body[:6] + sent.ljust(16, b"\0") + body[22:])
    assert decode_all(frame)[0].configuration.pmus[0].station == read


def test_a_float_channel_whose_cfg3_scale_is_unset_is_taken_as_it_comes():
    pmu = PmuConfiguration("S", 7, phasors=(PhasorChannel("V", scale=0.0),))
    described = encode(ConfigurationFrame(7, Stamp(), Configuration((pmu,), 50), FrameType.CFG3))
    assert abs(decode_all(described + Device().data(0))[1].pmus[0].phasors[0]) == pytest.approx(1000)


def test_a_large_cfg3_is_fragmented_and_joined_and_a_lost_fragment_is_noticed():
    pmu = PmuConfiguration("S", 1, phasors=tuple(PhasorChannel(f"{n:0200}") for n in range(100)))
    configuration = Configuration(tuple(replace(pmu, idcode=n) for n in range(10)), 30)
    fragments = Framer().feed(encode(ConfigurationFrame(1, Stamp(), configuration, FrameType.CFG3)))
    assert [int.from_bytes(fragment[14:16]) for fragment in fragments] == [1, 2, 3, 65535]
    [joined] = decode_all(b"".join(fragments[:2] + fragments))  # a new first fragment starts afresh
    assert [block.phasors[99].name for block in joined.configuration.pmus] == [f"{99:0200}"] * 10
    for lost in range(3):
        with pytest.raises(ProtocolError):
            decode_all(b"".join(fragments[:lost] + fragments[lost + 1 :]))
    with pytest.raises(ValueError, match="over the limit"):
        encode(ConfigurationFrame(1, Stamp(), replace(configuration, pmus=configuration.pmus * 4)))


def test_tshark_reads_every_frame_and_format_that_we_write(tmp_path):
    def pmu(word):
        scale = 1.0 if word & 2 else 10.0
        channels = (PhasorChannel("V", scale=scale),), (AnalogChannel("A"),), (DigitalWord(("BIT",)),)
        return PmuConfiguration(f"FORMAT {word}", word + 1, Format(word), *channels, 50)

    configuration, stamp = Configuration(tuple(map(pmu, range(16))), 50), Stamp(SOC, 20_000)
    data = DataFrame(
        1,
        stamp,
        (PmuData(0, (cmath.rect(130_000, math.radians(30)),), 49.95, 0.25, (12,), (5,)),) * 16,
        configuration,
    )
    frames = [CommandFrame(1, stamp, Command.SEND_CFG2), HeaderFrame(1, stamp, "hello")]
    frames += [
        ConfigurationFrame(1, stamp, configuration, FrameType.CFG1),
        ConfigurationFrame(1, stamp, configuration),
        data,
    ]
    frames += [ConfigurationFrame(1, stamp, configuration, FrameType.CFG3), data]
    text = tshark_decodes(list(map(encode, frames)), tmp_path)
    phasors = np.array(re.findall(r'Phasor #1: "V *", +([\d.]+) ?V ∠ *([\d.]+)°', text), float)
    np.testing.assert_allclose(phasors, [(130_000, 30)] * 32, rtol=2e-4)
    assert len(re.findall(r"49\.95", text)) == 32


@pytest.mark.parametrize("kind", [FrameType.CFG2, FrameType.CFG3])
def test_a_new_configuration_reads_as_it_would_alone_though_its_unchanged_pmus_are_not_read_again(kind):
    first, second, third = (PmuConfiguration(f"S{k}", k, phasors=(PhasorChannel("VA"),)) for k in (1, 2, 3))
    renamed = PmuConfiguration("S2", 2, phasors=(PhasorChannel("VB"),))
    decoder, read = Decoder(), []
    for pmus in ((first, second), (third, renamed, second, first), (second,)):
        frame = encode(ConfigurationFrame(1, Stamp(), Configuration(pmus, 60), kind))
        read.append(decoder.decode(frame).configuration)
        assert read[-1] == Decoder().decode(frame).configuration
    assert read[1].pmus[3] is read[0].pmus[0]
