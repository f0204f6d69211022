"""How commands show results: a table or one JSON object, progress on standard error, and plots."""

import math
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

import orjson
import typer
from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table
from rich.text import Text

from phasord.cli._logs import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from phasord.grid import Network

JsonOption: TypeAlias = Annotated[
    bool, typer.Option("--json", help="Print one JSON object instead of tables.")
]


_NUMERIC = re.compile(r"-?$|(?!\d+-\d+-\S+ \()[-+<>. ]*\d")
"""A cell that is empty or begins with a number, other than a branch with its name."""
_naming: ContextVar[Callable[[str], str]] = ContextVar("naming", default=str)


@contextmanager
def naming_from(network: "Network | None") -> Iterator[None]:
    """Within it, text and tables give the name of each bus, branch and generator that they mention."""
    from phasord.grid._names import with_names

    token = _naming.set(lambda text: with_names(network, text) if network else text)
    try:
        yield
    finally:
        _naming.reset(token)


def named(text: str) -> str:
    return _naming.get()(text)


def console() -> Console:
    """Standard output. Nothing is taken as markup, and output to a pipe or a file is not wrapped."""
    return Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 240)


def print_json(report: Any) -> None:
    sys.stdout.buffer.write(
        orjson.dumps(report, option=orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_APPEND_NEWLINE)
    )


def print_text(text: str, style: str = "") -> None:
    console().print(Text(printable(named(text)), style), soft_wrap=True)


def make_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    """Columns of numbers are set to the right. Floats get five digits; None and NaN show as a dash."""
    cells = [[_cell(value) for value in row] for row in rows]
    table = Table(
        title=Text(printable(title), "bold") if title else None, title_justify="left", box=box.SIMPLE_HEAD
    )
    table.min_width = len(title)
    for index, name in enumerate(columns):
        is_numeric = all(_NUMERIC.match(row[index]) for row in cells)
        table.add_column(Text(printable(name)), justify="right" if is_numeric else "left", overflow="fold")
    for row in cells:
        table.add_row(*map(Text, row))
    return table


def print_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    console().print(make_table(title, columns, rows))


def _cell(value: object) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    return f"{value:.5g}" if isinstance(value, float) else printable(named(str(value)))


@contextmanager
def progress(description: str) -> Iterator[Callable[[float, float | None], None]]:
    """A bar on standard error, if that is a terminal. Call the result with (done, total)."""
    hidden = not sys.stderr.isatty()
    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False, disable=hidden) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def figure(path: Path, width_in: float, height_in: float) -> AbstractContextManager["Figure"]:
    """A matplotlib figure that is saved to `path`, in the format of its suffix, when the block ends."""
    from phasord.grid._figures import saved_figure

    return saved_figure(path, width_in, height_in)
