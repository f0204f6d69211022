"""Input past a stated limit is refused in a few words, by a process whose memory and time are capped."""

import gzip
import resource
import shutil
import subprocess
import sys
import zipfile

import orjson
import pytest

from phasord.simulator._scenario import DEMO_NETWORK
from tests.support.data import ROOT
from tests.support.peers import capture, tcp_packet

MEMORY_BYTES, PROCESSOR_S = 2**30, 60
# One process for all the cases, as starting it takes longer than any of them.
PROGRAM = """
import json, sys
from tests.support.command import phasord
print(json.dumps([vars(phasord(*arguments)) for arguments in json.load(sys.stdin)]))
"""
MAP = b"pmu,channel,kind,bus\n"
SITE = '[grid]\nnetwork = "{}"\nchannels = "{}"\n'


def cap():
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))
    resource.setrlimit(resource.RLIMIT_CPU, (PROCESSOR_S, PROCESSOR_S))


def oversized(folder):
    """Per case: the command, and the limit that its refusal must name."""

    def file(name, content):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(folder / name)

    def check(name, content):
        return "check", file(f"{name}.toml", SITE.format(DEMO_NETWORK.name, file(name, content)))

    shutil.copy(DEMO_NETWORK, folder)
    with zipfile.ZipFile(folder / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as workbook:
        workbook.writestr("[Content_Types].xml", "")
        with workbook.open("xl/sharedStrings.xml", "w") as strings:
            for _ in range(513):
                strings.write(bytes(2**20))
    buses = "".join(f"{number} 1 0 0 0 0 1 1 0 230 1 1.1 0.9;\n" for number in range(11, 100_002))
    network = DEMO_NETWORK.read_text().replace("mpc.bus = [\n", f"mpc.bus = [\n{buses}")
    sources = (f'[[source]]\nname = "s{n}"\nurl = "tcp://127.0.0.1:1"\nidcode = 1\n' for n in range(10_001))
    return [
        (check("bomb.csv.gz", gzip.compress(b"0" * 2**20) * 20_000), "512 MiB"),
        (("replay", str(folder / "bomb.xlsx")), "512 MiB"),
        (("replay", file("long.csv", b"time,frequency\n" + b"1,2\n" * 20_000_000)), "20,000,000 rows"),
        (check("wide.csv", MAP + b"7," * 50_000_000), "4,194,304 characters"),
        (check("many.csv", MAP + b"7,V,voltage,7\n" * 500_001), "500,000 rows"),
        (("place", file("large.m", network)), "100,000"),
        (("place", file("large.raw", "0, 100, 33\n\n\n" + "1, 'A', 230\n" * 100_001)), "100,000"),
        (("check", file("sources.toml", "".join(sources))), "10000"),
        (
            ("decode", file("flows.pcap", capture([tcp_packet(1, b"x", n + 1) for n in range(20_001)]))),
            "20,000",
        ),
    ]


@pytest.mark.slow
def test_each_limit_holds(tmp_path):
    commands, limits = zip(*oversized(tmp_path), strict=True)
    printed = subprocess.check_output(
        [sys.executable, "-c", PROGRAM], input=orjson.dumps(commands), cwd=ROOT, preexec_fn=cap
    )
    for result, limit in zip(orjson.loads(printed), limits, strict=True):
        assert (result["status"], limit in result["stderr"], len(result["stderr"]) < 500) == (
            2,
            True,
            True,
        ), result
