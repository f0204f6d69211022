"""Fuzz our parsers with atheris:  python -m tests.fuzz [SECONDS_EACH] [TARGET...]

A parser may accept its input or refuse it with its own error; anything else is a finding. Findings
are written to tests/data/fuzz/, where `test_fuzz_findings.py` keeps them as tests.
"""

import logging
import multiprocessing
import pkgutil
import struct
import sys
import tempfile
import zlib
from contextlib import suppress
from importlib import import_module
from pathlib import Path

FINDINGS = Path(__file__).parent / "data/fuzz"
DATA = FINDINGS.parent


def targets(scratch):
    """Each target's function and its seed inputs."""

    def reading(name, read):
        from phasord.grid import InputError

        def target(data):
            (scratch / name).parent.mkdir(exist_ok=True)
            (scratch / name).unlink(missing_ok=True)  # overwriting would make ext4 wait for the disk
            (scratch / name).write_bytes(data)
            with suppress(InputError):
                read(scratch / name)

        return target

    return {
        **recording_targets(reading),
        **site_targets(reading),
        **stored_targets(reading),
        **typed_targets(reading),
    }


def recording_targets(reading):
    """What devices send, and what others have recorded of it."""
    from phasord.daemon._loading import load_site
    from phasord.daemon._messages import to_json
    from phasord.daemon._recordings.frames import TableOptions
    from phasord.daemon._recordings.listing import decode_recording, describe_frame
    from phasord.daemon._recordings.merge import merge_recordings
    from phasord.daemon._recordings.scada_frames import read_scada_frame
    from phasord.daemon._replay import Replay
    from phasord.daemon._timeline import Timeline
    from phasord.protocol import FrameType, Stamp
    from phasord.protocol._envelope import checksum, wrap
    from tests.support.frames import Device, rough_stream
    from tests.support.peers import capture, dpkt, tcp_packet

    no_grid = load_site(None)

    def decode(path):
        timeline = Timeline()
        for recorded, frame in decode_recording(path):
            to_json(describe_frame(recorded, frame, timeline))

    def replay(path):
        run = Replay(no_grid, {"frames", "alarms"}, lambda topic, message: None)
        run.run(merge_recordings([path], TableOptions()))
        assert not any(running.failures for running in run.pipeline.analytics.running.values())

    def frames(data):
        """With their sizes and CRCs put right, or the fuzzer would never get past those."""
        bodies = (b"\xaa" + part[:1] + (len(part) + 5).to_bytes(2) + part[1:] for part in data.split(b"|||"))
        mended = b"".join(body + checksum(body).to_bytes(2) for body in bodies)
        reading("frames", decode)(mended)
        reading("frames", replay)(mended)

    def unwrapped(*whole):
        return b"|||".join(frame[1:2] + frame[4:-2] for frame in whole)

    def recorded(*names):
        return [(DATA / "recordings" / name).read_bytes() for name in names]

    device = Device(names=("VA", "VB"))
    packets = [tcp_packet(1, device.recording(2))]
    table = b"Timestamp,VoltageMag,VoltageAng,Frequency\n" + b"".join(
        b"2026-01-05 12:00:00.%d00,1e5,10,60\n" % n for n in range(6)
    )
    configuration, values = recorded("comtrade_phasors.cfg", "comtrade_phasors.dat")
    packed = b"".join(struct.pack("<2I3h", *map(int, line.split(b","))) for line in values.split())
    combined = b"--- file type: CFG ---\n%b--- file type: DAT ASCII ---\n%b"
    scada_rows = (
        b'phasord SCADA rows, format 1\n{"set_ns":5,"feed":"folder","points":[["p_mw","7","","",""]],'
        b'"time_ns":[4],"value":[-967.0],"sigma":[null]}'
    )
    return {
        "frames": (
            frames,
            [
                unwrapped(device.cfg(type=kind), *map(device.data, range(3)))
                for kind in (FrameType.CFG2, FrameType.CFG3)
            ],
        ),
        "captures": (
            reading("capture", decode),
            [
                *(capture(packets), capture(packets, dpkt.pcapng.Writer), rough_stream()),
                *recorded("capture-cooked-vlan.pcap", "capture-erspan.pcap", "capture-hsr.pcap"),
            ],
        ),
        "recordings": (reading("recording.csv", replay), [table]),
        "historians": (
            reading("export.csv", decode),
            recorded("complex_text.csv", "dotnet_ticks.csv", "isone_four_header_rows.csv", "sel_names.csv"),
        ),
        "comtrade": (
            reading("record.cff", decode),
            [
                combined % (configuration, values),
                combined % (configuration.replace(b"ASCII", b"BINARY"), packed),
            ],
        ),
        "scada_frames": (
            lambda data: read_scada_frame(wrap(FrameType.HEADER, 1, Stamp(), data)),
            [scada_rows],
        ),
    }


