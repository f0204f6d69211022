"""A network file with an audit's corrections, and the list of them beside it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from phasord.grid._input.errors import InputError
from phasord.grid._input.tables import write_table
from phasord.grid._network import Network
from phasord.grid._network_edits import Edit, write_edited_network
from phasord.grid.audit._audit import Audit


def check_target(target: Path, inputs: Sequence[Path]) -> None:
    for path in (target, _changes_path(target)):
        if path.exists() and any(given.exists() and path.samefile(given) for given in inputs):
            raise InputError(f"{path} is one of the inputs; give --write-corrected a new name")


def write_corrections(source: Path, target: Path, network: Network, audit: Audit) -> dict[str, Any]:
    """Only identified errors and shifts are corrected. The list has the other suspects too, each with the reason."""
    rows: dict[Edit, tuple[str, tuple[float, ...], str]] = {}
    for shift in (one for one in audit.amendments if one.kind == "shift"):
        (branch,), value = shift.positions, shift.value or 0.0
        filed = float(np.degrees(network.branches.shift_rad[branch]))
        rows[Edit(branch, "shift", value)] = (
            network.branch_names[branch],
            (filed, value, value, value, np.nan),
            "identified",
        )
    for one in audit.suspects:
        figures = (one.model_pu, *one.estimate_pu, one.score)
        rows[Edit(one.branch_position, one.parameter, one.estimate_pu.value)] = (
            one.branch,
            figures,
            one.status,
        )
    identified = [edit for edit, (*_, status) in rows.items() if status == "identified"]
    unwritten = write_edited_network(source, target, identified)
    outcomes = dict.fromkeys(identified, "changed") | dict.fromkeys(
        unwritten, "left: the file has no field for it"
    )
    with _changes_path(target).open("w", encoding="utf-8") as file:
        write_table(
            file,
            ("branch", "parameter", "model_pu", "estimate_pu", "low_pu", "high_pu", "score", "outcome"),
            (
                (
                    name,
                    "shift_deg" if edit.parameter == "shift" else edit.parameter,
                    *(float(f"{x:.6g}") for x in figures),
                    outcomes.get(edit, f"left: {status}"),
                )
                for edit, (name, figures, status) in rows.items()
            ),
        )
    changed = len(identified) - len(unwritten)
    return {
        "network": str(target),
        "changes": str(_changes_path(target)),
        "changed": changed,
        "left": len(rows) - changed,
    }


def _changes_path(target: Path) -> Path:
    return target.with_name(f"{target.stem}-changes.csv")
