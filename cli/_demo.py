import asyncio
import logging
import sys
import tempfile
from collections import deque
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import orjson
import typer
from rich.console import Group, RenderableType
from rich.live import Live
from rich.text import Text

from phasord.cli._alarms import alarm_line
from phasord.cli._logs import printable
from phasord.cli._loop import run_until_stopped, until_done, wait_for
from phasord.cli._output import console, make_table, print_text
from phasord.cli._simulate import SCENARIO_HELP, SMALL_HISTORY, find_scenario

if TYPE_CHECKING:
    from phasord.daemon._alarms.engine import Alarm
    from phasord.daemon._service import Daemon

_USUAL_PORT = 9712
_STREAMS = 3
_ALARMS_SHOWN = 6


def demo(
    scenario: Annotated[str, typer.Option(help=SCENARIO_HELP)] = "swing",
    duration: Annotated[
        float | None, typer.Option(min=0, help="Seconds to run. Default: until Ctrl-C.")
    ] = None,
    port: Annotated[
        int | None,
        typer.Option(min=0, max=65535, help=f"Of the status page. Default: {_USUAL_PORT}, or any free one."),
    ] = None,
) -> None:
    """Run a simulated grid, the daemon, an embedded Redis and the status page together."""
    story = find_scenario(scenario)
    print_text(f"phasord demo, scenario {scenario}: {story.description}", "bold")
    print_text("Starting. The first run compiles the kernels, which can take a minute.", "dim")
    if logging.getLogger("phasord").level > logging.DEBUG:
        logging.getLogger("phasord").setLevel(logging.ERROR)  # the summary says it all
        logging.getLogger("phasord.daemon._compiling").setLevel(logging.INFO)

    async def play(stop: asyncio.Event) -> None:
        from phasord.daemon._loading import load_site
        from phasord.daemon._service import Daemon
        from phasord.grid import read_network
        from phasord.simulator import Simulation
        from phasord.simulator._scenario import Stage, usual_rate
        from phasord.simulator._server import SimulatorServer

        setup = story.build(Stage(story.demo_network, read_network(story.demo_network)))
        setup.plant.advance(0.0)  # compile its kernels before the clock runs
        simulation = Simulation(setup, rate=usual_rate(setup), stream_count=_STREAMS)
        simulator = SimulatorServer(simulation)
        with tempfile.TemporaryDirectory(prefix="phasord-demo-") as folder:
            tables = f'{SMALL_HISTORY}\n[http]\nlisten = "127.0.0.1:{_USUAL_PORT if port is None else port}"'
            screen = _Screen()
            daemon = Daemon(
                load_site(simulation.write_site(Path(folder), await simulator.listen(), tables)), screen.add
            )
            async with daemon.running(or_any_port=port is None):
                _say_where(daemon)
                await asyncio.gather(until_done(simulator.play(duration), stop), screen.show(daemon, stop))
        simulator.close()

    run_until_stopped(play)


def _say_where(daemon: "Daemon") -> None:
    print()
    print_text(f"Status page   {daemon.web.url}/")
    print_text(f"Metrics       {daemon.web.url}/metrics")
    print_text(f"History       {daemon.web.url}/history, for Grafana")
    print_text(f"              phasord export --history {daemon.history.folder} --list")
    print_text(f"Alarms        phasord alarms --follow --url {daemon.server}")
    print_text(f"              redis-cli -u {daemon.server} subscribe phasord:alarms")
    print(flush=True)


class _Screen:
    """A summary that is redrawn on a terminal. Elsewhere, a line a second and one per alarm."""

    def __init__(self) -> None:
        self._recent: deque[Text] = deque(maxlen=_ALARMS_SHOWN)
        self._is_terminal = sys.stdout.isatty()

    def add(self, alarm: "Alarm") -> None:
        text, style = alarm_line(alarm.as_message())
        self._recent.append(Text(printable(text), style, no_wrap=True, overflow="ellipsis"))
        if not self._is_terminal:
            print_text(text)

    async def show(self, daemon: "Daemon", stop: asyncio.Event) -> None:
        if not self._is_terminal:
            while not await wait_for(stop, 1.0):
                print_text(f"{daemon.summary()}; {_state_line(daemon)}")
            return
        with Live(console=console(), auto_refresh=False) as live:
            while not await wait_for(stop, 0.5):
                live.update(self._summary(daemon), refresh=True)

    def _summary(self, daemon: "Daemon") -> RenderableType:
        concentrator = daemon.pipeline.concentrator
        sources = [concentrator.describe(inlet) for inlet in concentrator.inlets.values()]
        columns = {
            "name": "source",
            "status": "status",
            "pmus": "PMUs",
            "received": "frames",
            "missing": "missing",
        }
        parts: list[RenderableType] = [
            Text(daemon.summary(), "bold"),
            Text(_state_line(daemon)),
            make_table("", list(columns.values()), ([source[key] for key in columns] for source in sources)),
        ]
        if machines := _latest(daemon, "generators"):
            rows = zip(
                *(machines[key] for key in ("generator", "status", "delta_deg", "speed_pu")), strict=True
            )
            cells = (
                (name, status, angle and f"{angle:.1f}", speed and f"{speed:.5f}")
                for name, status, angle, speed in rows
            )
            parts.append(make_table("", ["generator", "status", "rotor angle, deg", "speed, pu"], cells))
        return Group(*parts, *(self._recent or [Text("No alarm yet.", "dim")]))


def _latest(daemon: "Daemon", topic: str) -> dict[str, Any]:
    message: dict[str, Any] = orjson.loads(daemon.pipeline.publisher.latest.get(topic, {}).get("", b"{}"))
    return message


def _state_line(daemon: "Daemon") -> str:
    state = _latest(daemon, "state")
    if not (known := [value for value in state.get("vm_pu", ()) if value is not None]):
        return "no state yet"
    return (
        f"state at {state['time'][11:23]}: {len(known)} of {len(state['bus'])} buses observed, "
        f"{min(known):.3f} to {max(known):.3f} pu, {len(state['rejected'])} channels rejected"
    )
