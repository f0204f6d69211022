import sys
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from phasord.protocol import ConfigurationFrame, Decoder, Framer, FrameType, Stamp, encode
from phasord.protocol._envelope import checksum
from tests.support.frames import Device, cfg3_with_one_crc, large_configuration

DEVICE = Device()
FRAMES = [DEVICE.cfg(), *map(DEVICE.data, range(5))]
FALSE_HEADER = b"\xaa\x31\xff\xf0"
SHORT_FALSE = b"\xaa\x01\x00\x18"


def cut(data, cuts):
    framer = Framer()
    pieces = (data[start:end] for start, end in pairwise([0, *sorted(cuts), len(data)]))
    return [frame for piece in pieces for frame in framer.feed(piece)], framer


def flipped(frame, at):
    return frame[:at] + bytes([frame[at] ^ 0x10]) + frame[at + 1 :]


junk = st.lists(
    st.binary(max_size=20)
    | st.sampled_from(
        [b"\xaa", b"\xaa\x01", FALSE_HEADER, FRAMES[1][:20], FALSE_HEADER * 40, SHORT_FALSE * 40]
    ),
    max_size=3,
)


@given(st.lists(junk, min_size=len(FRAMES), max_size=len(FRAMES)), st.sets(st.integers(0, 1500)))
def test_every_frame_comes_out_whatever_lies_between_and_however_the_bytes_are_cut(junks, cuts):
    data = b"".join(b"".join(before) + frame for before, frame in zip(junks, FRAMES, strict=True))
    frames, framer = cut(data, cuts)
    assert frames == FRAMES
    assert framer.skipped_bytes == len(data) - sum(map(len, FRAMES))


@pytest.mark.parametrize("step", [1, 7, 10_000])
@pytest.mark.parametrize("at", [2, 3, 4, 20, len(FRAMES[2]) - 1])
def test_a_damaged_frame_is_counted_once_and_costs_no_other(at, step):
    data = b"".join([*FRAMES[:2], flipped(FRAMES[2], at), *FRAMES[3:]])
    frames, framer = cut(data, range(0, len(data), step))
    assert (frames, framer.damaged_frames) == (FRAMES[:2] + FRAMES[3:], 1)


def test_a_false_header_does_not_hold_up_the_frame_behind_it():
    framer = Framer()
    assert framer.feed(FALSE_HEADER) == []
    assert framer.feed(FRAMES[1]) == [FRAMES[1]]


def test_frames_of_the_2024_edition_are_counted_as_unsupported_and_not_misread():
    newer = b"\xaa\x83" + FRAMES[1][2:-2]
    frames, framer = cut(newer + checksum(newer).to_bytes(2) + FRAMES[2], [])
    assert (frames, framer.unsupported_frames, framer.damaged_frames) == ([FRAMES[2]], 1, 0)


def test_a_frame_cut_short_by_the_end_is_damage():
    _, framer = cut(FRAMES[1] + FRAMES[2][:-3], [])
    assert (framer.flush(), framer.damaged_frames) == ([], 1)


def test_a_flood_of_false_headers_takes_work_in_proportion_to_its_length():
    checked = []
    framer = Framer(lambda data: checked.append(len(data)) or checksum(data))
    flood = FALSE_HEADER * 40_000
    frames = [
        frame for start in range(0, len(flood), 1400) for frame in framer.feed(flood[start : start + 1400])
    ]
    frames += [frame for good in FRAMES for frame in framer.feed(good)]
    assert frames[-len(FRAMES) :] == FRAMES
    assert sum(checked) < 100 * len(flood)  # checking each in full would take 10,000 times its length


@pytest.mark.parametrize(
    "header", [FALSE_HEADER, SHORT_FALSE, b"\xaa\x01", b"\xaa\x01\x00\x00", FRAMES[1][:6]]
)
def test_a_flood_of_false_headers_costs_no_python_for_each_and_no_good_frame(header):
    flood = header * (100_000 // len(header))
    data, calls = b"".join([*FRAMES[:2], flood, *FRAMES[2:]]), []
    cut(flood[:1000], [])  # the sieve makes its table
    sys.setprofile(lambda *_: calls.append(1))
    try:
        frames, framer = cut(data, range(0, len(data), 16_384))
    finally:
        sys.setprofile(None)
    assert (frames, framer.skipped_bytes) == (FRAMES, len(flood))
    assert len(calls) < len(flood) / 20


@pytest.mark.parametrize("step", [1400, 65_535, 10**6])
@pytest.mark.parametrize("pmus", [70, 200])
def test_a_fragmented_cfg3_with_one_crc_at_its_end_is_read_as_one_with_a_crc_on_each(pmus, step):
    configuration = large_configuration(pmus)
    data = FRAMES[1] + cfg3_with_one_crc(configuration) * 2 + FRAMES[2]
    frames, framer = cut(data, [len(FRAMES[1]) + 7, *range(0, len(data), step)])
    usual = encode(ConfigurationFrame(7, Stamp(), configuration, FrameType.CFG3))
    assert b"".join(frames) == FRAMES[1] + usual * 2 + FRAMES[2]
    assert (framer.skipped_bytes, framer.damaged_frames) == (0, 0)
    assert list(map(Decoder().decode, frames[1:-1]))[-1].configuration == configuration


@pytest.mark.parametrize("at", [1000, 65_535 + 15, 65_535 + 100])
def test_damage_to_such_a_configuration_is_counted_and_costs_nothing_that_follows(at):
    good = cfg3_with_one_crc(large_configuration(70))
    frames, framer = cut(flipped(good, at) + FRAMES[1] + good, range(0, 2 * len(good), 1400))
    assert (frames[0], len(frames)) == (FRAMES[1], 3)
    assert (framer.skipped_bytes, framer.damaged_frames) == (len(good), 1)