def site_targets(reading):
    """The files that describe a site, and the tables that its other systems export."""
    import powerio

    from phasord.daemon._loading import load_settings
    from phasord.grid import read_channels, read_network
    from phasord.grid._hybrid.scada_rows import read_scada
    from phasord.grid.generators import read_machines
    from phasord.grid.lines._weather import read_weather
    from tests.support.data import KUNDUR_SITE, ROOT

    network = read_network(KUNDUR_SITE / "kundur.m")
    two_buses = powerio.parse(DATA / "recordings/stale-dimension/two-bus.m")
    dyr = b"1 'GENROU' 1 8 0.03 0.4 0.05 6.5 0 1.8 1.7 0.3 0.55 0.25 0.06 0.1 0.4 /\n2 'GENCLS' 1 5 0 /\n"
    scada = (
        b"time,kind,bus,to_bus,circuit,value,sigma,quality\n2026-01-05T12:00:04.120Z,vm_kv,7,,,231.4,2.3,good\n"
        b"2026-01-05T12:00:04.120Z,breaker,7,8,2,closed,,good\n"
    )
    weather = (
        b"time,air_temperature_c,wind_speed_m_s\n2026-01-05T12:00:00Z,21.5,3\n2026-01-05T12:10:00Z,22,2\n"
    )

    def stored(*names):
        return [(DATA / name).read_bytes() for name in names]

    return {
        "channels": (
            reading("channels.csv", lambda path: read_channels(path, network)),
            [b"".join((KUNDUR_SITE / "channels.csv").read_bytes().splitlines(keepends=True)[:13])],
        ),
        "machines": (
            reading("machines.csv", lambda path: read_machines(path, network)),
            [(KUNDUR_SITE / "machines.csv").read_bytes()],
        ),
        "dyr": (reading("machines.dyr", lambda path: read_machines(path, network)), [dyr]),
        "networks": (reading("network", read_network), stored("andes-kundur/site/kundur.m", "small.raw")),
        "psse": (
            reading("network", read_network),
            [path.read_bytes() for path in sorted((DATA / "networks").glob("*.raw"))],
        ),
        "rawx": (reading("network", read_network), stored("networks/psse35.rawx")),
        "matpower": (reading("network", read_network), stored("networks/matpower-statements/statements.m")),
        "other_networks": (
            reading("network", read_network),
            [
                powerio.emit(two_buses, form).text.encode()
                for form in ("powerworld", "xiidm", "pandapower-json")
            ],
        ),
        "settings": (
            reading("phasord.toml", load_settings),
            [(ROOT / "config/phasord.toml").read_bytes().replace(b"#: ", b"")],
        ),
        "scada": (reading("scada.csv", read_scada), [scada]),
        "weather": (reading("weather.csv", read_weather), [weather]),
    }


def stored_targets(reading):
    """The daemon's own files, as a crash or a failing disk may leave them."""
    from phasord.daemon._alarms.history import FOLDER, read_history
    from phasord.daemon._alarms.journal import Journal
    from phasord.history._folder import DamagedFileError
    from phasord.history._rows import Contents
    from phasord.history._spool import Spool, header, record_type

    def open_journal(path):
        Journal(path.parent).close()
        for copy in path.parent.glob("alarms-damaged-*"):
            copy.unlink()

    def open_spool(path):
        with suppress(DamagedFileError):
            Spool(path).refresh()

    journal = (DATA / "formats/alarms-v1.jsonl").read_bytes()
    contents = Contents("state", ("bus:1", "bus:2"), ("vm_pu",), True)
    return {
        "journal": (reading("state/alarms.jsonl", open_journal), [journal]),
        "alarm_history": (
            reading(f"{FOLDER}/1.jsonl", lambda path: list(read_history(path.parent.parent))),
            [journal.replace(b'"alarm":', b"\n").replace(b"}}\n", b"}\n")],
        ),
        "spool": (
            reading("spool", open_spool),
            [header(contents) + bytes(2 * record_type(contents).itemsize)],
        ),
    }


def typed_targets(reading):
    """What people and Grafana ask for."""
    from phasord.grid._input.times import parse_span
    from phasord.history._selectors import parse_expression

    def text_of(path):
        return path.read_bytes().decode(errors="replace")

    return {
        "queries": (
            reading("query", lambda path: parse_expression(text_of(path))),
            [b'min_over_time(vm_pu{bus=~"7|8",name!="A\\"B"}[1m20ms])', b"1+1"],
        ),
        "spans": (
            reading("span", lambda path: parse_span(*text_of(path).partition("|")[::2], now_ns=17 * 10**17)),
            [b"yesterday 03:12|+90s", b"-2h|now", b"2026-01-05T12:00:04.120+01:00|1767614500"],
        ),
    }


def fuzz(name, target, seeds, seconds, corpus):
    """It ends the process."""
    import atheris

    def keeping_findings(data):
        """libFuzzer would keep one at exit, but a fork of `multiprocessing` ends without such hooks."""
        try:
            target(data)
        except Exception:
            (FINDINGS / f"{name}-{zlib.crc32(data):08x}").write_bytes(data)
            raise

    corpus.mkdir()
    for number, seed in enumerate(seeds):
        (corpus / str(number)).write_bytes(seed)
        target(seed)
    options = (
        f"-max_total_time={seconds}",
        f"-max_len={max(3000, 2 * max(map(len, seeds)))}",
        f"-artifact_prefix={FINDINGS}/{name}-",
        *("-timeout=20", "-rss_limit_mb=2000", "-seed=1", "-verbosity=0", "-print_final_stats=1"),
    )
    atheris.Setup([name, str(corpus), *options], keeping_findings)
    atheris.Fuzz()


def main(seconds="30", *names):
    """Instrumenting takes longer than a run, so it is done once, and each target is fuzzed in a fork."""
    import atheris

    logging.disable(logging.CRITICAL)
    FINDINGS.mkdir(exist_ok=True)
    # numba compiles from bytecode, so the kernels are imported before anything is instrumented.
    for module in pkgutil.iter_modules(import_module("phasord.kernels").__path__):
        import_module(f"phasord.kernels.{module.name}")
    failed = []
    with tempfile.TemporaryDirectory() as folder:
        with atheris.instrument_imports(include=["phasord"]):
            known = targets(Path(folder))
        for name in names or known:
            print(f"fuzzing {name}", flush=True)
            arguments = name, *known[name], seconds, Path(folder, f"corpus-{name}")
            run = multiprocessing.get_context("fork").Process(target=fuzz, args=arguments)
            run.start()
            run.join()
            failed += [name] * bool(run.exitcode)
    return f"findings in {', '.join(failed)}" if failed else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
