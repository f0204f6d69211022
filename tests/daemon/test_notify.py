"""`[[notify]]`, against a real Alertmanager and a real HTTP server on loopback."""

import asyncio
import logging
import signal
import ssl
import time
import urllib.request
from contextlib import contextmanager

import orjson
import pytest
import trustme
from aiohttp import web

from phasord.daemon._alarms.journal import Journal
from phasord.daemon._alarms.notices import Notices
from phasord.daemon._alarms.notify_settings import NotifySettings
from phasord.daemon._alarms.receivers import make_receivers
from tests.support.alarms import alarm
from tests.support.command import phasord
from tests.support.data import tool
from tests.support.live import (
    Daemon,
    Process,
    RedisServer,
    background_loop,
    eventually,
    free_port,
    only,
    write_config,
)

SECRET = "hunter2-secret"


class Hook:
    """Keeps what it has taken. `answer` gives a request's status, or None to keep silent."""

    def __init__(self):
        self.taken, self.headers, self.times_s = [], [], []
        self.answer = lambda body: 200

    async def handle(self, request):
        body = await request.json()
        self.headers.append(request.headers)
        self.times_s.append(time.monotonic())
        if (status := self.answer(body)) is None:
            await asyncio.sleep(60)
        if status == 200:
            self.taken.append(body)
        return web.Response(status=status, headers={"Location": "/elsewhere"}, text=SECRET)

    def changes(self):
        return [(int(body["id"]), body["change"]) for body in self.taken]


@contextmanager
def webhook(port=None, tls=None):
    hook, port, application = Hook(), port or free_port(), web.Application()
    application.router.add_post("/{path:.*}", hook.handle)
    hook.url = f"http{'s' * bool(tls)}://127.0.0.1:{port}/{SECRET}"
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=0.01)
    with background_loop() as run:
        run(runner.setup()).result(10)
        run(web.TCPSite(runner, "127.0.0.1", port, ssl_context=tls).start()).result(10)
        try:
            yield hook
        finally:
            run(runner.cleanup()).result(10)


class Alertmanager(Process):
    def __init__(self, folder, pager_url, port=None):
        self.url = f"http://127.0.0.1:{port or free_port()}"
        route = {"receiver": "pager", "group_by": ["id"], "group_wait": "0s", "group_interval": "1s"}
        receivers = [{"name": "pager", "webhook_configs": [{"url": pager_url}]}]
        (folder / "alertmanager.yml").write_bytes(orjson.dumps({"route": route, "receivers": receivers}))
        options = [
            f"--config.file={folder}/alertmanager.yml",
            f"--storage.path={folder}/alertmanager",
            f"--web.listen-address={self.url.removeprefix('http://')}",
            "--cluster.listen-address=",
        ]
        super().__init__([tool("prometheus-alertmanager"), *options], folder / "alertmanager.log")
        self.wait_for_log("Listening on", 30)

    def firing(self):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"{self.url}/api/v2/alerts", timeout=10) as response:
            return {alert["labels"]["subject"]: alert for alert in orjson.loads(response.read())}


def paged(pager, status="firing"):
    alerts = [alert for body in pager.taken for alert in body["alerts"]]
    return sorted({alert["labels"]["subject"] for alert in alerts if alert["status"] == status})


@contextmanager
def notifying(folder, *tables):
    journal = Journal(folder)
    notices = Notices(journal)

    async def append(alarms):
        for each in alarms:
            journal.append(each)

    with background_loop() as run:
        run(notices.apply(make_receivers([NotifySettings(**x) for x in tables], "main"))).result(10)
        notices.send = lambda *alarms: run(append(alarms)).result(10)
        try:
            yield notices
        finally:
            run(notices.close()).result(10)
            journal.close()


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr("phasord.daemon._alarms.notices._LONGEST_RETRY_S", 0.4)
    monkeypatch.setattr("phasord.daemon._alarms.notices._FIRST_RETRY_S", 0.05)
    monkeypatch.setattr("phasord.daemon._alarms.notices._DRAIN_TIMEOUT_S", 0.2)


