"""Copying sealed files to an S3 store, under the same paths as they have in the history's folder.

Sealing leaves a link to each file in the outbox, and the link goes once the store has the file. So the outbox is
all the state there is, and a file that is sent twice only replaces itself.
"""

import os
import shutil
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from phasord.history._folder import OUTBOX, Folder

_TIMEOUT_S = 30.0
"""For a connection, and for a transfer that has stalled. The daemon tries again later."""
_ROUND_S = 30.0
_PART_BYTES = 2**20


@dataclass(frozen=True)
class Bucket:
    endpoint: str
    path: str
    """The bucket's name, and any prefix."""
    region: str
    access_key: str
    secret_key: str = field(repr=False)


class Sent(NamedTuple):
    uploaded: int
    lost: int
    """The cap deleted them before they could be sent."""
    failure: str


def upload(path: Path, bucket: Bucket) -> Sent:
    """The oldest first, for about half a minute. Call it in a worker, as it changes the environment."""
    uploaded = lost = 0
    end_s = time.monotonic() + _ROUND_S
    try:
        store = _connect(bucket)
        for link in Folder(path).loose(OUTBOX):
            if not link.exists():
                lost += 1
            else:
                key = "/".join([bucket.path, *link.name.split("+")])
                with link.open("rb") as source, store.open_output_stream(key, compression=None) as target:
                    shutil.copyfileobj(source, target, _PART_BYTES)
                uploaded += 1
            link.unlink(missing_ok=True)
            if time.monotonic() > end_s:
                break
    except (OSError, ValueError, ImportError) as error:
        return Sent(uploaded, lost, str(error))
    return Sent(uploaded, lost, "")


def _connect(bucket: Bucket) -> Any:
    # Left to itself, the client also looks for settings in the user's files and at a cloud's metadata service.
    os.environ.update(
        AWS_EC2_METADATA_DISABLED="true", AWS_CONFIG_FILE=os.devnull, AWS_SHARED_CREDENTIALS_FILE=os.devnull
    )
    from pyarrow import fs

    scheme, _, address = bucket.endpoint.partition("://")
    return fs.S3FileSystem(
        scheme=scheme,
        endpoint_override=address,
        region=bucket.region,
        access_key=bucket.access_key,
        secret_key=bucket.secret_key,
        connect_timeout=_TIMEOUT_S,
        request_timeout=_TIMEOUT_S,
        retry_strategy=fs.AwsDefaultS3RetryStrategy(max_attempts=0),
        background_writes=False,
    )
