"""The tables of `phasord estimate`."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from phasord.cli._output import print_table, print_text
from phasord.grid.audit._audit import LEVEL_THRESHOLD
from phasord.grid.audit._report import Fields
from phasord.grid.audit._study import MOST_FINDINGS, UNLIKELY

_MOST_ROWS = 40


def print_report(fields: Fields) -> None:
    _print_snapshots(fields)
    if fields["multipliers"]:
        _print_amendments(fields)
        _print_ranking(fields)
        _print_findings(fields)
        _print_blind_spots(fields)
    if "comparison" in fields:
        _print_comparison(fields["comparison"])
    if written := fields.get("corrected"):
        print_text(
            f"Wrote {written['network']}: {written['changed']} changed, {written['left']} left as they were. "
            f"The list is in {written['changes']}."
        )


def _print_some(title: str, columns: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    if len(rows) > _MOST_ROWS:
        title += f" (the first {_MOST_ROWS} of {len(rows):,}; --json has all)"
    if rows:
        print_table(title, columns, rows[:_MOST_ROWS])


def _print_snapshots(fields: Fields) -> None:
    snapshots = fields["snapshots"]
    if len(snapshots) == 1 and snapshots[0]["converged"]:
        state = (snapshots[0][name].tolist() for name in ("vm_pu", "va_deg", "sigma_pu"))
        _print_some(
            "State, with all findings taken out" if _has_findings(fields) else "State",
            ("bus", "vm_pu", "va_deg", "sigma_pu"),
            list(zip(fields["bus"].tolist(), *state, strict=True)),
        )
    columns = (
        "snapshot",
        "iterations",
        "objective",
        "degrees of freedom",
        "chi-square test",
        "largest normalised residual",
    )
    rows = [
        (
            *(one[name] for name in ("snapshot", "iterations", "objective", "degrees_of_freedom")),
            "no redundancy"
            if not one["degrees_of_freedom"]
            else "failed"
            if one["probability"] < UNLIKELY
            else "passed",
            "".join(f"{worst['meter']}: {worst['normalised']:.1f}" for worst in one["worst_residuals"][:1]),
        )
        for one in snapshots
        if np.isfinite(one["objective"])
    ]
    _print_some("Fit of the model as given", columns, rows)
    for one in (one for one in snapshots if not one["converged"]):
        print_text(
            f"Snapshot {one['snapshot']} did not converge, so it has no state. Check the units and signs of "
            "these readings, and the branches at them.",
            "bold red",
        )
        print_table(
            "",
            ("meter", "residual, sigmas"),
            [(worst["meter"], worst["sigmas"]) for worst in one["worst_residuals"]],
        )


def _has_findings(fields: Fields) -> bool:
    return any(fields[name] for name in ("amendments", "suspects", "bad_meters"))


def _print_amendments(fields: Fields) -> None:
    for one in fields["amendments"]:
        print_text(" Or else: ".join([one["message"], *one["alternatives"]]), "bold red")
    if fields["amendments"]:
        print_text("The state, and all that follows, take that into account.")
        print_text("")


def _print_ranking(fields: Fields) -> None:
    changes = [list(one.values()) for one in fields["passing_changes"]]
    columns = ("snapshot", "branch", "parameter", "here", "usually")
    _print_some("Set aside: these snapshots disagree with the rest", columns, changes)
    ranking = [(one["name"], f"{one['score']:.1f}") for one in fields["ranking"][:5]]
    title = "Largest scores before any " + ("further correction" if fields["amendments"] else "correction")
    _print_some(title, ("parameter or meter", "score"), ranking)


def _print_findings(fields: Fields) -> None:
    suspects = [
        (
            one["branch"],
            one["parameter"],
            f"{one['score']:.1f}",
            one["model_pu"],
            *_interval(one["estimate_pu"]),
            f"{sum(score > LEVEL_THRESHOLD for score in one['level_scores'])} of {len(one['level_scores'])}",
            one["status"],
            ", ".join(one["alternatives"]),
        )
        for one in fields["suspects"]
    ]
    columns = (
        "branch",
        "parameter",
        "score",
        "model_pu",
        "estimate_pu",
        "95 % interval",
        "load levels",
        "status",
        "or else",
    )
    _print_some("Suspect parameters", columns, suspects)
    meters = [
        (one["meter"], f"{one['score']:.1f}", one["fault"], ", ".join(one["alternatives"]))
        for one in fields["bad_meters"]
    ]
    _print_some("Bad meters", ("meter", "score", "fault", "or else"), meters)
    if error := fields["model_error"]:
        sizes = ", ".join(f"{name} {percent:.2g} %" for name, percent in error.items())
        print_text(f"Ordinary errors of every branch were allowed for, at one sigma: {sizes}.")
    if _has_findings(fields):
        print_text(
            f"With these corrected, the objective is {fields['corrected_objective']:.1f} on "
            f"{fields['corrected_degrees_of_freedom']:,} degrees of freedom."
        )
    else:
        print_text(f"No parameter and no meter scores above {fields['threshold']:.2f}.")
    if not fields["complete"]:
        print_text(
            f"More is wrong than one audit follows up (at most {MOST_FINDINGS} findings). "
            "Check that the sigmas are not too small, mend the worst, and run it again.",
            "bold red",
        )


def _print_blind_spots(fields: Fields) -> None:
    untestable: dict[str, list[str]] = defaultdict(list)
    for one in fields["untestable"]:
        untestable[one["branch"]].append(one["parameter"])
    rows = [(branch, ", ".join(parameters)) for branch, parameters in untestable.items()]
    _print_some("Untestable: no error in these could show", ("branch", "parameters"), rows)
    critical = dict.fromkeys(meter for one in fields["snapshots"] for meter in one["critical_meters"])
    _print_some("Critical meters: nothing checks these", ("meter",), [(meter,) for meter in critical])


def _print_comparison(comparison: Fields) -> None:
    models = [
        (
            place,
            one["network"],
            one["objective"],
            one["degrees_of_freedom"],
            len(one["suspects"]),
            len(one["bad_meters"]),
        )
        for place, one in zip(("first", "second"), comparison["models"], strict=False)
    ]
    print_table(
        "The two models",
        ("model", "file", "objective", "degrees of freedom", "suspects", "bad meters"),
        models,
    )
    rows = [
        (
            one["branch"],
            one["parameter"],
            one["first_pu"],
            one["second_pu"],
            *_interval(one["estimate_pu"]),
            one["favours"],
        )
        for one in comparison["differences"]
    ]
    columns = ("branch", "parameter", "first", "second", "estimate_pu", "95 % interval", "the meters favour")
    _print_some("Where they differ", columns, rows)


def _interval(interval: Mapping[str, float] | None) -> tuple[float | None, str]:
    if interval is None or np.isnan(interval["value"]):
        return None, "-"
    return interval["value"], f"{interval['low']:.4g} to {interval['high']:.4g}"
