"""What systemd offers a service: credentials, and sd_notify, a datagram to the socket that it names."""

import logging
import os
import socket
import time
from pathlib import Path

from phasord.grid._input.errors import InputError, Problem
from phasord.grid._input.text import read_text

_log = logging.getLogger(__name__)


def readable_secret(path: Path) -> Path:
    """The file itself, or if we may not read it, the copy that `LoadCredential=` has made under its name."""
    folder = os.environ.get("CREDENTIALS_DIRECTORY")
    if folder and not os.access(path, os.R_OK) and (credential := Path(folder) / path.name).is_file():
        return credential
    return path


def read_token(path: Path) -> str:
    """Raises `InputError`."""
    token = read_text(readable_secret(path)).strip()
    if not (token and token.isascii() and token.isprintable()):
        raise InputError(Problem("a token is one line of plain text", path))
    return token


class Notifier:
    """Does nothing outside systemd."""

    def __init__(self) -> None:
        # Taken out of the environment, or the embedded Redis and the workers would inherit them.
        address = os.environ.pop("NOTIFY_SOCKET", "")
        watchdog_us = os.environ.pop("WATCHDOG_USEC", "")
        is_ours = os.environ.pop("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._ping_every_s = int(watchdog_us) / 3e6 if watchdog_us.isdecimal() and is_ours else float("inf")
        self._pinged_s = 0.0
        self._status = ""

    def ready(self) -> None:
        self._send("READY=1")

    def reloading(self) -> None:
        self._send(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")

    def may_pause(self, duration_s: int) -> None:
        """Hold the watchdog off for this long, or until the next ping."""
        self._send(f"EXTEND_TIMEOUT_USEC={duration_s * 10**6}")

    def stopping(self) -> None:
        self._send("STOPPING=1")

    def status(self, text: str) -> None:
        if text != self._status:
            self._status = text
            self._send(f"STATUS={' '.join(text.split())}")

    def alive(self, now_s: float) -> None:
        """Call it from the loop that does the work, so that the watchdog starves when that hangs."""
        if now_s - self._pinged_s >= self._ping_every_s:
            self._pinged_s = now_s
            self._send("WATCHDOG=1")

    def _send(self, message: str) -> None:
        if not self._address:
            return
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as connection:
                connection.sendto(message.encode(errors="replace"), socket.MSG_DONTWAIT, self._address)
        except OSError as error:
            _log.warning("cannot notify systemd: %s", error)
