"""The receivers of `[[notify]]`: Alertmanager, and a plain webhook."""

import os
import ssl
import time
from base64 import b64encode
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import aiohttp

from phasord.daemon._alarms.alarm import Alarm, utc_text
from phasord.daemon._alarms.notices import Receiver, Refused, Undeliverable
from phasord.daemon._alarms.notify_settings import NotifySettings, receiver_names
from phasord.daemon._alarms.rules import URGENCY
from phasord.daemon._alarms.shelves import SHELF
from phasord.daemon._messages import to_json
from phasord.daemon._systemd import read_token
from phasord.grid._input.errors import InputError, Problem

_TIMEOUT_S = 10.0
_ABOUT_THE_MESSAGE = (400, 413, 422)
_ALERTS_PATH = "/api/v2/alerts"


def make_receivers(tables: Sequence[NotifySettings], site: str) -> list[Receiver]:
    """Reads their files, and connects to nothing. Raises `InputError`."""
    return [
        Alertmanager(name, table, site) if table.format == "alertmanager" else Webhook(name, table)
        for name, table in zip(receiver_names(tables), tables, strict=True)
    ]


class _HttpReceiver(Receiver):
    def __init__(self, name: str, settings: NotifySettings) -> None:
        self.name = name
        self._settings = settings
        parts = urlsplit(settings.url.get_secret_value())
        self._url = parts._replace(netloc=parts.netloc.rpartition("@")[2])
        self._headers = {"Content-Type": "application/json", "User-Agent": "phasord"}
        if settings.token_file:
            self._headers["Authorization"] = f"Bearer {read_token(settings.token_file)}"
        elif parts.username is not None:
            credentials = f"{unquote(parts.username)}:{unquote(parts.password or '')}"
            self._headers["Authorization"] = f"Basic {b64encode(credentials.encode()).decode()}"
        self._tls = _trusting(settings.ca_file) if settings.ca_file else True
        self._session: aiohttp.ClientSession | None = None

    async def close(self) -> None:
        if self._session:
            await self._session.close()
            self._session = None

    def _is_grave_enough(self, alarm: Alarm) -> bool:
        return URGENCY[alarm.severity] >= URGENCY[self._settings.least_severity]

    def _concerns_a_page(self, alarm: Alarm) -> bool:
        """The changes of an alarm that heads a group or has none, and the change by which it joins one."""
        return alarm.kind != SHELF.name and (not alarm.cause or alarm.change == "regrouped")

    async def _post(self, body: Any) -> None:
        """aiohttp's errors can quote the URL, whose path may be the secret. So none is passed on."""
        self._session = self._session or aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(_TIMEOUT_S))
        try:
            # A redirect would turn the POST into a GET, which succeeds and tells nobody.
            async with self._session.post(
                self._url.geturl(),
                data=to_json(body),
                headers=self._headers,
                ssl=self._tls,
                allow_redirects=False,
            ) as response:
                status = response.status
        except (aiohttp.ClientError, OSError, ValueError) as error:
            raise Undeliverable(_explained(error)) from None
        if not 200 <= status < 300:
            raise (Refused if status in _ABOUT_THE_MESSAGE else Undeliverable)(f"it answers HTTP {status}")


class Webhook(_HttpReceiver):
    batch_size = 1

    def wants(self, alarm: Alarm) -> bool:
        return self._is_grave_enough(alarm) and (
            not self._settings.pages_only or self._concerns_a_page(alarm)
        )

    async def send(self, changes: Sequence[Alarm]) -> None:
        await self._post(changes[0].as_message())


class Alertmanager(_HttpReceiver):
    """An alarm fires for as long as it stands and heads its group.

    A firing alert is sent without an end, so Alertmanager resolves it after its `resolve_timeout` unless it
    is repeated. Only then does it take an end that lies ahead, as that of a brief alarm does. The times are
    the host's, since Alertmanager compares them with its own clock.
    """

    batch_size = 100

    def __init__(self, name: str, settings: NotifySettings, site: str) -> None:
        super().__init__(name, settings)
        self._url = self._url._replace(
            path=self._url.path.rstrip("/").removesuffix(_ALERTS_PATH) + _ALERTS_PATH
        )
        self._site = site
        self._firing_s: dict[str, float] = {}
        """When Alertmanager first heard of each alert."""

    def wants(self, alarm: Alarm) -> bool:
        return self._is_grave_enough(alarm) and self._concerns_a_page(alarm)

    async def send(self, changes: Sequence[Alarm]) -> None:
        now_s = time.time()
        firing_s: dict[str, float] = {}
        alerts = {}
        for alarm in changes:
            began_s = firing_s.get(alarm.id) or self._firing_s.get(alarm.id)
            if alarm.state != "cleared" and not alarm.cause:
                firing_s[alarm.id] = began_s or now_s
                alerts[alarm.id] = self._alert(alarm, now_s)
            elif began_s or not alarm.cause:
                end_s = max(now_s, (began_s or 0.0) + self._settings.least_firing_s)
                alerts[alarm.id] = self._alert(alarm, now_s) | {"endsAt": utc_text(end_s)}
        if alerts:
            await self._post(list(alerts.values()))
        self._firing_s |= firing_s
        for name, alert in alerts.items():
            if "endsAt" in alert:
                self._firing_s.pop(name, None)

    async def refresh(self, standing: Sequence[Alarm]) -> None:
        """It posts even if nothing stands, so that a receiver which is away is noticed before it is needed."""
        firing = [alarm for alarm in standing if self.wants(alarm) and not alarm.cause]
        await self._post([self._alert(alarm, time.time()) for alarm in firing])
        self._firing_s = {alarm.id: self._firing_s.get(alarm.id, time.time()) for alarm in firing}

    def _alert(self, alarm: Alarm, now_s: float) -> dict[str, Any]:
        # The labels are an alert's identity, so nothing that changes may be among them.
        labels = {"alertname": alarm.kind, "site": self._site, **self._settings.labels}
        labels |= {"kind": alarm.kind, "subject": alarm.subject, "severity": alarm.severity, "id": alarm.id}
        notes = {"summary": alarm.message, "since": alarm.since, "state": alarm.state}
        optional = {"value": alarm.value, "limit": alarm.limit, "by": alarm.by, "comment": alarm.comment}
        optional |= {"name": alarm.name}
        notes |= {
            key: f"{value:.6g}" if isinstance(value, float) else value
            for key, value in optional.items()
            if value is not None
        }
        since = alarm.since.replace(":60.", ":59.")  # it knows no leap second
        return {"labels": labels, "annotations": notes, "startsAt": min(since, utc_text(now_s - 1))}


def _trusting(path: Path) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=path)
    except OSError as error:
        reason = "it holds no certificate in PEM form" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(Problem(str(reason), path)) from None


def _explained(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return f"no answer within {_TIMEOUT_S:g} s"
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        return "its certificate is not trusted, or is for another name; see `ca_file`"
    if isinstance(error, aiohttp.ClientSSLError):
        return "TLS failed; does it speak https?"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno) if error.errno > 0 else "its host's name cannot be resolved"
    return f"the exchange failed ({type(error).__name__})"
