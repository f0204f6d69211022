"""`phasord quality`. Each of `_SECTIONS` becomes a table, a key of the JSON object and a sheet of the workbook."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from phasord.cli._export import HistoryOptions
from phasord.cli._options import with_option_groups
from phasord.cli._output import JsonOption, print_json, print_table, print_text

if TYPE_CHECKING:
    from phasord.history import History


class QualitySection(NamedTuple):
    key: str
    title: str
    rows: Sequence[Mapping[str, Any]]
    shown: Mapping[str, str]
    """The titles of the fields that the printed table has. JSON and files have every field."""


def _pmus(history: "History", start: str | None, end: str | None) -> QualitySection:
    from phasord.history._quality import pmu_quality
    from phasord.history._reader import utc_text

    pmus, covered = pmu_quality(history, start, end)
    shown = {
        "pmu": "PMU",
        "name": "Name",
        "source": "Source",
        "availability_percent": "Available %",
        "usable_percent": "Usable %",
        "invalid_percent": "Invalid %",
        "unlocked_percent": "Unlocked %",
        "frozen_percent": "Frozen %",
        "longest_gap_s": "Longest gap s",
        "delay_ms": "Delay ms",
        "noise_percent": "Noise %",
        "noise_deg": "Noise deg",
    }
    title = (
        f"PMUs from {utc_text(covered.start_us)} to {utc_text(covered.end_us)} UTC, the least usable first"
    )
    return QualitySection("pmus", title, list(map(asdict, pmus)), shown)


def _instruments(history: "History", start: str | None, end: str | None) -> QualitySection:
    """As of the last sound fit in the span."""
    fits = [message for message in history.messages("calibration", start, end) if message["status"] == "ok"]
    rows = [
        {**visit, "alternatives": ", ".join(visit["alternatives"])}
        for fit in fits[-1:]
        for visit in fit["visits"]
    ]
    shown = {
        "pmu": "PMU",
        "channel": "Channel",
        "reason": "Reason",
        "error_percent": "Error %",
        "error_deg": "Error deg",
        "since": "Since",
        "alternatives": "Or else",
    }
    title = "Instruments that need a visit" if rows else "No instrument needs a visit."
    return QualitySection(
        "instruments", title if fits else "The instruments have no calibration in this span.", rows, shown
    )


_SECTIONS: tuple[Callable[["History", str | None, str | None], QualitySection], ...] = (_pmus, _instruments)


@with_option_groups
def quality(
    source: HistoryOptions,
    out: Annotated[
        Path | None, typer.Option(help="Also write an .xlsx workbook, or the PMUs as .csv.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Report each PMU's availability, bad frames, gaps, delay and noise, and the instruments that need a visit."""
    from phasord.grid import InputError

    if out and out.suffix.lower() not in (".xlsx", ".csv"):
        raise InputError(f"{out}: end the name in .xlsx or .csv; --json prints JSON")
    history = source.open()
    sections = [section(history, source.start, source.end) for section in _SECTIONS]
    if out:
        _write(out, sections)
    if as_json:
        print_json({section.key: section.rows for section in sections})
        return
    for _, title, rows, shown in sections:
        if rows:
            print_table(title, list(shown.values()), ([_short(row[key]) for key in shown] for row in rows))
        else:
            print_text(title)


def _short(value: object) -> object:
    """Three digits, but enough to tell 99.99 % from 100 %."""
    if not isinstance(value, float):
        return value
    return round(value, 3) if abs(value) >= 99 else float(f"{value:.3g}")


def _write(path: Path, sections: Sequence[QualitySection]) -> None:
    from phasord.grid._input.tables import write_table, write_workbook

    tables = {
        key: (list(rows[0] if rows else shown), [list(row.values()) for row in rows])
        for key, _, rows, shown in sections
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix.lower() == ".xlsx":
        write_workbook(path, tables)
    else:
        with path.open("w", encoding="utf-8", newline="") as file:
            write_table(file, *tables[sections[0].key])
