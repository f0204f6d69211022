"""A recording's frames as plain dictionaries, for `phasord decode`."""

import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from phasord.daemon._concentrator.fields import pmu_fields, polar
from phasord.daemon._recordings.frames import Recorded, TableOptions, read_recording
from phasord.daemon._timeline import Timeline
from phasord.protocol import (
    Command,
    CommandFrame,
    Configuration,
    ConfigurationFrame,
    DataFrame,
    Decoder,
    Format,
    Frame,
    HeaderFrame,
    PmuConfiguration,
    ProtocolError,
)
from phasord.protocol._envelope import frame_stamp, frame_type, is_data

_log = logging.getLogger(__name__)


def decode_recording(
    path: Path, table: TableOptions | None = None
) -> Iterator[tuple[Recorded, Frame | ProtocolError]]:
    """Each frame in the order of the file, or the reason why it cannot be read."""
    decoders: dict[tuple[object, int], Decoder] = {}
    latest: dict[tuple[object, int], Configuration] = {}
    unreadable: Counter[str] = Counter()
    for recorded in read_recording(path, table):
        sender = recorded.flow.sender if recorded.flow else ""
        decoder = decoders.setdefault((sender, recorded.idcode), Decoder())
        # A device may send its configuration over TCP and its data over UDP.
        device = sender.rpartition(":")[0], recorded.idcode
        decoder.configuration = decoder.configuration or latest.get(device)
        try:
            frame = decoder.decode(recorded.frame)
        except ProtocolError as error:
            unreadable[str(error)] += 1
            yield recorded, error
            continue
        if decoder.configuration and not is_data(recorded.frame):
            latest[device] = decoder.configuration
        if frame:
            yield recorded, frame
    for reason, count in unreadable.most_common(5):
        _log.warning("%s: %d frames could not be decoded: %s", path, count, reason)


def describe_frame(recorded: Recorded, frame: Frame | ProtocolError, timeline: Timeline) -> dict[str, Any]:
    raw = recorded.frame
    soc, fracsec, quality = frame_stamp(raw)
    fields: dict[str, Any] = {
        "type": frame_type(raw).name.lower(),
        "idcode": recorded.idcode,
        "version": raw[1] & 0xF,
    }
    if isinstance(frame, DataFrame):
        stamp = frame.stamp._replace(soc=timeline.second(soc, quality))
        fields["time"] = timeline.format(stamp.time_ns(frame.configuration.time_base))
    fields |= {
        "soc": soc,
        "fracsec": fracsec,
        "time_quality": quality,
        **(recorded.flow._asdict() if recorded.flow else {}),
    }
    match frame:
        case DataFrame():
            fields["pmus"] = [
                pmu_fields(
                    pmu,
                    data.stat,
                    data.frequency_hz,
                    data.rocof_hz_s,
                    polar(np.array(data.phasors, complex)),
                    data.analogs,
                    data.digitals,
                )
                for pmu, data in zip(frame.configuration.pmus, frame.pmus, strict=True)
            ]
        case ConfigurationFrame():
            fields |= describe_configuration(frame.configuration)
        case CommandFrame():
            name = Command(frame.command).name.lower() if frame.command in set(Command) else None
            fields |= {"command": frame.command, "command_name": name, "extension_hex": frame.extension.hex()}
        case HeaderFrame():
            fields["text"] = frame.text
        case ProtocolError():
            fields["error"] = str(frame)
    return fields


def describe_configuration(configuration: Configuration) -> dict[str, Any]:
    pmus = [_describe_pmu(pmu) for pmu in configuration.pmus]
    return {"time_base": configuration.time_base, "data_rate": configuration.data_rate, "pmus": pmus}


def _describe_pmu(pmu: PmuConfiguration) -> dict[str, Any]:
    details = {**asdict(pmu.details), "global_id": pmu.details.global_id.hex()} if pmu.details else {}
    return {
        "station": pmu.station,
        "idcode": pmu.idcode,
        "format": int(pmu.format),
        "format_flags": [str(flag.name).lower() for flag in Format if flag in pmu.format],
        "nominal_hz": pmu.nominal_hz,
        "change_count": pmu.change_count,
        "phasors": [asdict(channel) for channel in pmu.phasors],
        "analogs": [asdict(channel) for channel in pmu.analogs],
        "digitals": [asdict(word) for word in pmu.digitals],
        **details,
    }
