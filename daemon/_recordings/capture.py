"""The TCP and UDP payloads of a pcap or pcapng file, in order. Its addresses are only labels."""

import ipaddress
import logging
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import dpkt

from phasord.grid._input.errors import InputError, Problem

_log = logging.getLogger(__name__)
_PCAP_MAGIC = {
    b"\xa1\xb2\xc3\xd4": ">",
    b"\xa1\xb2\x3c\x4d": ">",
    b"\xd4\xc3\xb2\xa1": "<",
    b"\x4d\x3c\xb2\xa1": "<",
}
_PCAPNG_MAGIC = b"\x0a\x0d\x0d\x0a"
_MAX_RECORD_BYTES = 2**24
_MOST_OUT_OF_ORDER = 256
_MOST_FRAGMENTED = 64
_MOST_WRAPPERS = 12
# Bytes before the IP header, by link type: BSD loopback and raw IP.
_BARE_HEADERS = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0}
# Where the EtherType stands and where the header ends: Ethernet, and Linux's two cooked forms.
_TYPED_HEADERS = {1: (12, 14), 113: (14, 16), 276: (0, 20)}
_IP, _IP6, _BRIDGED, _ERSPAN_2, _ERSPAN_3 = 0x0800, 0x86DD, 0x6558, 0x88BE, 0x22EB
# Headers that end in the next EtherType: VLAN tags, HSR's (IEC 62439-3), and a tunnelled Ethernet header.
_WRAPPER_BYTES = {0x8100: 4, 0x88A8: 4, 0x9100: 4, 0x9200: 4, 0x892F: 6, _BRIDGED: 14}


class Flow(NamedTuple):
    """One direction of one conversation."""

    transport: str
    sender: str
    receiver: str


def is_capture(start: bytes) -> bool:
    return start[:4] in (*_PCAP_MAGIC, _PCAPNG_MAGIC)


def read_capture(file: IO[bytes], path: Path) -> Iterator[tuple[Flow, bytes]]:
    connections: dict[Flow, _Reassembly] = {}
    fragments: dict[tuple[bytes, int], dict[int, tuple[bytes, bool]]] = {}
    for link_type, packet in _packets(file, path):
        try:
            ip = _ip_packet(link_type, packet, path)
            segment = _whole_segment(ip, fragments) if ip else None
        except (dpkt.UnpackError, struct.error, AttributeError, IndexError):
            continue  # other traffic, or cut short by the capture
        if not isinstance(segment, dpkt.tcp.TCP | dpkt.udp.UDP):
            continue
        transport = "tcp" if isinstance(segment, dpkt.tcp.TCP) else "udp"
        flow = Flow(transport, _endpoint(ip.src, segment.sport), _endpoint(ip.dst, segment.dport))
        if transport == "udp":
            yield flow, bytes(segment.data)
        else:
            yield flow, connections.setdefault(flow, _Reassembly()).add(segment)
    for flow, connection in connections.items():
        yield flow, connection.drain(everything=True)


class _Reassembly:
    """Orders one direction of a TCP connection, drops what was sent twice, and skips what was not captured."""

    def __init__(self) -> None:
        self._next: int | None = None
        self._opened_at: int | None = None
        self._ahead: dict[int, bytes] = {}

    def add(self, segment: Any) -> bytes:
        if segment.flags & dpkt.tcp.TH_SYN:
            if segment.seq == self._opened_at:
                return b""
            rest = self.drain(everything=True)
            self._opened_at, self._next = segment.seq, segment.seq + 1
            return rest
        if not segment.data:
            return b""
        self._next = segment.seq if self._next is None else self._next
        start = self._next + (segment.seq - self._next + 2**31) % 2**32 - 2**31
        if len(segment.data) > len(self._ahead.get(start, b"")):
            self._ahead[start] = bytes(segment.data)
        return self.drain(everything=False)

    def drain(self, everything: bool) -> bytes:
        parts = []
        while self._ahead and self._next is not None:
            start = min(self._ahead)
            if start > self._next and not everything and len(self._ahead) <= _MOST_OUT_OF_ORDER:
                break
            data = self._ahead.pop(start)
            parts.append(data[max(0, self._next - start) :])
            self._next = max(self._next, start + len(data))
        return b"".join(parts)


def _endpoint(address: bytes, port: int) -> str:
    return (
        f"{ipaddress.ip_address(address)}:{port}"
        if len(address) == 4
        else f"[{ipaddress.ip_address(address)}]:{port}"
    )


