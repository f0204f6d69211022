import logging
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from phasord.cli._logs import printable
from phasord.cli._loop import run_until_stopped
from phasord.cli._output import JsonOption, print_json, print_table, print_text

_MOST_ROWS = 60
_BLAMED = {
    "connection": "the connection",
    "idcode": "the IDCODE",
    "configuration": "the configuration",
    "data": "the data",
}


def probe(
    url: Annotated[str, typer.Argument(help="tcp://HOST:PORT, udp://, tcp-listen:// or udp-listen://.")],
    idcode: Annotated[int, typer.Option(min=0, max=65535, help="The stream's IDCODE.")],
    duration: Annotated[float, typer.Option(min=0, max=600, help="Seconds of data to look at.")] = 2.0,
    timeout: Annotated[float, typer.Option(min=0.1, help="Seconds to wait for the first data.")] = 5.0,
    data_url: Annotated[
        str | None, typer.Option(help="udp-listen://HOST:PORT, if the device sends its data there.")
    ] = None,
    interface: Annotated[str | None, typer.Option(help="On which to join a multicast group.")] = None,
    configuration_file: Annotated[
        Path | None, typer.Option(help="A stored configuration, for a device that sends none.")
    ] = None,
    ask_cfg3: Annotated[bool, typer.Option("--ask-cfg3", help="Ask for a CFG-3 first.")] = False,
    data_off: Annotated[
        bool, typer.Option(help='Send "data off" first and last. On a shared stream it stops the others too.')
    ] = True,
    tls_ca: Annotated[Path | None, typer.Option(help="Use TLS, and trust these authorities.")] = None,
    tls_certificate: Annotated[Path | None, typer.Option(help="Use TLS, with this certificate.")] = None,
    tls_key: Annotated[Path | None, typer.Option(help="The certificate's private key.")] = None,
    channels: Annotated[
        Path | None, typer.Option(help="Write the draft channel rows to this new file.")
    ] = None,
    save_configuration: Annotated[
        Path | None, typer.Option(help="Write the device's configuration to this new file.")
    ] = None,
    json: JsonOption = False,
) -> None:
    """Show one device's configuration, values and timing, and draft the settings that read it."""
    from phasord.daemon._outputs.files import configuration_frame
    from phasord.daemon._tools.probe import Probe
    from phasord.grid import InputError

    tls = {"ca": tls_ca, "certificate": tls_certificate, "key": tls_key}
    keys = {
        "url": url if "://" in url else f"tcp://{url}",
        "idcode": idcode,
        "data_url": data_url,
        "interface": interface,
        "configuration_file": configuration_file and str(configuration_file.absolute()),
        "ask_cfg3": ask_cfg3 or None,
        "data_off_first": None if data_off else False,
        **{f"tls.{key}": str(path.absolute()) for key, path in tls.items() if path},
    }
    for path in (channels, save_configuration):
        if path and path.exists():
            raise InputError(f"{path} exists; name a new file")
    device = Probe({key: value for key, value in keys.items() if value is not None})
    if not logging.root.isEnabledFor(logging.DEBUG):  # the report says it all
        logging.disable(logging.ERROR)
    try:
        run_until_stopped(lambda stop: device.listen(duration, timeout, stop))
    finally:
        logging.disable(logging.NOTSET)
    report = device.report()
    if configuration := device.configuration:
        if channels:
            channels.write_text(report["channels"], encoding="utf-8")
        if save_configuration:
            save_configuration.write_bytes(configuration_frame(configuration, idcode))
    (print_json if json else _show)(report)
    if report["fault"]:
        print(
            printable(f"error: {_BLAMED[report['fault']]} is at fault: {report['message']}"), file=sys.stderr
        )
        raise typer.Exit(1)


