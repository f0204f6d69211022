"""Opening a connection to one server, to a primary under Sentinel, or to a Cluster."""

import asyncio
import logging
import os
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit

from redis import RedisError
from redis.asyncio import Redis, RedisCluster, Sentinel
from redis.asyncio.cluster import ClusterNode
from redis.asyncio.connection import parse_url
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import OutOfMemoryError, RedisClusterException

from phasord.daemon._settings.redis import RedisSettings, check_url
from phasord.daemon._systemd import readable_secret
from phasord.daemon._tasks import cancel
from phasord.grid._input.errors import InputError
from phasord.grid._input.text import read_text

REDIS_ERRORS = (RedisError, RedisClusterException, OSError)
"""Everything that means "Redis is not usable just now"."""
RETRY_EVERY_S = 0.5
TIMEOUT_S = 1.5
BLOCK_MS = 500
"""For blocking reads, which must return within the time-out."""

_log = logging.getLogger(__name__)
_ASK_SENTINELS_EVERY_S = 0.5
_OUR_OPTIONS = ("stream", "source", "sentinel_password")


@dataclass(frozen=True)
class Server:
    """Where a Redis is. Only `str()` of it may be shown: that has no credentials."""

    url: str = field(repr=False)
    password: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        try:
            check_url(self.url)
            self._options()
        except ValueError as error:
            hint = (
                str(error)
                if "starts with" in str(error)
                else "check its port and options, and percent-encode a password"
            )
            raise InputError(f"the Redis URL cannot be used: {hint}") from None

    def __str__(self) -> str:
        parts = urlsplit(self.url)
        return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"

    def open(self) -> "Client":
        """It connects when first used. redis-py's own retries are off: they could write a message twice."""
        parts = urlsplit(self.url)
        addresses, options = self._options()
        timeouts = {"socket_timeout": TIMEOUT_S, "socket_connect_timeout": TIMEOUT_S, "protocol": 2}
        options = {**timeouts, "retry": Retry(NoBackoff(), 0), "password": self.password, **options}
        if parts.scheme.endswith("+sentinel"):
            service, _, database = parts.path.strip("/").partition("/")
            for_sentinels = {
                key: value for key, value in options.items() if key not in ("username", "password")
            }
            for_sentinels["password"] = dict(parse_qsl(parts.query)).get("sentinel_password")
            sentinel = Sentinel(addresses, sentinel_kwargs=for_sentinels, db=int(database or 0), **options)
            return _SentinelClient(sentinel, service)
        if parts.scheme.endswith("+cluster"):
            nodes = [ClusterNode(*address) for address in addresses]
            return Client(RedisCluster(startup_nodes=nodes, require_full_coverage=False, **options))
        if parts.scheme == "unix":
            return Client(Redis(unix_socket_path=options.pop("path"), **options))
        return Client(Redis(host=addresses[0][0], port=addresses[0][1], **options))

    def _options(self) -> tuple[list[tuple[str, int]], dict[str, Any]]:
        """redis-py reads the URL, once for each of the hosts that it may list."""
        parts = urlsplit(self.url)
        scheme, _, mode = parts.scheme.partition("+")
        credentials, at, hosts = parts.netloc.rpartition("@")
        query = urlencode([pair for pair in parse_qsl(parts.query) if pair[0] not in _OUR_OPTIONS])
        if mode == "sentinel" and not parts.path.strip("/"):
            raise ValueError(
                "a Sentinel URL starts with the sentinels and ends with the service: redis+sentinel://HOST:PORT/NAME"
            )
        addresses = []
        for host in hosts.split(","):
            options = dict(
                parse_url(f"{scheme}://{credentials}{at}{host}{'' if mode else parts.path}?{query}")
            )
            addresses.append(
                (
                    str(options.pop("host", "localhost")),
                    int(str(options.pop("port", 26379 if mode == "sentinel" else 6379))),
                )
            )
        options.pop("connection_class", None)
        for name in options.keys() & {"ssl_certfile", "ssl_keyfile"}:
            options[name] = str(readable_secret(Path(str(options[name]))))
        return addresses, options | ({"ssl": True} if scheme == "rediss" else {})


