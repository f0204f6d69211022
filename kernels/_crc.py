"""The CRC-CCITT of a frame; of a long one, a word at a time."""

from binascii import crc_hqx

import numpy as np

from phasord.kernels._jit import Bytes, kernel

_DEGREE_WORDS = 16
_START = np.frombuffer(b"\xff\xff" + bytes(6), np.uint64)[0]
_TABLES = np.array(
    [[crc_hqx(bytes([byte] + [0] * zeros), 0) for byte in range(256)] for zeros in range(4)], np.uint16
)
"""The CRC of each byte with 0 to 3 zeros after it."""


@kernel
def checksum(frame: bytes) -> int:
    """`frame` has at least 136 bytes.

    The polynomial's 64th power, x^1024 + x^768 + x^320 + 1, is a multiple of it with whole words
    between its terms. So dividing by that first takes three exclusive ors per word, and leaves a
    little over 128 bytes with the same CRC.
    """
    data = np.frombuffer(frame, np.uint8)
    whole = len(data) // 8 * 8
    words = data[:whole].view(np.uint64)
    count = len(words) - _DEGREE_WORDS
    padded = np.zeros(len(words) + _DEGREE_WORDS, np.uint64)
    quotient, near, middle, far = padded[16:], padded[12:], padded[5:], padded
    quotient[0] = words[0] ^ _START
    for at in range(1, count):
        quotient[at] = words[at] ^ near[at] ^ middle[at] ^ far[at]
    remainder = np.empty(_DEGREE_WORDS, np.uint64)
    for at in range(count, len(words)):
        remainder[at - count] = words[at] ^ near[at] ^ middle[at] ^ far[at]
    crc = 0
    for byte in remainder.view(np.uint8):
        crc = _advance(crc, byte)
    for byte in data[whole:]:
        crc = _advance(crc, byte)
    return crc


@kernel
def short_checksum(frame: Bytes) -> int:
    """For other kernels. Of each four bytes, only the first two have to wait for the CRC so far."""
    crc, whole = np.uint64(0xFFFF), len(frame) // 4 * 4
    for at in range(0, whole, 4):
        first, second = crc >> np.uint8(8) ^ frame[at], crc & np.uint8(0xFF) ^ frame[at + 1]
        crc = np.uint64(
            _TABLES[3, first] ^ _TABLES[2, second] ^ _TABLES[1, frame[at + 2]] ^ _TABLES[0, frame[at + 3]]
        )
    rest = int(np.int64(crc))
    for byte in frame[whole:]:
        rest = _advance(rest, byte)
    return rest


@kernel
def _advance(crc: int, byte: np.uint8) -> int:
    mixed = crc >> 8 ^ int(byte)
    mixed ^= mixed >> 4
    return (crc << 8 ^ mixed << 12 ^ mixed << 5 ^ mixed) & 0xFFFF