def _show(report: dict[str, Any]) -> None:
    from phasord.grid._wording import listed

    if not (configuration := report["configuration"]):
        return
    rate = configuration["data_rate"]
    summary: list[tuple[str, object]] = [
        ("PMUs", len(configuration["pmus"])),
        ("Configured rate", f"{rate} frames/s" if rate > 0 else f"one frame in {-rate} s"),
        ("TIME_BASE", configuration["time_base"]),
    ]
    if report["pmus"]:
        delay, clock = report["delay_ms"], report["clock"]
        state = "locked" if clock["locked"] else f"not locked (MSG_TQ {clock['time_quality']})"
        summary += [
            ("Measured rate", report["rate_hz"] and f"{report['rate_hz']:.4g} frames/s"),
            ("Frames", ", ".join(f"{count} {what}" for what, count in _counts(report).items())),
            ("Last timestamp", report["time"]),
            ("Delay", f"{delay['median']:.1f} ms (from {delay['min']:.1f} to {delay['max']:.1f})"),
            ("Clock", state + ", leap second pending" * clock["leap_second_pending"]),
        ]
    print_text(f"{report['url']}, IDCODE {report['idcode']}", "bold")
    for label, value in summary:
        print_text(f"  {label:<16}{value or '-'}")
    print_text("")
    if report["pmus"]:
        _show_values(list(zip(configuration["pmus"], report["pmus"], strict=True)))
    for note in report["notes"]:
        print_text(note, "yellow")
    for title, draft, hint in (
        ("For the configuration:", report["source"], ""),
        (
            "For the channel map; fill in `bus`, and `to_bus` for currents:",
            report["channels"],
            "--channels FILE",
        ),
    ):
        print_text(title, "bold")
        lines = draft.splitlines()
        ending = f": use {hint}" if len(lines) > _MOST_ROWS else "\n"
        for line in (listed(lines, _MOST_ROWS, "\n") + ending).split("\n"):
            print_text(line)


def _counts(report: dict[str, Any]) -> dict[str, int]:
    dropped = {cause.replace("_", " "): count for cause, count in report["dropped"].items()}
    return {"received": report["frames"], "missing": report["missing"], **dropped}


def _show_values(pmus: list[tuple[dict[str, Any], dict[str, Any]]]) -> None:
    overview, values = [], []
    for declared, pmu in pmus:
        flags = declared["format_flags"]
        form = f"{'float' if 'float_phasors' in flags else 'integer'} {'polar' if 'polar' in flags else 'rectangular'}"
        overview.append(
            [
                pmu["idcode"],
                pmu["station"],
                form,
                declared["nominal_hz"],
                pmu["frequency_hz"],
                pmu["rocof_hz_s"],
                f"0x{pmu['stat']:04X}",
                ", ".join(pmu["flags"]).replace("_", " ") or "none",
            ]
        )
        for channel, phasor in zip(declared["phasors"], pmu["phasors"], strict=True):
            unit = "A" if channel["is_current"] else "V"
            magnitude = phasor["magnitude"]
            shown = f"{magnitude:.1f}" if magnitude >= 1000 else magnitude
            values.append([pmu["idcode"], phasor["name"], shown, unit, phasor["angle_deg"]])
        for channel, value in zip(declared["analogs"], pmu["analogs"], strict=True):
            values.append([pmu["idcode"], channel["name"], value, "analog", None])
        values += [
            [pmu["idcode"], word["names"][0], f"{bits:016b}", "digital", None]
            for word, bits in zip(declared["digitals"], pmu["digitals"], strict=True)
        ]
    for title, columns, rows in (
        ("PMUs", ("IDCODE", "Station", "Phasors", "Nominal", "Hz", "Hz/s", "STAT", "Flags seen"), overview),
        ("Values", ("PMU", "Channel", "Value", "Unit", "Angle, deg"), values),
    ):
        cut = f", the first {_MOST_ROWS} of {len(rows)}; --json has all" if len(rows) > _MOST_ROWS else ""
        print_table(title + cut, columns, rows[:_MOST_ROWS])
