"""The upload to a real S3 store on loopback, and the manual's examples for other programs."""

import asyncio
import json
import os
import subprocess
import sys

import pytest

from phasord.daemon._history import uploads
from phasord.daemon._history.uploads import Uploads
from phasord.history import History
from phasord.history._folder import Folder
from phasord.history._rows import Contents
from phasord.history._upkeep import keep_up
from phasord.history._upload import Bucket
from phasord.history._writer import Policy, SpoolWriter
from tests.support.data import ROOT, tool
from tests.support.devices import until
from tests.support.history import times_us, values_at
from tests.support.live import Process, free_port
from tests.support.manual import blocks

pytestmark = pytest.mark.long
MANUAL = ROOT / "docs/history.md"
STATE = Contents("state", ["bus:7", "bus:8", "bus:9"], ["vm_pu", "va_deg"], True)
# No client may look for keys or settings anywhere, or use a proxy.
ENVIRONMENT = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()} | {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
}


@pytest.fixture
def folder(tmp_path):
    """Two minutes on either side of an hour's end, so that the alarms' first files are merged before the upload."""
    writer, at_us = (
        SpoolWriter(tmp_path / "history", Policy(file_s=30, has_outbox=True)),
        times_us(3540, 120, 10),
    )
    for part in at_us.reshape(4, -1):
        writer.add_sets(STATE, part, values_at(part))
        writer.add_message("alarms", part[0], b'{"kind":"voltage_sag","change":"raised","message":"Low"}')
    writer.end_spools()
    keep_up(tmp_path / "history", writer.policy)
    return tmp_path / "history"


def python(program, folder):
    done = subprocess.run(
        [sys.executable, "-c", program],
        cwd=folder,
        env=ENVIRONMENT,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def seaweedfs(folder, port):
    """One node, on loopback, with its telemetry off."""
    identity = {
        "name": "test",
        "credentials": [{"accessKey": "KEY", "secretKey": "SECRET"}],
        "actions": ["Admin"],
    }
    (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
    (folder / "store").mkdir()
    ports = [
        f"-{part}.port{kind}={free_port()}"
        for part in ("master", "volume", "filer")
        for kind in ("", ".grpc")
    ]
    s3 = [f"-s3.port={port}", f"-s3.port.grpc={free_port()}", "-s3.port.iceberg=0", "-s3.config=s3.json"]
    options = [
        "-ip=127.0.0.1",
        "-ip.bind=127.0.0.1",
        "-master.telemetry=false",
        "-master.peers=none",
        "-dir=store",
    ]
    small = ["-master.volumeSizeLimitMB=16", "-volume.max=20", "-volume.preStopSeconds=0"]
    command = [tool("weed"), "server", *options, *small, *ports, "-s3", *s3]
    return Process(command, folder / "weed.log", cwd=folder, env=ENVIRONMENT)


async def test_files_wait_for_the_store_and_clickhouse_reads_them_there(tmp_path, folder, monkeypatch):
    pytest.importorskip("chdb")
    tool("weed")
    monkeypatch.setattr(uploads, "_RETRY_EVERY_S", 1.0)
    monkeypatch.setattr(uploads, "_LASTING_S", 0.0)
    endpoint = f"http://127.0.0.1:{(port := free_port())}"
    sending = Uploads(Folder(folder), Bucket(endpoint, "phasors/north", "us-east-1", "KEY", "SECRET"), print)
    try:
        await until(sending.lasting_failure, 120)
        assert len(list(folder.glob("outbox/*"))) == 8 and "SECRET" not in sending.lasting_failure()
        with seaweedfs(tmp_path, port) as store:
            await asyncio.to_thread(store.wait_for_log, "Start Seaweed S3 API Server", 120)
            client = (
                f"endpoint_override='{endpoint}', region='us-east-1', access_key='KEY', secret_key='SECRET'"
            )
            make = f"fs.S3FileSystem({client}, allow_bucket_creation=True).create_dir('phasors')"
            await asyncio.to_thread(python, f"from pyarrow import fs; {make}; print(0)", tmp_path)
            await until(lambda: not list(folder.glob("outbox/*")) and not sending.lasting_failure(), 120)
            assert (sending.outcomes["uploaded"], sending.outcomes["lost"]) == (8, 0)
            queries = [text.replace("https://s3.example.org", endpoint) for _, text in blocks(MANUAL, "sql")]
            run = f"[json.loads(str(chdb.query(each, 'JSONCompact')))['data'] for each in {queries}]"
            minutes, alarms = python(f"import chdb, json; print(json.dumps({run}))", tmp_path)
    finally:
        await sending.close()
    ours = History(folder).overview("bus:8/vm_pu", step_s=60)
    for column, part in enumerate((ours.minimum, ours.mean, ours.maximum), 1):
        assert [row[column] for row in minutes] == pytest.approx(part.values["bus:8/vm_pu"].tolist())
    assert [row[1:] for row in alarms] == [["voltage_sag", "Low"]] * 4


def test_duckdb_and_polars_read_the_files_as_the_manual_shows(folder):
    for peer in ("duckdb", "polars"):
        pytest.importorskip(peer)
    [(_, example)] = blocks(MANUAL, "py")
    lowest, values = python(f"{example}\nprint([lowest, bus_8['vm_pu'].to_list()])", folder.parent)
    ours = History(folder).read("bus:8/vm_pu").values["bus:8/vm_pu"]
    assert (lowest, values) == (ours.min(), ours.tolist())
