"""The options of the commands that read recordings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from phasord.cli._options import option

if TYPE_CHECKING:
    from phasord.daemon._recordings.frames import TableOptions
    from phasord.daemon._recordings.merge import Arrival

_TABLES, _SPAN = "Tables and COMTRADE", "The stretch of time"
_COLUMN_HELP = (
    "What a column holds, as TITLE=ROLE, TITLE=ROLE:NAME or TITLE=ROLE:NAME:UNIT; repeatable. "
    "Roles: time, date, fracsec, voltage, current, angle, real, imaginary, complex, frequency, rocof, idcode, "
    "stream, station, stat, analog, bit, digital, missing, signal, value, unit, quality, ignore. "
    "The two halves of a phasor share a NAME, as in 'U1=voltage:VA:kV' and 'Phi1=angle:VA:rad'. "
    "TITLE may hold * as a wildcard."
)
_FROM_HELP = (
    "Skip what comes before this time: 2026-01-05 03:12, yesterday 03:12, -2h (before now), "
    "or, counted from the recording's start, 03:12 or +10s."
)


@dataclass(frozen=True)
class ReadingOptions:
    nominal_hz: Annotated[int | None, option(_TABLES, "50 or 60, for a file that does not show it.")] = None
    column: Annotated[list[str] | None, option(_TABLES, _COLUMN_HELP)] = None
    time_zone: Annotated[
        str | None,
        option(_TABLES, "Of the times that state none, such as UTC-3 or Europe/Madrid. By default, UTC."),
    ] = None

    def table_options(self) -> "TableOptions":
        from phasord.daemon._recordings.frames import table_options

        return table_options(self.nominal_hz, self.column, self.time_zone)


@dataclass(frozen=True)
class RecordingOptions(ReadingOptions):
    start: Annotated[str | None, option(_SPAN, _FROM_HELP, "--from")] = None
    end: Annotated[
        str | None, option(_SPAN, "Stop before this time. Here 03:15 and +10s count from --from.", "--to")
    ] = None

    def arrivals(self, paths: Sequence[Path]) -> Iterator["Arrival"]:
        from phasord.daemon._recordings.selection import select_arrivals

        return select_arrivals(paths, self.table_options(), self.start, self.end)
