"""What cannot be told from one `[[source]]` table alone: its files, and its neighbours on a port."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import combinations, product
from pathlib import Path

from phasord.daemon._recordings.frames import read_recording
from phasord.daemon._settings.endpoints import Endpoint
from phasord.daemon._settings.sources import SourceSettings
from phasord.daemon._sources.sockets import tls_context
from phasord.grid._input.errors import InputError, Problem, Problems
from phasord.protocol import Decoder, FrameType, ProtocolError
from phasord.protocol._envelope import frame_type


def check_sources(sources: Sequence[SourceSettings], path: Path | None = None) -> None:
    """Raises `InputError` with every fault. `path` is the configuration's."""
    problems = Problems(path)
    ports: dict[Endpoint, list[SourceSettings]] = {}
    for number, source in enumerate(sources, start=1):
        if listener := source.listener:
            ports.setdefault(listener, []).append(source)
        if source.configuration_file:
            with problems.gathering():
                stored_configuration(source.configuration_file, source.idcode)
        try:
            if source.tls:
                tls_context(source.tls, is_server=not source.called)
        except OSError as error:
            problems.add(str(error), field=f"source[{number}].tls")
    for endpoint, sharing in ports.items():
        if len({(source.interface, None if endpoint.is_udp else source.tls) for source in sharing}) > 1:
            problems.add(f"the sources on {endpoint} must have the same `tls` and `interface`")
        by_idcode: dict[int, list[SourceSettings]] = {}
        for source in sharing:
            by_idcode.setdefault(source.idcode, []).append(source)
        for twins in by_idcode.values():
            if pair := next((pair for pair in combinations(twins, 2) if _overlap(*pair)), None):
                problems.add(
                    f"sources {pair[0].name} and {pair[1].name} both expect the IDCODE {pair[0].idcode} on "
                    f"{endpoint}; give each the address of its own sender in `allow`"
                )
    problems.raise_any()


def stored_configuration(path: Path, idcode: int) -> list[bytes]:
    """The frames of a stream's first CFG-2 or CFG-3 in a raw file or a capture."""
    decoder, frames, others = Decoder(), [], set()
    for recorded in read_recording(path):
        if frame_type(recorded.frame) not in (FrameType.CFG2, FrameType.CFG3):
            continue
        if recorded.idcode not in (idcode, 0):
            others.add(recorded.idcode)
            continue
        with suppress(ProtocolError):
            decoder.decode(recorded.frame)
            frames.append(recorded.frame)
        if decoder.configuration:
            return frames
    hint = f"; it has those of {', '.join(map(str, sorted(others)[:10]))}" if others else ""
    raise InputError(Problem(f"holds no usable CFG-2 or CFG-3 of the IDCODE {idcode}{hint}", path))


def _overlap(one: SourceSettings, other: SourceSettings) -> bool:
    pairs = product(one.allow, other.allow)
    return not (one.allow and other.allow) or any(a.version == b.version and a.overlaps(b) for a, b in pairs)
