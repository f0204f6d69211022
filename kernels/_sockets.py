"""Reading every ready socket in one call, through Linux's C library, and finding the usual frames."""

import platform

import numpy as np
from numba import types

from phasord.kernels._crc import short_checksum
from phasord.kernels._jit import Bytes, Ints, kernel

# `struct epoll_event`, in 32-bit words. It is packed on x86 alone.
EVENT_WORDS = 3 if platform.machine() in ("x86_64", "i686") else 4
_DESCRIPTOR_WORD = EVENT_WORDS - 2
MOST_READ_BYTES = 2**16
"""Room for the largest datagram."""
ADDRESS_WORDS = 4
"""Room for a `struct sockaddr_in6`, in 64-bit words."""
_MSG_DONTWAIT = 0x40
_EPOLL_CTL_MOD, _EPOLLIN = 3, 0x1
ON_ARRIVAL = _EPOLLIN | 0x2000 | 2**31
"""With `EPOLLRDHUP` and `EPOLLET`: a TCP socket is reported once for what has come, and not looked at again."""
_IDCODE_AT, _HEAD_BYTES, _STAT_AT = 4, 6, 14

_epoll_wait = types.ExternalFunction(
    "epoll_wait", types.intc(types.intc, types.uintp, types.intc, types.intc)
)
_epoll_ctl = types.ExternalFunction("epoll_ctl", types.intc(types.intc, types.intc, types.intc, types.uintp))
_recv = types.ExternalFunction("recv", types.intp(types.intc, types.uintp, types.uintp, types.intc))
_recvfrom = types.ExternalFunction(
    "recvfrom", types.intp(types.intc, types.uintp, types.uintp, types.intc, types.uintp, types.uintp)
)
_errno_location = types.ExternalFunction("__errno_location", types.CPointer(types.intc)())


@kernel
def read_ready(
    epoll: int, events: Bytes, wanted: Ints, buffer: Bytes, descriptors: Ints, sizes: Ints
) -> tuple[int, int]:
    """Read once from each ready socket, end to end into `buffer`. Returns the counts of reads and of bytes.

    A read's size is 0 at the end of a stream, and minus its `errno` on a failure. `wanted` has, by descriptor, the
    events that each is registered for. One that may have more to tell is registered anew, so that it is reported
    again even `ON_ARRIVAL`.
    """
    words = events.view(np.uint32)
    count = used = 0
    for index in range(_epoll_wait(epoll, events.ctypes.data, len(descriptors), 0)):
        event = words[index * EVENT_WORDS :]
        descriptor, is_emptied = event[_DESCRIPTOR_WORD], False
        if used + MOST_READ_BYTES <= len(buffer):
            size = _recv(descriptor, buffer[used:].ctypes.data, MOST_READ_BYTES, _MSG_DONTWAIT)
            descriptors[count], sizes[count] = descriptor, size if size >= 0 else -_errno_location()[0]
            count, used = count + 1, used + max(size, 0)
            is_emptied = 0 < size < MOST_READ_BYTES and event[0] == _EPOLLIN
        if not is_emptied:
            event[0] = wanted[descriptor]
            _epoll_ctl(epoll, _EPOLL_CTL_MOD, descriptor, event.ctypes.data)
    return count, used


@kernel
def cut_steady_frames(
    buffer: Bytes, descriptors: Ints, sizes: Ints, signatures: Ints, frames: Ints, others: Ints
) -> tuple[int, int]:
    """Sort the reads of `read_ready`. Returns the counts of `frames` and of `others`.

    A socket's signature is the first six bytes of its steady frames, and the first byte of their STAT, as one
    number; 0 if it has none. A read that is nothing but such frames, with good CRCs and rising stamps, goes
    to the columns of `frames` as descriptor, start, end and stamp. Any other goes whole to those of
    `others`, as descriptor, start and size.
    """
    frame_count = other_count = end = 0
    for read in range(len(sizes)):
        descriptor, start, end = descriptors[read], end, end + max(sizes[read], 0)
        signature, at, count = signatures[descriptor], start, frame_count
        size = signature >> 24 & 0xFFFF
        while size and at + size <= end and count < frames.shape[1]:
            frame = buffer[at : at + size]
            stamp = _number(frame[_HEAD_BYTES:_STAT_AT])
            if not _is_steady(frame, signature) or (at > start and stamp <= frames[3, count - 1]):
                break
            frames[0, count], frames[1, count], frames[2, count] = descriptor, at, at + size
            frames[3, count] = stamp
            at, count = at + size, count + 1
        if at == end > start:
            frame_count = count
        else:
            others[0, other_count], others[1, other_count] = descriptor, start
            others[2, other_count] = sizes[read]
            other_count += 1
    return frame_count, other_count


