import asyncio
import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from phasord.cli._loop import run_until_stopped, until_done
from phasord.cli._output import print_text, progress

if TYPE_CHECKING:
    from phasord.simulator._scenario import Scenario

_log = logging.getLogger(__name__)
_DEFAULT_BASE_KV = 100.0
SMALL_HISTORY = "[history]\nmax_gb = 1"
SCENARIO_HELP = (
    "steady, swing, faults, heating, untransposed, wrong-model, collapse, oscillation, field or scada."
)


def find_scenario(name: str) -> "Scenario":
    from phasord.grid import InputError
    from phasord.simulator._scenarios import SCENARIOS

    if name not in SCENARIOS:
        choices = (f"{known}: {scenario.description}" for known, scenario in SCENARIOS.items())
        raise InputError(f"there is no scenario {name!r}; choose one of these", *choices)
    return SCENARIOS[name]


def simulate(
    network: Annotated[Path, typer.Argument(help="A network file.")],
    out: Annotated[
        Path, typer.Option(help="The folder for the configuration that reads the simulation.")
    ] = Path("simulated"),
    scenario: Annotated[str, typer.Option(help=SCENARIO_HELP)] = "steady",
    duration: Annotated[
        float | None, typer.Option(min=0, help="Seconds to run. Default: until stopped.")
    ] = None,
    record: Annotated[
        bool, typer.Option("--record", help="Write raw files at full speed instead of serving.")
    ] = False,
    field: Annotated[
        bool,
        typer.Option(
            "--field", help="Play it as in the field: a wrong network file, real instruments, few PMUs."
        ),
    ] = False,
    scada: Annotated[
        bool, typer.Option("--scada", help="Also write SCADA of every bus, as the scenario `scada` does.")
    ] = False,
    history: Annotated[
        bool, typer.Option("--history", help="Have the configuration keep a history, of at most 1 GB.")
    ] = False,
    effect: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=SIZE",
            help="Size one of the field's effects; 0 is off. Without `--field`, only those named are on. Repeatable.",
        ),
    ] = None,
    machines: Annotated[
        Path | None, typer.Option(help="Machine data for `swing`. Default: typical values.")
    ] = None,
    bus: Annotated[
        list[str] | None,
        typer.Option(help="Put a PMU at this bus. Repeatable. Default: at all, or at a fifth in the field."),
    ] = None,
    streams: Annotated[int, typer.Option(min=1, help="Share the PMUs among this many streams.")] = 1,
    rate: Annotated[
        int | None, typer.Option(min=1, max=1000, help="Frames per second. Default: 60, or 30 in the field.")
    ] = None,
    nominal_hz: Annotated[
        int | None, typer.Option(help="50 or 60. Default: the network file's, else 60.")
    ] = None,
    accuracy_class: Annotated[
        float,
        typer.Option("--class", min=0, max=20, help="Bound on the instruments' steady error, in per cent."),
    ] = 0.5,
    sigma: Annotated[
        float, typer.Option(min=0, max=0.5, help="Noise, as a fraction of the reading.")
    ] = 0.001,
    loss: Annotated[float, typer.Option(min=0, max=1, help="The share of frames that are lost.")] = 0.0,
    delay_ms: Annotated[float, typer.Option(min=0, help="From a frame's timestamp to its sending.")] = 0.0,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same data.")] = 0,
    transport: Annotated[Literal["tcp", "udp"], typer.Option(help="How the streams are served.")] = "tcp",
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The first stream's port; 0 for any free ones.")
    ] = 4712,
) -> None:
    """Serve a simulated grid as PMUs, and write the configuration that reads them."""
    from dataclasses import replace

    from phasord.grid import InputError, read_network
    from phasord.simulator import FieldConditions, Simulation
    from phasord.simulator._field_conditions import read_effects
    from phasord.simulator._scada import ScadaConditions
    from phasord.simulator._scenario import Stage, usual_rate
    from phasord.simulator._server import SimulatorServer
    from phasord.simulator._simulation import is_users_own

    if record and duration is None:
        raise InputError("--record needs a --duration")
    if nominal_hz not in (None, 50, 60):
        raise InputError(f"--nominal-hz is 50 or 60, not {nominal_hz}")
    if is_users_own(out / "phasord.toml") or (
        (out / "channels.csv").exists() and not (out / "phasord.toml").exists()
    ):
        raise InputError(
            f"{out} holds a configuration or a channel map of your own; choose another folder with --out"
        )
    story = find_scenario(scenario)
    conditions = FieldConditions() if field else story.conditions
    if effect:
        conditions = read_effects(effect, conditions or FieldConditions.only())
    model, base_setting = read_network(network), ""
    if not model.buses.base_kv.all():
        _log.warning("%s gives some buses no base kV; using %g", network, _DEFAULT_BASE_KV)
        model, base_setting = (
            read_network(network, _DEFAULT_BASE_KV),
            f"default_base_kv = {_DEFAULT_BASE_KV}\n",
        )
    hertz = nominal_hz or model.nominal_hz or 60.0
    buses = tuple(map(model.bus_number, bus)) if bus else None
    stage = Stage(network, model, seed, hertz, buses, accuracy_class, sigma, machines, conditions)
    setup = story.build(stage)
    setup = replace(setup, grid_settings=base_setting + setup.grid_settings)
    if scada and not setup.scada:
        setup = replace(setup, scada=ScadaConditions())
    simulation = Simulation(setup, rate=rate or usual_rate(setup), stream_count=streams, seed=seed, loss=loss)
    tables = SMALL_HISTORY if history else ""

    async def serve(stop: asyncio.Event) -> None:
        server = SimulatorServer(simulation)
        try:
            config = simulation.write_site(out, await server.listen(host, port, transport), tables)
            print_text(f"Serving {len(server.devices)} streams from {server.devices[0].url}. Read them with:")
            print_text(f"  phasord run {config}")
            await until_done(server.play(duration, delay_ms / 1000), stop)
        finally:
            server.close()

    if not record:
        run_until_stopped(serve)
        return
    config = simulation.write_site(out, settings=tables)
    with progress("Simulating"):
        paths = simulation.record(out, duration or 0.0)
    print_text(f"Wrote {len(paths)} streams. Read them with:")
    print_text(
        f"  phasord replay {out}/*.c37 --config {config}" + f" --scada {out}/scada.csv" * bool(setup.scada)
    )
