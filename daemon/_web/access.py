"""Who may read the HTTP port, and who may change something through it.

Reading is open unless there is a login file. Its logins are checked by HTTP's Basic scheme, which browsers,
Prometheus and Grafana all speak. Changing needs the token as well. A browser sends a login by itself, also
for another site's page, so the token travels in a header of its own and a change from another origin is
refused outright.
"""

import hashlib
import hmac
from base64 import b64decode
from pathlib import Path

from aiohttp import hdrs, web
from aiohttp.typedefs import Handler

from phasord.daemon._settings.http import HttpSettings
from phasord.daemon._sources.sockets import tls_context
from phasord.daemon._systemd import read_token, readable_secret
from phasord.grid._input.errors import InputError, Problem, Problems
from phasord.grid._input.text import read_text

TOKEN_HEADER = "X-Phasord-Token"
_ALWAYS_OPEN = ("/healthz", "/readyz")
_SHORTEST_TOKEN = 16
"""Nothing slows a guesser down, so the token itself must be beyond guessing."""


class Access:
    def __init__(self, settings: HttpSettings) -> None:
        """Raises `InputError` if a file that the settings name is wrong."""
        self._settings = settings
        self._token = _digest(_read_long_token(settings.token_file)) if settings.token_file else None
        self._logins = _read_logins(settings.login_file) if settings.login_file else {}
        try:
            self.tls = tls_context(settings.tls, is_server=True) if settings.tls else None
        except OSError as error:
            raise InputError(Problem(str(error), field="http.tls")) from None

    @property
    def takes_changes(self) -> bool:
        return self._token is not None

    def warnings(self) -> list[str]:
        settings, found = self._settings, []
        if settings.is_loopback:
            return []
        if not (self._logins or (settings.tls and settings.tls.ca)):
            found.append("with no login, so whoever can reach it sees the grid; set `login_file`")
        if (self._logins or self._token) and not self.tls:
            found.append("without TLS, so passwords and the token cross the network as they are; set `tls`")
        return [f"[http] listens on {settings.listen}, beyond loopback, {each}" for each in found]

    @web.middleware
    async def require_login(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if self._logins and request.path not in _ALWAYS_OPEN and self.reader(request) is None:
            challenge = {hdrs.WWW_AUTHENTICATE: 'Basic realm="phasord", charset="UTF-8"'}
            raise web.HTTPUnauthorized(headers=challenge, text="this needs a login\n")
        return await handler(request)

    def reader(self, request: web.Request) -> str | None:
        """The name of the request's login, if it has a right one."""
        scheme, _, encoded = request.headers.get(hdrs.AUTHORIZATION, "").partition(" ")
        try:
            offered = _digest(b64decode(encoded).decode()) if scheme.lower() == "basic" else b""
        except ValueError:
            return None
        return next(
            (name for login, name in self._logins.items() if hmac.compare_digest(login, offered)), None
        )

    def require_token(self, request: web.Request) -> None:
        if self._token is None:
            raise web.HTTPForbidden(text="this page only reads: [http] has no token_file\n")
        if not _is_from_own_page(request):
            raise web.HTTPForbidden(text="a page of another origin may change nothing\n")
        if not hmac.compare_digest(self._token, _digest(request.headers.get(TOKEN_HEADER, ""))):
            raise web.HTTPForbidden(text="the token is wrong\n")


def _is_from_own_page(request: web.Request) -> bool:
    """A browser's own verdict holds behind a proxy that rewrites `Host`, but is sent only over TLS or loopback.

    A request with neither header is not a browser's.
    """
    if verdict := request.headers.get("Sec-Fetch-Site"):
        return verdict == "same-origin"
    origin = request.headers.get(hdrs.ORIGIN)
    return origin is None or origin.partition("://")[2].lower() == request.host.lower()


def _digest(secret: str) -> bytes:
    """Digests are of one length, so that comparing them does not give away the secret's."""
    return hashlib.sha256(secret.encode(errors="replace")).digest()


def _read_long_token(path: Path) -> str:
    if len(token := read_token(path)) < _SHORTEST_TOKEN:
        advice = "`openssl rand -hex 16` makes one"
        raise InputError(
            Problem(f"the token must have at least {_SHORTEST_TOKEN} characters; {advice}", path)
        )
    return token


def _read_logins(path: Path) -> dict[bytes, str]:
    """The name for the digest of each line."""
    logins, problems = {}, Problems(path)
    for number, line in enumerate(map(str.strip, read_text(readable_secret(path)).splitlines()), start=1):
        name, _, password = line.partition(":")
        if not line or line.startswith("#"):
            continue
        if not (name and password):
            problems.add("write a login as NAME:PASSWORD", line=number)
        elif password.startswith(("$2y$", "$2b$", "$apr1$", "{SHA}")):
            problems.add("this is a hash from htpasswd; write the password itself", line=number)
        logins[_digest(line)] = name
    if not logins:
        problems.add("it has no login; write one on each line as NAME:PASSWORD")
    problems.raise_any()
    return logins