def test_a_webhook_gets_each_change_in_order_or_only_what_pages(tmp_path):
    changes = [
        alarm(1),
        alarm(2, cause="1"),
        alarm(3, severity="info"),
        alarm(2, "cleared", cause="1"),
        alarm(1, "cleared"),
    ]
    (tmp_path / "token").write_text(SECRET + "\r\n")
    with webhook() as every, webhook() as pages:
        plain = {"url": every.url.replace("//", "//pmu:p%40ss@"), "format": "json"}
        picky = {"url": pages.url, "format": "json", "pages_only": True, "least_severity": "warning"}
        with notifying(tmp_path, plain, picky | {"token_file": tmp_path / "token"}) as notices:
            notices.send(*changes)
            eventually(lambda: len(every.taken) == 5 and len(pages.taken) == 2)
    assert every.taken == [change.as_message() for change in changes]
    assert pages.changes() == [(1, "raised"), (1, "cleared")]
    assert [hook.headers[0]["Authorization"] for hook in (every, pages)] == [
        "Basic cG11OnBAc3M=",
        f"Bearer {SECRET}",
    ]


@pytest.mark.parametrize("status", [None, 302, 401, 503])
def test_a_failing_receiver_delays_no_other_and_loses_nothing_across_a_restart(tmp_path, caplog, status):
    caplog.set_level(logging.DEBUG)
    with webhook() as failing, webhook() as sound:
        failing.answer = lambda body: status
        tables = [{"url": hook.url, "format": "json"} for hook in (failing, sound)]
        with notifying(tmp_path, *tables) as notices:
            notices.send(alarm(1), alarm(1, "cleared"), alarm(2))
            eventually(lambda: len(sound.taken) == 3 and len(failing.times_s) >= (5 if status else 1), 8)
        failing.answer = lambda body: 200
        with notifying(tmp_path, *tables) as notices:
            notices.send(alarm(3))
            eventually(lambda: len(failing.taken) == len(sound.taken) == 4)
    assert (
        failing.changes() == sound.changes() == [(1, "raised"), (1, "cleared"), (2, "raised"), (3, "raised")]
    )
    assert not status or failing.times_s[4] - failing.times_s[3] >= 0.2  # it has backed off from 0.05 s
    assert SECRET not in caplog.text + (tmp_path / "alarms.jsonl").read_text()


def test_a_message_that_is_refused_does_not_block_the_rest(tmp_path):
    with webhook() as hook, notifying(tmp_path, {"url": hook.url, "format": "json"}) as notices:
        hook.answer = lambda body: 400 if int(body["id"]) == 1 else 200
        notices.send(alarm(1), alarm(2))
        eventually(lambda: hook.changes() == [(2, "raised")])


def test_a_new_receiver_hears_of_what_stands(tmp_path):
    with notifying(tmp_path) as notices:
        notices.send(alarm(1), alarm(2), alarm(1, "cleared"))
    with webhook() as hook, notifying(tmp_path, {"url": hook.url, "format": "json"}):
        eventually(lambda: hook.changes() == [(2, "raised")])


def test_a_certificate_is_checked_and_a_lasting_failure_is_worded_without_the_secret(tmp_path, monkeypatch):
    monkeypatch.setattr("phasord.daemon._alarms.notices._ALARM_AFTER_S", 0.1)
    authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    with webhook(tls=tls) as hook:
        table = {"url": hook.url, "format": "json", "name": "chat"}
        with notifying(tmp_path, table) as notices:
            notices.send(alarm(1))
            failure = eventually(notices.lasting_failure)
        assert (failure.startswith("Alarms do not reach chat: its certificate"), SECRET in failure) == (
            True,
            False,
        )
        with notifying(tmp_path, table | {"ca_file": tmp_path / "ca.pem"}):
            eventually(lambda: hook.taken)