@kernel
def read_datagrams(
    epoll: int, events: Bytes, buffer: Bytes, datagrams: Ints, senders: Ints
) -> tuple[int, int]:
    """Empty the ready sockets end to end into `buffer`. Returns the counts of datagrams and of bytes.

    The columns of `datagrams` get descriptor, start and end, and the rows of `senders` the addresses. Each socket
    has an equal share of the room, so that a flood on one port does not shut out the others.
    """
    words, length = events.view(np.int32), np.empty(1, np.uint32)
    ready = _epoll_wait(epoll, events.ctypes.data, len(senders), 0)
    count = used = 0
    for event in range(ready):
        descriptor = words[event * EVENT_WORDS + _DESCRIPTOR_WORD]
        most_count = count + (len(senders) - count) // (ready - event)
        most_used = used + (len(buffer) - MOST_READ_BYTES - used) // (ready - event)
        while count < most_count and used <= most_used:
            senders[count], length[0] = 0, 8 * ADDRESS_WORDS
            place, address = buffer[used:].ctypes.data, senders[count].ctypes.data
            size = _recvfrom(descriptor, place, MOST_READ_BYTES, _MSG_DONTWAIT, address, length.ctypes.data)
            if size < 0:
                break
            datagrams[0, count], datagrams[1, count], datagrams[2, count] = descriptor, used, used + size
            count, used = count + 1, used + size
    return count, used


@kernel
def count_steady_datagrams(
    buffer: Bytes,
    datagrams: Ints,
    senders: Ints,
    first: int,
    keys: Ints,
    signatures: Ints,
    speakers: Ints,
    stamps: Ints,
    frames: Ints,
) -> int:
    """How many of those that `read_datagrams` gave, from the `first` on, are one steady frame each.

    A stream's number is the place of its descriptor and IDCODE in the rising `keys`. By that number go its
    signature, the address that speaks for it, and its last stamp, which must rise. `frames` is filled as by
    `cut_steady_frames`, with these numbers for descriptors.
    """
    for count in range(len(senders) - first):
        datagram = first + count
        start, end = datagrams[1, datagram], datagrams[2, datagram]
        frame = buffer[start:end]
        key = datagrams[0, datagram] << 16 | _number(frame[_IDCODE_AT:_HEAD_BYTES])
        stream, stamp = np.searchsorted(keys, key), _number(frame[_HEAD_BYTES:_STAT_AT])
        if stream == len(keys) or keys[stream] != key or stamp <= stamps[stream]:
            return count
        for word in range(ADDRESS_WORDS):
            if senders[datagram, word] != speakers[stream, word]:
                return count
        if not _is_steady(frame, signatures[stream]):
            return count
        frames[0, count], frames[1, count], frames[2, count] = stream, start, end
        frames[3, count] = stamps[stream] = stamp
    return len(senders) - first


@kernel
def _is_steady(frame: Bytes, signature: int) -> bool:
    if not signature or len(frame) != signature >> 24 & 0xFFFF:
        return False
    return _number(frame[:_HEAD_BYTES]) << 8 | frame[_STAT_AT] == signature and not short_checksum(frame)


@kernel
def _number(big_endian: Bytes) -> int:
    number = 0
    for byte in big_endian:
        number = number << 8 | np.int64(byte)  # type: ignore[assignment]
    return number
