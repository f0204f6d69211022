"""Sending the history's outbox to an S3 store, in a worker of its own, so that a slow link holds up no sealing."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable

from phasord.daemon._metrics import Metric, Series
from phasord.daemon._settings.history import UploadSettings
from phasord.daemon._systemd import read_token
from phasord.daemon._tasks import cancel, keep_running
from phasord.daemon._workers import JobError, WorkerProcess
from phasord.history._folder import OUTBOX, Folder
from phasord.history._upload import Bucket, Sent, upload

_log = logging.getLogger(__name__)
_LOOK_EVERY_S = 1.0
_RETRY_EVERY_S = 15.0
_LASTING_S = 60.0
_LIMIT_S = 1800.0

UPLOADS = Metric(
    "phasord_history_uploads_total",
    "counter",
    "Files that were `uploaded`, or `lost` to the cap before they could be; and attempts that `failed`.",
    ("outcome",),
)
WAITING = Metric(
    "phasord_history_uploads_waiting", "gauge", "Sealed files that the S3 store does not have yet."
)


def bucket_of(settings: UploadSettings) -> Bucket:
    """Raises `InputError` if the secret cannot be read."""
    path = f"{settings.bucket}/{settings.prefix.strip('/')}".rstrip("/")
    secret_key = read_token(settings.secret_key_file)
    return Bucket(settings.endpoint.rstrip("/"), path, settings.region, settings.access_key, secret_key)


class Uploads:
    def __init__(self, folder: Folder, bucket: Bucket, on_failure: Callable[[str], None]) -> None:
        self.outcomes = {"uploaded": 0, "lost": 0, "failed": 0}
        self._folder, self._bucket = folder, bucket
        self._waiting = 0
        self._failure, self._failing_since_s = "", 0.0
        self._worker = WorkerProcess(on_failure, waits=True)
        self._task = keep_running("the history's uploads", self._send)

    def lasting_failure(self) -> str:
        """A store that is away for a moment loses nothing, and is worth no alarm."""
        is_lasting = self._failure and time.monotonic() - self._failing_since_s > _LASTING_S
        return (
            f"The history is not uploaded to {self._bucket.endpoint}: {self._failure}" if is_lasting else ""
        )

    async def close(self) -> None:
        await cancel([self._task])
        await self._worker.stop()

    def collect(self) -> Iterable[Series]:
        yield from (UPLOADS.one(count, outcome=outcome) for outcome, count in self.outcomes.items())
        yield WAITING.one(self._waiting)

    async def _send(self) -> None:
        while True:
            await asyncio.sleep(_RETRY_EVERY_S if self._failure else _LOOK_EVERY_S)
            self._waiting = len(await asyncio.to_thread(self._folder.loose, OUTBOX))
            sent = Sent(0, 0, "")
            try:
                if self._waiting:
                    sent = await self._worker.run("upload", _LIMIT_S, upload, self._folder.path, self._bucket)
            except JobError as error:
                sent = Sent(0, 0, str(error).rpartition("\n")[2])
            if sent.failure and not self._failure:
                self._failing_since_s = time.monotonic()
                _log.warning("uploading the history to %s fails: %s", self._bucket.endpoint, sent.failure)
            self._failure = sent.failure
            for outcome, count in zip(
                self.outcomes, (sent.uploaded, sent.lost, bool(sent.failure)), strict=True
            ):
                self.outcomes[outcome] += count
