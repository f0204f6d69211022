"""Writing COMTRADE (IEEE C37.111-2013) in FLOAT32, with the phasor schema that `phasord replay` reads.

A phasor is two analogs, named `IDCODE:channel`, whose phase fields end in `m` and `a`. `F` and `dF` are a PMU's
frequency and ROCOF, and its STAT is the status channels `S0` to `SF`. Any other signal is an analog of its own name.
"""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from phasord.history._folder import Interval, whole_file
from phasord.history._patterns import Catalogue, split_signal
from phasord.history._reader import Traces
from phasord.history._units import unit_of

_LARGEST = float(np.finfo(np.float32).max)
_MISSING = -_LARGEST
_INVALID_STAT = 0x8000
_LARGEST_STAMP = 2**32 - 2
_MOST_NAME_CHARACTERS = 128
_PHASE_FIELDS = {"magnitude": "Pm", "angle_deg": "Pa", "frequency_hz": "F", "rocof_hz_s": "dF"}


def status_signals(signals: Sequence[str], catalogue: Catalogue) -> list[str]:
    """The STAT of each PMU among these signals, without which a reader could not tell its bad frames."""
    pmus = (re.match(r"(?:pmu|channel):([^/]+)/", signal) for signal in signals)
    return list(filter(catalogue.has, dict.fromkeys(f"pmu:{match[1]}/stat" for match in pmus if match)))


def write_comtrade(
    path: Path, pieces: Iterable[Traces], signals: Sequence[str], catalogue: Catalogue, held: Interval
) -> int:
    """`pieces` hold the `signals` and their `status_signals`. Returns the count of records."""
    words = status_signals(signals, catalogue)
    analogs = [signal for signal in signals if signal not in words]
    record = np.dtype(
        [("number", "<u4"), ("stamp", "<u4"), ("analogs", "<f4", len(analogs)), ("words", "<u2", len(words))]
    )
    multiplier = math.ceil((held.end_us - held.start_us) / _LARGEST_STAMP)
    count = first_us = last_us = 0
    steps_us: set[int] = set()
    data_path = path.with_suffix(".DAT" if path.suffix.isupper() else ".dat")
    with whole_file(data_path) as partial, partial.open("wb") as file:
        for piece in pieces:
            times_us = piece.time_ns // 1000
            first_us = first_us or int(times_us[0])
            if len(steps := np.diff(times_us, prepend=last_us) if count else np.diff(times_us)):
                steps_us |= {int(steps.min()), int(steps.max())}
            records = np.zeros(len(times_us), record)
            records["number"] = count + 1 + np.arange(len(records))
            records["stamp"] = np.rint((times_us - first_us) / multiplier)
            for place, signal in enumerate(analogs):
                records["analogs"][:, place] = np.nan_to_num(piece.values[signal], nan=_MISSING)
            for place, signal in enumerate(words):
                records["words"][:, place] = np.nan_to_num(piece.values[signal], nan=_INVALID_STAT)
            file.write(records.data)
            count, last_us = count + len(records), int(times_us[-1])
    # Readers believe a stated rate rather than the stamps, so none is stated if there is a gap.
    is_regular = steps_us and max(steps_us) - min(steps_us) <= 1
    rate_hz = round(1e6 * (count - 1) / (last_us - first_us), 2) if is_regular else 0
    start = f"{datetime.fromtimestamp(first_us // 10**6, UTC):%d/%m/%Y,%H:%M:%S}.{first_us % 10**6:06}"
    lines = [
        "phasord,history,2013",
        f"{len(analogs) + 16 * len(words)},{len(analogs)}A,{16 * len(words)}D",
        *(f"{number},{_analog_fields(signal, catalogue)}" for number, signal in enumerate(analogs, 1)),
        *_status_lines(words),
        f"{_nominal_hz(signals, catalogue):g}",
        "1" if rate_hz else "0",
        f"{rate_hz:g},{count}",
        start,
        start,
        "FLOAT32",
        str(multiplier),
        "0,0",
        "0,0",
    ]
    with whole_file(path) as partial:
        partial.write_bytes("".join(f"{line}\r\n" for line in lines).encode())
    return count


def _analog_fields(signal: str, catalogue: Catalogue) -> str:
    subject, quantity = split_signal(signal)
    kind, _, label = subject.partition(":")
    name, phase = signal, ""
    if kind in ("channel", "pmu"):
        idcode, _, channel = label.partition("/")
        name, phase = f"{idcode}:{channel.replace(':', ' ') or quantity}", _PHASE_FIELDS.get(quantity, "")
        name = f"{idcode}:{phase}" if kind == "pmu" and phase else name
    component, unit = catalogue.attribute(subject, "name") or "", unit_of(signal, catalogue) or "NONE"
    return f"{_field(name)},{phase},{_field(component)[:64]},{unit},1,0,0,{-3.4e38},{3.4e38},1,1,P"


def _status_lines(words: Sequence[str]) -> Iterator[str]:
    for place, signal in enumerate(words):
        idcode = _field(split_signal(signal)[0].removeprefix("pmu:"))
        yield from (f"{16 * place + bit + 1},{idcode}:STAT {bit},S{bit:X},,0" for bit in range(16))


def _nominal_hz(signals: Sequence[str], catalogue: Catalogue) -> float:
    """That of the PMUs among the signals, or else of any. 0 stands for unknown."""
    subjects = [split_signal(signal)[0] for signal in status_signals(signals, catalogue)]
    subjects += [each.subjects[0] for each in catalogue.tables if "nominal_hz" in each.attributes]
    return float(catalogue.attribute(subjects[0], "nominal_hz") or 0) if subjects else 0.0


def _field(text: str) -> str:
    """The format has no way to quote a comma or the end of a line."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text).replace(",", ";")[:_MOST_NAME_CHARACTERS]
