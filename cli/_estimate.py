"""`phasord estimate`: the state from a table of measurements, and the audit of the network model."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from phasord.cli._output import JsonOption, naming_from, print_json

if TYPE_CHECKING:
    from phasord.grid import ModelError


def estimate(
    network: Annotated[Path, typer.Argument(help="A network file.")],
    measurements: Annotated[
        Path, typer.Argument(help="A table with the columns kind, bus, to_bus, value, sigma and snapshot.")
    ],
    compare: Annotated[
        Path | None, typer.Option(help="A second model of the grid, to judge by the same measurements.")
    ] = None,
    write_corrected: Annotated[
        Path | None,
        typer.Option(help="Write a new network file with the identified corrections, and a list of them."),
    ] = None,
    threshold: Annotated[
        float | None,
        typer.Option(
            min=1, help="The least score that counts. By default it grows with the number of tests."
        ),
    ] = None,
    zero_injection: Annotated[
        bool, typer.Option(help="Hold buses with no load and no generator to exactly zero.")
    ] = True,
    model_error: Annotated[
        str,
        typer.Option(
            help="The ordinary error of every R, X, B and tap: `auto`, 0 for an exact file, or one sigma of each "
            "in per cent, such as 8,2,4,0.3."
        ),
    ] = "auto",
    as_json: JsonOption = False,
) -> None:
    """Estimate the state from SCADA or PMU snapshots, and find wrong parameters and bad meters.

    Exits with status 1 if a snapshot does not converge.
    """
    import numpy as np

    from phasord.cli._estimate_report import print_report
    from phasord.grid import read_network
    from phasord.grid.audit import audit_model, compare_models, read_snapshots
    from phasord.grid.audit._corrected_file import check_target, write_corrections
    from phasord.grid.audit._report import audit_fields, comparison_fields

    ordinary = _read_model_error(model_error)
    if write_corrected:
        check_target(write_corrected, [network, measurements, *([compare] if compare else [])])
    model = read_network(network)
    snapshots = read_snapshots(measurements, model)
    held = None if zero_injection else np.zeros(len(model.buses), np.bool_)
    audit = audit_model(model, snapshots, held, threshold, ordinary)
    fields = audit_fields(model, snapshots, audit)
    if compare and audit.multipliers:
        other = read_network(compare)
        other_held = None if zero_injection else np.zeros(len(other.buses), np.bool_)
        other_audit = audit_model(other, read_snapshots(measurements, other), other_held, threshold, ordinary)
        differences = compare_models(model, other, snapshots, audit, held)
        fields["comparison"] = comparison_fields({network: audit, compare: other_audit}, differences)
    if write_corrected and audit.multipliers:
        fields["corrected"] = write_corrections(network, write_corrected, model, audit)
    with naming_from(model):
        (print_json if as_json else print_report)(fields)
    if not all(estimate.converged for estimate in audit.states):
        raise typer.Exit(1)


def _read_model_error(text: str) -> "ModelError | None":
    from phasord.grid import InputError, ModelError

    if text == "auto":
        return None
    try:
        sizes = [0.0] * 4 if text == "0" else [float(part) for part in text.split(",")]
    except ValueError:
        sizes = []
    if len(sizes) != 4 or not all(0 <= size <= 100 for size in sizes):
        raise InputError(f"--model-error is `auto`, 0, or four percentages such as 8,2,4,0.3; not {text!r}")
    return ModelError(*sizes)