class Client:
    """Commands as plain tuples, the same for all three kinds of server."""

    def __init__(self, redis: Any) -> None:
        self._redis = redis
        self._connection: Any = None
        self._timeout_s = TIMEOUT_S
        self._is_cluster = isinstance(redis, RedisCluster)

    @property
    def primary(self) -> object:
        """Under Sentinel, the address of the server that has answered."""
        return None

    async def call(self, *command: Any, **parsing: Any) -> Any:
        if (
            self._is_cluster and command[0] == "PUBLISH"
        ):  # any node will do, but keep to one so that order holds
            await self._redis.initialize()
            return await self._redis.execute_command(
                *command, target_nodes=self._redis.get_node_from_key(command[1])
            )
        return await self._redis.execute_command(*command, **parsing)

    async def call_all(self, commands: list[tuple[Any, ...]]) -> list[Any]:
        """In one round trip where that is possible, and for one caller at a time.

        A command that a full Redis refuses gives its error as its reply. After any other error the
        client must be closed.
        """
        if self._is_cluster:
            return [await _unless_full(self.call(*command)) for command in commands]
        # redis-py's pipeline checks a connection out, and starts a task to time the write. That takes longer
        # than estimating a small state, and several turns of a busy loop.
        if not self._connection:
            self._connection = await self._redis.connection_pool.get_connection()
            self._timeout_s, self._connection.socket_timeout = self._connection.socket_timeout, None
        async with asyncio.timeout(self._timeout_s):
            await self._connection.send_packed_command(self._connection.pack_commands(commands))
        async with asyncio.timeout(self._timeout_s):
            return [await _unless_full(self._connection.read_response()) for _ in commands]

    async def __aenter__(self) -> "Client":
        return self

    async def __aexit__(self, *exception: object) -> None:
        with suppress(*REDIS_ERRORS):
            await self._redis.aclose()


class _SentinelClient(Client):
    """Fails as soon as the sentinels name another primary, so that its user starts afresh on that one.

    After a planned failover the old primary goes on taking writes for some 10 s, and then forgets them.
    """

    def __init__(self, sentinel: Any, service: str) -> None:
        super().__init__(sentinel.master_for(service))
        self._sentinel, self._service = sentinel, service
        self._has_moved = False

    @property
    def primary(self) -> object:
        return self._redis.connection_pool.master_address

    async def call(self, *command: Any, **parsing: Any) -> Any:
        self._check_primary()
        return await super().call(*command, **parsing)

    async def call_all(self, commands: list[tuple[Any, ...]]) -> list[Any]:
        self._check_primary()
        return await super().call_all(commands)

    async def __aenter__(self) -> "Client":
        self._watching = asyncio.create_task(self._watch_primary())
        return self

    async def __aexit__(self, *exception: object) -> None:
        await cancel([self._watching])
        await super().__aexit__(*exception)
        for client in self._sentinel.sentinels:
            with suppress(*REDIS_ERRORS):
                await client.aclose()

    def _check_primary(self) -> None:
        if self._has_moved:
            raise RedisConnectionError("the sentinels have named another primary")

    async def _watch_primary(self) -> None:
        seen = set()
        while not self._has_moved:
            with suppress(*REDIS_ERRORS):  # without its sentinels, a primary is still a primary
                seen.add(await self._sentinel.discover_master(self._service))
            seen.add(self.primary)
            self._has_moved = len(seen - {None}) > 1
            await asyncio.sleep(_ASK_SENTINELS_EVERY_S)


async def _unless_full(reply: Awaitable[Any]) -> Any:
    try:
        return await reply
    except OutOfMemoryError as error:
        return error


def configured_server(settings: RedisSettings, url: str | None = None) -> Server | None:
    """The server at `url`, in the settings or in the environment; None if the daemon should embed one."""
    url = url or (settings.url.get_secret_value() if settings.url else os.environ.get("PHASORD_REDIS_URL"))
    return Server(url, _password(settings)) if url else None


def _password(settings: RedisSettings) -> str | None:
    if settings.password_file:
        return read_text(settings.password_file).strip("\n")
    if password := os.environ.get("PHASORD_REDIS_PASSWORD"):
        return password
    folder = os.environ.get("CREDENTIALS_DIRECTORY")
    if folder and (credential := Path(folder) / "redis-password").is_file():
        return read_text(credential).strip("\n") or None
    return None


async def stay_connected(server: Server, purpose: str, session: Callable[[Client], Awaitable[None]]) -> None:
    """Run `session` until it returns, on a new connection each time that Redis fails."""
    while True:
        try:
            async with server.open() as client:
                return await session(client)
        except BrokenPipeError:  # our own output, not Redis
            raise
        except REDIS_ERRORS as error:
            _log.warning(
                "%s: Redis at %s cannot be used, retrying: %s",
                purpose,
                server,
                str(error) or type(error).__name__,
            )
        await asyncio.sleep(RETRY_EVERY_S)
