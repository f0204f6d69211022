"""The trial for a case that a user names."""

from pathlib import Path

from phasord.grid._input.errors import InputError
from phasord.grid._network_file import read_network
from phasord.grid.dae._building import Family, build_model
from phasord.grid.dae._study_experiment import Experiment, terminal_measurements
from phasord.grid.dae._study_published import PUBLISHED_SYSTEMS, published_system
from phasord.grid.generators import read_machines


def open_case(
    case: str,
    machines: Path | None,
    family: Family | None,
    shares: tuple[float, float, float] | None,
    nominal_hz: float | None,
) -> Experiment:
    """`case` is a published system, or a network file that the other arguments make a model of."""
    if case in PUBLISHED_SYSTEMS:
        if machines or family or shares or nominal_hz:
            raise InputError(
                f"{case} has its own model; leave out --machines, --model, --zip and --nominal-hz"
            )
        return published_system(case)
    if not Path(case).exists():
        raise InputError(f"{case} is neither a file nor a published system: {', '.join(PUBLISHED_SYSTEMS)}")
    network = read_network(case)
    if machines is None:
        raise InputError(f"{case} holds no machine data; name a table or a .dyr file with --machines")
    data = read_machines(machines, network)
    model = build_model(network, data, family or "full", shares or (1, 0, 0), nominal_hz)
    return Experiment(model, terminal_measurements(model), load_factor=0.98)
