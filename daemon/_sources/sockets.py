"""Opening sockets, for sources and outputs alike: IPv4 and IPv6, multicast, TLS."""

import asyncio
import logging
import os
import random
import socket
import ssl
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from ipaddress import IPv4Address, ip_address
from typing import Any, Literal, TypeVar

from phasord.daemon._settings.endpoints import Endpoint, TlsSettings, show_address

_log = logging.getLogger(__name__)
_Protocol = TypeVar("_Protocol", bound=asyncio.BaseProtocol)

CONNECT_TIMEOUT_S = 4.0
_UDP_BUFFER_BYTES = 2**23  # what arrives during a pause waits here; the kernel caps it at net.core.rmem_max
_ACCEPT_BACKLOG = 1024
_FIRST_RETRY_S = 0.2
_LONGEST_RETRY_S = 2.0


class Backoff:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._delay_s = _FIRST_RETRY_S

    async def wait(self) -> None:
        # Jitter, so that a thousand connections that fell together do not return together.
        await asyncio.sleep(self._delay_s * random.uniform(0.5, 1.0))
        self._delay_s = min(2 * self._delay_s, _LONGEST_RETRY_S)


def explain(error: BaseException) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its TLS certificate is refused: {error.verify_message}"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {(getattr(error, 'reason', None) or str(error)).lower().replace('_', ' ')}"
    if isinstance(error, TimeoutError):
        return "no answer"
    if isinstance(error, ConnectionError):
        return os.strerror(error.errno) if error.errno else "the peer closed the connection"
    return getattr(error, "strerror", None) or str(error)


def tls_context(tls: TlsSettings, is_server: bool) -> ssl.SSLContext:
    """Raises OSError. A renewed file takes effect at the next connection."""
    try:
        changed_ns = tuple(path.stat().st_mtime_ns for path in (tls.ca, tls.certificate, tls.key) if path)
    except OSError as error:
        raise OSError(f"{error.filename}: {error.strerror}") from None
    return _tls_context(tls, is_server, changed_ns)


@lru_cache(maxsize=1024)
def _tls_context(tls: TlsSettings, is_server: bool, changed_ns: tuple[int, ...]) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if is_server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        what = f"{tls.ca} is not a readable PEM file of certificates"
        if tls.ca:
            context.load_verify_locations(tls.ca)
            context.verify_mode = ssl.CERT_REQUIRED
        elif not is_server:
            context.load_default_certs()
        what = f"{tls.certificate} and its key are not a readable, unencrypted PEM pair"
        if tls.certificate:
            context.load_cert_chain(tls.certificate, tls.key, password="")  # never prompt
    except OSError as error:
        raise OSError(f"{what} ({explain(error)})") from None
    return context


async def connect(
    endpoint: Endpoint, tls: TlsSettings | None, protocol: Callable[[], _Protocol]
) -> _Protocol:
    """Raises OSError."""
    loop = asyncio.get_running_loop()
    options: dict[str, Any] = {}
    if tls:
        options = {"ssl": tls_context(tls, False), "server_hostname": tls.server_name or endpoint.host}
    try:
        async with asyncio.timeout(CONNECT_TIMEOUT_S):
            if endpoint.is_udp:
                transport, made = await loop.create_datagram_endpoint(protocol, remote_addr=endpoint.address)
                _enlarge_buffer(transport.get_extra_info("socket"))
                return made
            return (await loop.create_connection(protocol, *endpoint.address, **options))[1]
    except UnicodeError:
        raise OSError("that is not a host name") from None


async def listening_socket(endpoint: Endpoint, interface: str | None = None) -> socket.socket:
    """Raises OSError. A multicast address is joined, and `[::]` takes IPv4 as well."""
    family, address = await _resolve(endpoint)
    with _new_socket(family, endpoint) as made:
        is_group = ip_address(address[0]).is_multicast
        if (
            is_group or not endpoint.is_udp
        ):  # on a unicast UDP port it would let a second program take our data
            made.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if family == socket.AF_INET6:
            made.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        if is_group and family == socket.AF_INET6:
            address = (*address[:3], socket.if_nametoindex(interface) if interface else address[3])
            request = ip_address(address[0]).packed + struct.pack("@I", address[3])
            made.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)
        elif is_group:
            made.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, _ipv4_request(address[0], interface))
        made.bind(address)
        if endpoint.is_udp:
            _enlarge_buffer(made)
        else:
            made.listen(_ACCEPT_BACKLOG)
    return made