def _ip_packet(link_type: int, packet: bytes, path: Path) -> Any:
    if link_type in _TYPED_HEADERS:
        type_at, length = _TYPED_HEADERS[link_type]
        return _unwrapped(int.from_bytes(packet[type_at : type_at + 2]), packet[length:])
    if link_type not in _BARE_HEADERS:
        raise InputError(
            Problem(f"link type {link_type} is not supported; capture on Ethernet or loopback", path)
        )
    packet = packet[_BARE_HEADERS[link_type] :]
    return _unwrapped({4: _IP, 6: _IP6}.get(packet[0] >> 4, 0), packet)


def _unwrapped(ether_type: int, payload: bytes) -> Any:
    """The innermost IP packet, under the tags of a substation's network and the tunnel of a mirrored port."""
    for _ in range(_MOST_WRAPPERS):
        if length := _WRAPPER_BYTES.get(ether_type):
            ether_type, payload = int.from_bytes(payload[length - 2 : length]), payload[length:]
        elif ether_type == _IP and payload[9] == dpkt.ip.IP_PROTO_GRE:
            ether_type, payload = _under_gre(payload[4 * (payload[0] & 0xF) :])
        elif ether_type == _IP6 and payload[6] == dpkt.ip.IP_PROTO_GRE:
            ether_type, payload = _under_gre(payload[40:])
        else:
            break
    if ether_type in (_IP, _IP6):
        return dpkt.ip.IP(payload) if ether_type == _IP else dpkt.ip6.IP6(payload)
    # dpkt knows the rarer ones, such as MPLS and SNAP.
    inner = dpkt.ethernet.Ethernet(bytes(12) + ether_type.to_bytes(2) + payload).data
    return inner if isinstance(inner, dpkt.ip.IP | dpkt.ip6.IP6) else None


def _under_gre(packet: bytes) -> tuple[int, bytes]:
    """A checksum, a key and a sequence number take four bytes each. ERSPAN I has no header, nor that number."""
    flags, ether_type = struct.unpack_from(">HH", packet)
    payload = packet[4 + 4 * (flags & 0xB000).bit_count() :]
    if ether_type == _ERSPAN_2:
        return _BRIDGED, payload[8 if flags & 0x1000 else 0 :]
    if ether_type == _ERSPAN_3:
        return _BRIDGED, payload[20 if payload[11] & 1 else 12 :]
    return ether_type, payload


def _whole_segment(ip: Any, fragments: dict[tuple[bytes, int], dict[int, tuple[bytes, bool]]]) -> Any:
    """Join the IP fragments of a large datagram, such as a configuration over UDP."""
    if isinstance(ip, dpkt.ip.IP):
        identity, offset, more = ip.id, ip.offset * 8, bool(ip.mf)
    elif header := ip.extension_hdrs.get(dpkt.ip.IP_PROTO_FRAGMENT):
        identity, offset, more = header.id, header.frag_off * 8, bool(header.m_flag)
    else:
        return ip.data
    if not (offset or more) or ip.p != dpkt.ip.IP_PROTO_UDP:
        return ip.data
    parts = fragments.setdefault((ip.src, identity), {})
    parts[offset] = bytes(ip.data), more
    if len(fragments) > _MOST_FRAGMENTED:
        del fragments[next(iter(fragments))]
    joined, more = b"", True
    while more and parts.get(len(joined), (b"",))[0]:
        data, more = parts[len(joined)]
        joined += data
    if more:
        return None
    fragments.pop((ip.src, identity), None)
    return dpkt.udp.UDP(joined)


def _packets(file: IO[bytes], path: Path) -> Iterator[tuple[int, bytes]]:
    """dpkt's own readers take one link type per file, and trust a record's length with an allocation."""

    def read(size: int) -> bytes:
        if not 0 <= size <= _MAX_RECORD_BYTES or len(data := file.read(size)) < size:
            raise struct.error
        return data

    magic = file.read(4)
    try:
        if order := _PCAP_MAGIC.get(magic):
            link_type = struct.unpack(f"{order}16xI", read(20))[0] & 0xFFFF
            while header := file.read(16):
                yield link_type, read(struct.unpack(f"{order}8xI4x", header)[0])
            return
        links: list[int] = []
        while magic:
            start = read(8)
            if magic == _PCAPNG_MAGIC:  # a new section
                order, links = "<" if start[4] == 0x4D else ">", []
            kind, size = struct.unpack(f"{order}II", magic + start[:4])
            body = start[4:] + read(size - 12)
            if kind == 1:
                links.append(struct.unpack_from(f"{order}H", body)[0])
            elif kind == 6:
                interface, length = struct.unpack_from(f"{order}I8xI", body)
                yield links[interface], body[20 : 20 + length]
            elif kind == 3:
                yield links[0], body[4:-4]
            magic = file.read(4)
    except (struct.error, IndexError):
        _log.warning("%s is cut short or damaged; using the packets before that point", path)
