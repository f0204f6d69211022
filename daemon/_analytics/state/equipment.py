"""The words for branches that the state estimator takes to differ from the network file."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from phasord.daemon._alarms.engine import Finding
from phasord.grid import Network
from phasord.grid._core.corrections import Correction
from phasord.grid._topology import zones
from phasord.grid._wording import counted, listed
from phasord.grid.state._faults import WrongStatus


def describe_status(file: Network, wrong: WrongStatus) -> Finding:
    names = file.branch_names
    found, told = ("closed", "open") if wrong.is_closed else ("open", "closed")
    message = (
        f"Branch {names[wrong.branch_position]} is {found} by the phasors, but {told} by "
        f"{'its breaker bits' if wrong.has_breaker else 'the network file'}; the estimate takes it as {found}."
    )
    details: dict[str, object] = {"closed": wrong.is_closed}
    if wrong.rival_branches:
        message += f" It could as well be {listed([names[branch] for branch in wrong.rival_branches])}."
        details["group"] = [f"branch:{names[branch]}" for branch in wrong.rival_branches]
    return Finding(message, details=details)


def describe_equipment(file: Network, found: Mapping[int, list[Correction]]) -> Iterator[tuple[str, Finding]]:
    """Each with its subject. The transformers that feed one zone turn together, and are one finding.

    A file that omits one vector group omits them all, so the first of those findings stands for the rest.
    """
    shifts: dict[tuple[int, ...], list[tuple[int, float]]] = {}
    zone = None
    for branch, corrections in sorted(found.items()):
        values = {correction.parameter: correction.value for correction in corrections}
        if "shift" in values:
            zone = zones(file) if zone is None else zone
            ends = zone[file.branches.from_position[branch]], zone[file.branches.to_position[branch]]
            shifts.setdefault(tuple(sorted(ends)), []).append(
                (branch, round(np.degrees(values["shift"].real), 2))
            )
        else:
            describe = _bypass if "x" in values else _reactors
            yield f"branch:{file.branch_names[branch]}", describe(file, branch, values)
    subjects = [f"branch:{file.branch_names[group[0][0]]}" for group in shifts.values()]
    for subject, group in zip(subjects, shifts.values(), strict=True):
        finding = _shift(file, group)
        if subject != subjects[0]:
            finding = finding._replace(causes=[("topology_error", subjects[0])])
        elif others := len(subjects) - 1:
            more = f" The file omits a shift at {counted(others, 'more place')}, grouped under this alarm."
            finding = finding._replace(message=finding.message + more)
        yield subject, finding


def _shift(file: Network, group: list[tuple[int, float]]) -> Finding:
    (branch, shift_deg), names = group[0], [file.branch_names[each] for each, _ in group]
    message = (
        f"Transformer {names[0]} shifts the phase by {shift_deg:g} degrees, as a vector group does, but by "
        f"{np.degrees(file.branches.shift_rad[branch]):g} in the network file; the estimate takes it as {shift_deg:g}."
    )
    details: dict[str, Any] = {"explanation": "phase_shift", "shift_deg": shift_deg}
    if len(group) > 1:
        message += f" Likewise {listed([f'{file.branch_names[each]} ({deg:g})' for each, deg in group[1:]])}."
        details["group"] = [f"branch:{name}" for name in names[1:]]
    return Finding(message + " Write that into the file.", shift_deg, details=details, explains=_about(names))


def _bypass(file: Network, branch: int, _: Mapping[Any, complex]) -> Finding:
    name = file.branch_names[branch]
    message = (
        f"The series capacitor {name} is bypassed by the phasors; the estimate takes its reactance as 0."
    )
    return Finding(message, details={"explanation": "bypassed"}, explains=_about([name]))


def _reactors(file: Network, branch: int, values: Mapping[Any, complex]) -> Finding:
    name, branches = file.branch_names[branch], file.branches
    told = {"from_shunt": branches.from_shunt_pu[branch], "to_shunt": branches.to_shunt_pu[branch]}
    change_mvar = float(sum((value - told[end]).imag for end, value in values.items()) * file.base_mva)
    message = (
        f"Line {name} draws {abs(change_mvar):.3g} Mvar {'less' if change_mvar > 0 else 'more'} than the network "
        f"file says, as when reactors are {'out of' if change_mvar > 0 else 'in'} service; the estimate follows that."
    )
    return Finding(message, change_mvar, details={"explanation": "reactors"}, explains=_about([name]))


def _about(names: list[str]) -> list[Any]:
    """What the lines and the audit may say of the same branches."""
    return [(kind, f"branch:{name}") for name in names for kind in ("parameter_error", "wiring_error")]