async def sending_socket(
    endpoint: Endpoint, interface: str | None, hops: int
) -> tuple[socket.socket, tuple[Any, ...]]:
    """A UDP socket, and the resolved address to send to: a host, a multicast group or a broadcast address."""
    family, address = await _resolve(endpoint)
    with _new_socket(family, endpoint) as made:
        if family == socket.AF_INET6:
            made.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, hops)
            index = socket.if_nametoindex(interface) if interface else 0
            made.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, index)
        else:
            made.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            made.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, hops)
            made.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, _ipv4_request("0.0.0.0", interface))
    return made, address


class SendingTransport:
    """The sending half of a datagram transport, for a connected socket that is read elsewhere."""

    def __init__(self, udp: socket.socket) -> None:
        self._socket = udp
        udp.setblocking(False)

    def get_extra_info(self, name: Literal["socket"]) -> socket.socket:
        return self._socket

    def sendto(self, data: bytes) -> None:
        with suppress(OSError):  # any datagram may be lost, and the handshake asks again
            self._socket.send(data)

    def is_closing(self) -> bool:
        return self._socket.fileno() < 0

    def close(self) -> None:
        self._socket.close()


class TcpListener:
    """`admit` sees each peer before any TLS is spoken, and gives a protocol for it, or None to refuse it.

    If its TLS handshake fails, that protocol's `connection_lost` is called with no `connection_made`.
    """

    def __init__(
        self,
        listening: socket.socket,
        tls: TlsSettings | None,
        admit: Callable[[tuple[Any, ...]], asyncio.Protocol | None],
    ) -> None:
        self.tls = tls
        self._socket = listening
        self._admit = admit
        self._loop = asyncio.get_running_loop()
        self._opening: set[asyncio.Task[None]] = set()
        self._resume()

    def close(self) -> None:
        self._loop.remove_reader(self._socket.fileno())
        self._socket.close()
        for task in self._opening:
            task.cancel()

    def _resume(self) -> None:
        if self._socket.fileno() >= 0:
            self._loop.add_reader(self._socket.fileno(), self._accept)

    def _accept(self) -> None:
        try:
            connection, peer = self._socket.accept()
        except (BlockingIOError, ConnectionError):
            return
        except OSError as error:  # out of files: the peer stays queued, and would keep the loop spinning
            _log.error("cannot accept a connection: %s", explain(error))
            self._loop.remove_reader(self._socket.fileno())
            self._loop.call_later(_LONGEST_RETRY_S, self._resume)
            return
        if protocol := self._admit(peer):
            task = self._loop.create_task(self._open(connection, peer, protocol))
            self._opening.add(task)
            task.add_done_callback(self._opening.discard)
        else:
            connection.close()

    async def _open(
        self, connection: socket.socket, peer: tuple[Any, ...], protocol: asyncio.Protocol
    ) -> None:
        try:
            connection.setblocking(False)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            options: dict[str, Any] = {}
            if self.tls:
                options = {"ssl": tls_context(self.tls, True), "ssl_handshake_timeout": CONNECT_TIMEOUT_S}
            await self._loop.connect_accepted_socket(lambda: protocol, connection, **options)
        except OSError as error:
            _log.warning(
                "a connection was refused, as %s; it came from %s", explain(error), show_address(peer)
            )
            with suppress(OSError):
                connection.close()
            protocol.connection_lost(error)


async def _resolve(endpoint: Endpoint) -> tuple[socket.AddressFamily, tuple[Any, ...]]:
    """IPv4 first, for a name that has both."""
    try:
        found = await asyncio.to_thread(socket.getaddrinfo, *endpoint.address, type=socket.SOCK_DGRAM)
    except UnicodeError:
        raise OSError("that is not a host name") from None
    family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    return family, address


@contextmanager
def _new_socket(family: socket.AddressFamily, endpoint: Endpoint) -> Iterator[socket.socket]:
    """It is closed only if the block fails."""
    made = socket.socket(family, socket.SOCK_DGRAM if endpoint.is_udp else socket.SOCK_STREAM)
    try:
        made.setblocking(False)
        yield made
    except BaseException:
        made.close()
        raise


def _enlarge_buffer(udp: socket.socket) -> None:
    with suppress(OSError):
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _UDP_BUFFER_BYTES)


def _ipv4_request(group: str, interface: str | None) -> bytes:
    """A `struct ip_mreqn`, which names the interface by its address or by its index."""
    try:
        local, index = IPv4Address(interface or 0), 0
    except ValueError:
        local, index = IPv4Address(0), socket.if_nametoindex(interface or "")
    return IPv4Address(group).packed + local.packed + struct.pack("@i", index)