@pytest.mark.parametrize(
    ("lines", "complaint"),
    [
        (f'url = "127.0.0.1:9093/{SECRET}"', "http://HOST:PORT"),
        (f'url = "http://pmu:{SECRET}/x@127.0.0.1"', "percent-encoded"),
        ('url = "http://127.0.0.1:9"\ntoken_file = "absent"', "absent"),
        ('url = "http://127.0.0.1:9"\nca_file = "phasord.toml"', "no certificate"),
        ('url = "http://127.0.0.1:9"\nformat = "mail"', "alertmanager"),
    ],
)
def test_check_names_what_is_wrong_with_a_receiver(tmp_path, lines, complaint):
    result = phasord("check", write_config(tmp_path, f"[[notify]]\n{lines}"))
    assert (result.status, complaint in result.stderr, SECRET in result.stderr) == (2, True, False), (
        result.stderr
    )


def test_alertmanager_fires_for_heads_alone_and_resolves_them(tmp_path):
    ahead, leap = "2099-01-01T00:00:00.000000Z", "2016-12-31T23:59:60.500000Z"
    with (
        webhook() as pager,
        Alertmanager(tmp_path, pager.url) as manager,
        notifying(tmp_path, {"url": manager.url, "labels": {"team": "grid"}, "least_firing_s": 2}) as notices,
    ):
        notices.send(alarm(1, since=ahead), alarm(2, cause="1"), alarm(3, since=leap))
        eventually(lambda: paged(pager) == ["source:1", "source:3"])
        notices.send(alarm(1, "acknowledged", by="control 1"), alarm(3, cause="1", change="regrouped"))
        eventually(lambda: list(manager.firing()) == ["source:1"])
        alert = manager.firing()["source:1"]
        assert (alert["annotations"]["by"], alert["annotations"]["summary"]) == ("control 1", "Down")
        assert alert["labels"].items() >= {"alertname": "source_down", "site": "main", "team": "grid"}.items()
        notices.send(alarm(1, "cleared"))
        eventually(lambda: not manager.firing())


def test_alertmanager_pages_for_what_came_and_went_in_its_absence_and_is_reminded_after_a_restart(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("phasord.daemon._alarms.notices._REFRESH_EVERY_S", 0.5)
    port = free_port()
    with (
        webhook() as pager,
        notifying(tmp_path, {"url": f"http://127.0.0.1:{port}/api/v2/alerts"}) as notices,
    ):
        notices.send(alarm(1), alarm(1, "cleared"), alarm(2))
        with Alertmanager(tmp_path, pager.url, port):
            eventually(lambda: paged(pager) == ["source:1", "source:2"])
        with Alertmanager(tmp_path, pager.url, port) as manager:
            eventually(lambda: list(manager.firing()) == ["source:2"])


@pytest.mark.slow
def test_the_daemon_pages_through_alertmanager_beside_a_dead_webhook(tmp_path):
    port = free_port()
    source = "north", f"tcp://127.0.0.1:{free_port()}", 1
    dead = (
        f'[[notify]]\nurl = "http://pmu:{SECRET}@127.0.0.1:{port}/{SECRET}"\nformat = "json"\nname = "chat"'
    )
    with webhook() as pager, Alertmanager(tmp_path, pager.url) as manager, RedisServer(tmp_path) as server:
        config = write_config(tmp_path, server.settings, only(), dead, sources=[source])
        with Daemon(config) as daemon:
            eventually(
                lambda: server.standing() and daemon.metric("phasord_notices_waiting", receiver="chat")
            )
            config.write_text(f'{config.read_text()}\n[[notify]]\nurl = "{manager.url}"\nleast_firing_s = 0')
            daemon.signal(signal.SIGHUP)
            eventually(lambda: paged(pager) == ["source:north"])
            assert (
                phasord("alarms", "--config", config, "--shelve", "source:north", "--comment", "Known").status
                == 0
            )
            eventually(lambda: paged(pager, "resolved") == ["source:north"])
            assert SECRET not in daemon.log() + daemon.get("/metrics")
        with webhook(port) as hook, Daemon(config):
            eventually(lambda: [body["change"] for body in hook.taken] == ["raised", "shelved", "regrouped"])
