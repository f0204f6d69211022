"""The list of commands, and what every command's failures look like."""

import gc
import os
import signal
import sys
from collections.abc import Callable
from importlib.metadata import version
from typing import Annotated

import typer

from phasord.cli._alarms import alarms
from phasord.cli._calibrate import calibrate
from phasord.cli._check import check
from phasord.cli._contingencies import contingencies
from phasord.cli._decode import decode
from phasord.cli._demo import demo
from phasord.cli._dynamics import dynamics
from phasord.cli._estimate import estimate
from phasord.cli._export import export
from phasord.cli._incidents import incidents
from phasord.cli._line import line
from phasord.cli._logs import set_up_logging
from phasord.cli._map import draft_channel_map
from phasord.cli._oscillations import oscillations
from phasord.cli._place import place
from phasord.cli._probe import probe
from phasord.cli._quality import quality
from phasord.cli._replay import replay
from phasord.cli._report import report
from phasord.cli._run import run
from phasord.cli._simulate import simulate
from phasord.cli._transformer import transformer
from phasord.cli._validate import validate
from phasord.cli._worker import worker

_COMMANDS: dict[str, tuple[Callable[..., None], ...]] = {
    "The daemon": (demo, run, check, alarms, worker),
    "Devices and recordings": (probe, draft_channel_map, decode, replay, simulate),
    "The history": (incidents, report, export, quality),
    "Studies": (
        place,
        estimate,
        line,
        transformer,
        calibrate,
        validate,
        contingencies,
        oscillations,
        dynamics,
    ),
}
_NAMES: dict[Callable[..., None], str] = {draft_channel_map: "map"}  # that one would hide a built-in

app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode="markdown"
)
for _panel, _commands in _COMMANDS.items():
    for _command in _commands:
        app.command(_NAMES.get(_command), rich_help_panel=_panel)(_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"phasord {version('phasord')}")
        raise typer.Exit


@app.callback()
def _common(
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Log at debug level.")] = False,
    _version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    """A real-time PMU daemon: IEEE C37.118 in; estimates and alarms out to Redis and Prometheus."""
    set_up_logging(verbose)


def main() -> None:
    """Exit with 0 on success, 1 on a failure while running, and 2 on bad input or usage."""
    # Our dense algebra is small, and idle BLAS threads spin on the cores that the frames need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # powerio's allocator would reserve 1 GB of address space, which counts against `ulimit -v`.
    os.environ.setdefault("MIMALLOC_ARENA_RESERVE", "32MiB")
    gc.set_threshold(20_000)  # at the default of 700, collections take a sixth of the start
    try:
        app(prog_name="phasord")
    except BrokenPipeError:
        sys.exit(128 + signal.SIGPIPE)
    except (ValueError, OSError) as error:
        from phasord.grid import InputError

        if not isinstance(error, InputError | OSError):
            raise
        for fault in str(error).splitlines():
            print(f"error: {fault}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
