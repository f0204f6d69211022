from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from phasord.cli._logs import printable
from phasord.cli._options import with_option_groups
from phasord.cli._output import print_text, progress

if TYPE_CHECKING:
    from phasord.history import History

_TIMES = "such as 2026-01-05 03:12, 03:12, yesterday or -2h; UTC unless it states a zone"


@dataclass(frozen=True)
class HistoryOptions:
    """Which history, and which span of it."""

    history: Annotated[Path | None, typer.Option(help="The history's folder.")] = None
    config: Annotated[Path | None, typer.Option(help="Or the configuration of the daemon that keeps it.")] = (
        None
    )
    start: Annotated[str | None, typer.Option("--from", help=f"The start, {_TIMES}. Default: the first.")] = (
        None
    )
    end: Annotated[
        str | None, typer.Option("--to", help="The end, which is left out; also +10s. Default: the last.")
    ] = None

    def open(self) -> "History":
        from phasord.daemon._history.keeper import history_folder
        from phasord.daemon._loading import load_settings, state_folder
        from phasord.grid import InputError, Problem
        from phasord.history import History

        if self.history:
            return History(self.history)
        if not self.config:
            raise InputError("give --history FOLDER, or --config with a [history] table")
        if not (settings := load_settings(self.config)).history:
            raise InputError(
                Problem("it has no [history] table; add one, or give --history FOLDER", self.config)
            )
        return History(history_folder(settings.history, state_folder(settings, self.config)))


@with_option_groups
def export(
    more: Annotated[list[str] | None, typer.Argument(metavar="[PATTERN]...", help="Further signals.")] = None,
    *,
    source: HistoryOptions,
    signal: Annotated[
        list[str] | None,
        typer.Option(
            help="A signal such as `bus:8/vm_pu`, or a pattern such as `'channel:7/*'`. Repeatable."
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(help="A .csv, .parquet or .cfg (COMTRADE) file, or a plot: .png, .svg or .pdf."),
    ] = None,
    only_list: Annotated[
        bool, typer.Option("--list", help="Print the signals that fit, and no values.")
    ] = False,
) -> None:
    """Write signals from the history to CSV, Parquet, COMTRADE or a plot."""
    from phasord.grid import InputError
    from phasord.grid._wording import counted
    from phasord.history import export as export_signals

    history, patterns = source.open(), [*(signal or ()), *(more or ())]
    if only_list:
        chosen = patterns or "*", source.start, source.end
        names = history.names(*chosen)
        lines = (
            f"{each}  {names.get(each.rpartition('/')[0], '')}".rstrip() for each in history.signals(*chosen)
        )
        print("\n".join(map(printable, lines)))
        return
    if not (patterns and out):
        raise InputError("give --signal PATTERN and --out FILE; --list shows the signals that there are")
    with progress("Exporting") as show:
        rows = export_signals(history, patterns, source.start, source.end, out, show)
    print_text(f"Wrote {counted(rows, 'row')} to {out}" if rows else f"Wrote {out}")
