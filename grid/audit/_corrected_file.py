"""A network file with an audit's corrections, and the list of them beside it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from phasord.grid._input.errors import InputError
from phasord.grid._input.tables import write_table
from phasord.grid._network_edits import Edit, write_edited_network
from phasord.grid.audit._audit import Audit


def check_target(target: Path, inputs: Sequence[Path]) -> None:
    for path in (target, _changes_path(target)):
        if path.exists() and any(given.exists() and path.samefile(given) for given in inputs):
            raise InputError(f"{path} is one of the inputs; give --write-corrected a new name")


def write_corrections(source: Path, target: Path, audit: Audit) -> dict[str, Any]:
    """Only identified errors are corrected. The list has the others too, each with the reason."""
    edits = [Edit(one.branch_position, one.parameter, one.estimate_pu.value) for one in audit.suspects]
    statuses = {edit: suspect.status for edit, suspect in zip(edits, audit.suspects, strict=True)}
    identified = [edit for edit in edits if statuses[edit] == "identified"]
    outcomes = {edit: "changed" if edit in identified else f"left: {statuses[edit]}" for edit in edits}
    unwritten = write_edited_network(source, target, identified)
    for edit in unwritten:
        outcomes[edit] = "left: the file has no field for it"
    with _changes_path(target).open("w", encoding="utf-8") as file:
        write_table(
            file,
            ("branch", "parameter", "model_pu", "estimate_pu", "low_pu", "high_pu", "score", "outcome"),
            (
                (
                    one.branch,
                    one.parameter,
                    *(float(f"{x:.6g}") for x in (one.model_pu, *one.estimate_pu, one.score)),
                    outcome,
                )
                for one, outcome in zip(audit.suspects, outcomes.values(), strict=True)
            ),
        )
    changed = len(identified) - len(unwritten)
    return {
        "network": str(target),
        "changes": str(_changes_path(target)),
        "changed": changed,
        "left": len(edits) - changed,
    }


def _changes_path(target: Path) -> Path:
    return target.with_name(f"{target.stem}-changes.csv")
