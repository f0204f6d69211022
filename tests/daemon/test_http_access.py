"""The HTTP port's login, token, origin check and TLS."""

import http.client
import socket
import ssl
from base64 import b64encode
from contextlib import closing, suppress
from types import SimpleNamespace

import orjson
import pytest
import trustme

from phasord.daemon._settings.http import HttpSettings
from phasord.daemon._web.access import Access
from phasord.grid import InputError
from tests.support.command import phasord
from tests.support.live import ANY_PORT, Daemon, dead_source, eventually, only, write_config

TOKEN = "0123456789abcdef"
GUARDED = """token_file = "token"
login_file = "logins"
tls = { certificate = "server.pem" }
"""


def login(text):
    return {"Authorization": f"Basic {b64encode(text.encode()).decode()}"}


READER = login("desk:pass:wörd")
WRITER = READER | {"X-Phasord-Token": TOKEN}


def write_secrets(folder):
    authority = trustme.CA()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(folder / "server.pem")
    (folder / "token").write_text(f"{TOKEN}\n")
    (folder / "logins").write_text("\ufeff# who may read\r\nprometheus:scrape\r\n\r\ndesk:pass:wörd\r\n")
    return authority


@pytest.fixture(scope="module")
def port(tmp_path_factory):
    folder, trust = tmp_path_factory.mktemp("guarded"), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    write_secrets(folder).configure_trust(trust)
    config = write_config(folder, only(), sources=[dead_source()])
    config.write_text(config.read_text().replace(ANY_PORT, ANY_PORT + GUARDED))
    with Daemon(config) as daemon:
        assert daemon.url.startswith("https://")
        address = "127.0.0.1", int(daemon.url.rpartition(":")[2])

        def ask(path, headers=None, body=None):
            with closing(http.client.HTTPSConnection(*address, context=trust, timeout=30)) as connection:
                connection.request("GET" if body is None else "POST", path, body, headers or {})
                response = connection.getresponse()
                return response.status, response.read().decode()

        yield SimpleNamespace(ask=ask, address=address, url=daemon.url)
        assert "Traceback" not in daemon.log()
        assert TOKEN not in daemon.log()


@pytest.mark.slow
def test_reading_needs_a_login_but_for_the_health_checks(port):
    wrong = [
        {},
        login("desk:scrape"),
        login("desk"),
        {"Authorization": "Basic \xe9"},
        {"X-Phasord-Token": TOKEN},
    ]
    for path in (
        "/",
        "/metrics",
        "/page/status",
        "/page/page.js",
        "/healthz/../metrics",
        "/history/api/v1/labels",
    ):
        assert [port.ask(path, headers)[0] for headers in wrong] == [401] * len(wrong)
    assert [port.ask("/metrics", each)[0] for each in (READER, login("prometheus:scrape"))] == [200, 200]
    assert [port.ask(path)[0] for path in ("/healthz", "/readyz")] == [200, 200]


@pytest.mark.slow
def test_a_wrong_token_origin_or_request_changes_nothing(port):
    def standing():
        groups = orjson.loads(port.ask("/page/status", READER)[1])["alarms"]["groups"]
        return [group["head"] for group in groups]

    def change(headers, **fields):
        return port.ask(
            "/page/alarms", headers, orjson.dumps({"action": "acknowledge", "id": alarm["id"]} | fields)
        )

    [alarm] = eventually(standing)
    assert change({"X-Phasord-Token": TOKEN})[0] == 401
    for token in ({}, {"X-Phasord-Token": ""}, {"X-Phasord-Token": TOKEN[:-1]}, {"X-Phasord-Token": "\xe9"}):
        assert change(READER | token) == (403, "the token is wrong\n")
    for origin in (
        {"Origin": "https://example.invalid"},
        {"Origin": "null"},
        {"Origin": "https://127.0.0.1:1"},
        {"Origin": port.url, "Sec-Fetch-Site": "same-site"},
    ):
        assert change(WRITER | origin) == (403, "a page of another origin may change nothing\n")
    for fields, complaint in [
        ({"id": "none"}, "no longer stands"),
        ({"action": "delete"}, "action: "),
        ({"action": "shelve"}, "needs a reason"),
        ({"action": "shelve", "comment": "why", "duration_s": -1}, "up to a year"),
        ({"action": "unshelve"}, "only a shelf"),
        ({"comment": "x" * 1001}, "may have 1000"),
    ]:
        status, text = change(WRITER, **fields)
        assert (status, complaint in text) == (400, True)
    assert port.ask("/page/alarms", WRITER, b"[")[0] == 400
    assert orjson.loads(port.ask("/page/standing", READER)[1])["groups"][0]["head"] == alarm

    assert change(WRITER | {"Origin": port.url})[0] == 200
    eventually(lambda: [(each["state"], each["by"]) for each in standing()] == [("acknowledged", "desk")])


@pytest.mark.slow
def test_a_client_that_speaks_no_tls_gets_nothing(port):
    with socket.create_connection(port.address, 30) as client, suppress(ConnectionError):
        client.sendall(b"GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n")
        assert b"ok" not in client.recv(999)
    assert port.ask("/healthz")[0] == 200


@pytest.mark.parametrize(
    ("key", "text", "complaint"),
    [
        ("token_file", "", "one line of plain text"),
        ("token_file", "secret", "at least 16 characters"),
        ("login_file", "# nobody\n", "it has no login"),
        ("login_file", "desk:one\nnight:\n", "line 2: write a login as NAME:PASSWORD"),
        ("login_file", "desk:$2y$05$abc", "a hash from htpasswd"),
        ("tls", "no certificate", "http.tls: .* not a readable, unencrypted PEM pair"),
    ],
)
def test_a_wrong_file_is_refused_with_its_cause(tmp_path, key, text, complaint):
    (path := tmp_path / "file").write_text(text)
    with pytest.raises(InputError, match=complaint):
        Access(HttpSettings(**{key: {"certificate": path} if key == "tls" else path}))


def test_listening_beyond_loopback_unguarded_is_warned_of(tmp_path):
    """Nothing listens in this test."""
    write_secrets(tmp_path)

    def warnings(listen, **keys):
        return " ".join(Access(HttpSettings(listen=listen, **keys)).warnings())

    assert [warnings(listen) for listen in ("127.0.0.2:1", "[::1]:1", "localhost:1")] == ["", "", ""]
    assert all("no login" in warnings(listen) for listen in ("0.0.0.0:1", "[::]:1", "console.invalid:1"))
    assert "without TLS" in warnings("0.0.0.0:1", login_file=tmp_path / "logins")
    assert not warnings(
        "0.0.0.0:1", login_file=tmp_path / "logins", tls={"certificate": tmp_path / "server.pem"}
    )
    config = write_config(tmp_path, only(), sources=[dead_source()])
    config.write_text(config.read_text().replace(ANY_PORT, '[http]\nlisten = "0.0.0.0:9712"\n'))
    assert "no login" in orjson.loads(phasord("check", config, "--json").stdout)["warnings"][0]
