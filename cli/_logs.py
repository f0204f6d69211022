"""Logs on standard error that suit a terminal or the journal.

error: something is lost or has stopped. warning: something needs a person. info: a connection or
a setting changed. debug: single frames.
"""

import logging
import os
import re
import sys
import time

_REPEAT_WINDOW_S = 60.0
_REPEATS_ALLOWED = 3
_MOST_REMEMBERED = 5000
_SYSLOG_LEVELS = {
    logging.DEBUG: 7,
    logging.INFO: 6,
    logging.WARNING: 4,
    logging.ERROR: 3,
    logging.CRITICAL: 2,
}
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")
_URL_CREDENTIALS = re.compile(r"(?<=://)[^/\s]*@")


def printable(text: str) -> str:
    """Keep a name from a device or a file from moving the cursor or forging a line."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)


class _LimitRepeats(logging.Filter):
    """Lets a message through three times a minute; the next one says how many were held back.

    Messages are the same if their template and first argument, which names the subject, are.
    """

    def __init__(self) -> None:
        super().__init__()
        self._seen: dict[tuple[str, str], tuple[float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno <= logging.DEBUG:
            return True
        if len(self._seen) > _MOST_REMEMBERED:
            self._seen.clear()
        key = str(record.msg), str(record.args[0]) if isinstance(record.args, tuple) and record.args else ""
        now_s = time.monotonic()
        since_s, count = self._seen.get(key, (now_s, 0))
        if now_s - since_s > _REPEAT_WINDOW_S:
            if count > _REPEATS_ALLOWED:
                record.msg = f"{record.msg} ({count - _REPEATS_ALLOWED} like this were not logged)"
            since_s, count = now_s, 0
        self._seen[key] = since_s, count + 1
        return count < _REPEATS_ALLOWED


class _Formatter(logging.Formatter):
    def __init__(self, for_journal: bool) -> None:
        super().__init__(datefmt="%H:%M:%S")
        self._for_journal = for_journal

    def format(self, record: logging.LogRecord) -> str:
        lines = [printable(record.getMessage())]
        if record.exc_info:
            lines += self.formatException(record.exc_info).splitlines()
        if self._for_journal:  # it adds the time itself, and reads the level from each line's prefix
            text = "\n".join(f"<{_SYSLOG_LEVELS.get(record.levelno, 6)}>{line}" for line in lines)
        else:
            text = f"{self.formatTime(record, self.datefmt)} {record.levelname.lower()}: " + "\n".join(lines)
        return _URL_CREDENTIALS.sub("", text)


class _StandardError(logging.Handler):
    """Looks `sys.stderr` up each time, so that a progress bar can put the lines above itself.

    A log that cannot be written, as on a full disk, has nowhere to say so. It does once it can.
    """

    _failure: OSError | None = None

    def emit(self, record: logging.LogRecord) -> None:
        try:
            if self._failure:
                text = (
                    f"the log could not be written for a while, and may lack lines: {self._failure.strerror}"
                )
                self._write(logging.LogRecord(record.name, logging.ERROR, "", 0, text, None, None))
                self._failure = None
            self._write(record)
        except OSError as error:
            self._failure = error

    def _write(self, record: logging.LogRecord) -> None:
        print(self.format(record), file=sys.stderr, flush=True)


def set_up_logging(verbose: bool) -> None:
    handler = _StandardError()
    handler.setFormatter(_Formatter(_writes_to_journal()))
    handler.addFilter(_LimitRepeats())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("phasord").setLevel(logging.DEBUG if verbose else logging.INFO)


def _writes_to_journal() -> bool:
    """The variable is inherited, so it counts only if it describes our own standard error."""
    try:
        status = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"
