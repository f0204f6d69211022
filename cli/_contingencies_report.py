"""What `phasord contingencies` prints and draws."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from phasord.cli._output import figure, named, print_json, print_table, print_text
from phasord.grid._wording import listed
from phasord.grid.security import Curve, Outage, Stability
from phasord.grid.security._reports import contingency_fields, stability_fields, violation_fields
from phasord.grid.security._scenario import ScenarioStudy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Worst: TypeAlias = Sequence[tuple[Outage, float]]
_MOST_ISLANDS = 5


def print_as_json(studies: Sequence[ScenarioStudy], worst: _Worst, top: int) -> None:
    scores = [
        {"outage": one.name, "branches": one.branches, "mean_rsi_normalised": score} for one, score in worst
    ]
    print_json({"scenarios": [_scenario_fields(study) for study in studies], "worst": scores})


def _scenario_fields(study: ScenarioStudy) -> dict[str, Any]:
    def curve(name: str, bus: int, traced: Curve) -> dict[str, Any]:
        vm_pu = traced.vm_pu[:, study.network.find_bus(bus)]
        margin = traced.margin_mva if traced.reaches_nose else None
        return {
            "bus": bus,
            f"margin_{name}": margin,
            f"added_{name}": traced.added_mva,
            "vm_pu": vm_pu.tolist(),
        }

    return {
        "name": study.name,
        "operating_state": study.ranking.operating_state,
        "reactive_limits": study.ranking.reactive_limits,
        **violation_fields(study.ranking.violations),
        **stability_fields(study.stability),
        "pv_curves": [curve("mw", bus, study.pv) for bus in _curve_buses(study)] if study.pv else [],
        "qv_curves": [curve("mvar", bus, traced) for bus, traced in study.qv.items()],
        "contingencies": [contingency_fields(result) for result in study.ranking.contingencies],
    }


def _curve_buses(study: ScenarioStudy) -> list[int]:
    weakest = study.stability.weakest_bus
    return list(study.qv) or ([] if weakest is None else [weakest])


def print_as_text(studies: Sequence[ScenarioStudy], worst: _Worst, top: int) -> None:
    for study in studies:
        _print_ranking(study, top)
        _print_stability(study.stability, study.qv)
    if len(studies) > 1:
        scores = [
            {one.outage.name: one.rsi_normalised for one in study.ranking.contingencies} for study in studies
        ]
        rows = (
            [one.name, f"{mean:.4f}", *(_fixed(by.get(one.name, np.nan)) for by in scores)]
            for one, mean in worst
        )
        print_table(
            "Normalised RSI in each scenario", ["Outage", "Mean", *(study.name for study in studies)], rows
        )


def _print_ranking(study: ScenarioStudy, top: int) -> None:
    ranking = study.ranking
    limits = "with" if ranking.reactive_limits else "without"
    print_text(
        f"{study.name}: {ranking.operating_state.replace('_', ' ')} state, {limits} reactive limits", "bold"
    )
    if total := ranking.violations.total:
        print_text(
            f"Beyond a limit in the intact grid: {listed(ranking.violations.worst, total, '; ', total)}."
        )
    counts = Counter(result.status for result in ranking.contingencies)
    insecure = sum(result.is_insecure for result in ranking.contingencies)
    print_text(
        f"{counts.total():,} outages: {counts['solved']:,} solved, "
        f"{counts['did_not_converge']:,} did not converge, "
        f"{counts['islands']:,} leave islands. {insecure:,} break a limit or have no solution."
    )
    print_text("")
    whole = [result for result in ranking.contingencies if result.status != "islands"]
    rows = [
        (
            one.outage.name,
            one.status.replace("_", " "),
            _fixed(one.rsi),
            _fixed(one.rsi_normalised),
            _fixed(one.extra_reactive_mvar, 1),
            _fixed(100 * (one.load_factor - 1), 1),
            one.consequence(),
        )
        for one in whole[:top]
    ]
    if rows:
        titles = "Outage", "Result", "RSI", "Normalised", "Extra Mvar", "Margin %", "Consequence"
        print_table("The worst outages", titles, rows)
    unlisted = sorted((one for one in whole[top:] if one.is_insecure), key=lambda one: -one.severity)
    for title, others in (
        ("Further outages that break a limit", unlisted[:top]),
        ("The worst outages that leave islands", ranking.contingencies[len(whole) :][:_MOST_ISLANDS]),
    ):
        if others:
            print_table(
                title, ("Outage", "Consequence"), [(one.outage.name, one.consequence()) for one in others]
            )


def _print_stability(stability: Stability, qv: dict[int, Curve]) -> None:
    def at(bus: int | None) -> str:
        return "" if bus is None else f"bus {bus}"

    rows: list[tuple[object, ...]] = [
        ("PV margin, % of load", stability.load_margin_percent, 0, at(stability.weakest_bus)),
        ("PV margin, MW", stability.load_margin_mw, 0, at(stability.weakest_bus)),
        *(
            ("QV margin, Mvar", curve.margin_mva, 0, at(bus))
            for bus, curve in qv.items()
            if curve.reaches_nose
        ),
        ("L index", stability.l_index, 1, at(stability.l_index_bus)),
        ("V/V0", stability.voltage_ratio, None, at(stability.voltage_ratio_bus)),
        ("Smallest eigenvalue", stability.eigenvalue, 0, at(stability.eigenvalue_bus)),
    ]
    print_table("Voltage stability", ("Index", "Value", "At collapse", "Weakest"), rows)
    if stability.reason:
        print_text(f"No margin is given: {stability.reason}.", "yellow")
    if stability.weak_branches:
        lines = [(name, *map(_fixed, indices)) for name, *indices in stability.weak_branches[:5]]
        print_table("The weakest branches (1 at collapse)", ("Branch", "VCPI", "LQP", "Lmn", "FVSI"), lines)


def _fixed(value: Any, digits: int = 4) -> str | None:
    return None if np.isnan(value) else f"{value:.{digits}f}"


def draw(path: Path, studies: Sequence[ScenarioStudy], top: int) -> None:
    with figure(path, 15, 4.6 * len(studies)) as drawing:
        for study, (bars, pv, qv) in zip(
            studies, drawing.subplots(len(studies), 3, squeeze=False), strict=True
        ):
            _draw_ranking(bars, study, top)
            _draw_pv(pv, study)
            _draw_qv(qv, study)


def _draw_ranking(axes: "Axes", study: ScenarioStudy, top: int) -> None:
    shown = [one for one in study.ranking.contingencies if one.status != "islands"][: min(top, 30)]
    kinds = [2 if one.status != "solved" else int(one.is_insecure) for one in shown]
    styles = ("Within limits", "tab:blue"), ("Breaks a limit", "tab:orange"), ("Did not converge", "tab:red")
    for kind in sorted(set(kinds)):
        rows = [row for row in range(len(shown)) if kinds[row] == kind]
        axes.barh(
            rows, [shown[row].rsi_normalised for row in rows], label=styles[kind][0], color=styles[kind][1]
        )
        axes.legend(loc="lower right")
    axes.set_yticks(range(len(shown)), [named(one.outage.name) for one in shown])
    axes.invert_yaxis()
    axes.set(title=f"{study.name}: the worst outages", xlabel="Normalised RSI")


def _draw_pv(axes: "Axes", study: ScenarioStudy) -> None:
    axes.set(title="PV curves", xlabel="Total load (MW)", ylabel="Voltage (pu)")
    if curve := study.pv:
        falls = np.argsort(curve.vm_pu[curve.nose] - curve.vm_pu[0])[:3]
        for bus in dict.fromkeys([*study.qv, *study.network.buses.number[falls].tolist()]):
            vm_pu = curve.vm_pu[:, study.network.find_bus(bus)]
            _draw_curve(axes, curve.present_mva + curve.added_mva, vm_pu, curve.nose, f"Bus {bus}")
        axes.set_title(f"PV curves: a margin of {curve.margin_mva:,.0f} MW, or {curve.load_factor - 1:.1%}")


def _draw_qv(axes: "Axes", study: ScenarioStudy) -> None:
    axes.set(title="QV curves", xlabel="Voltage (pu)", ylabel="Reactive power injected (Mvar)")
    for bus, curve in study.qv.items():
        label = f"Bus {bus}: a margin of {curve.margin_mva:,.0f} Mvar"
        _draw_curve(axes, curve.vm_pu[:, study.network.find_bus(bus)], -curve.added_mva, curve.nose, label)


def _draw_curve(axes: "Axes", x: Any, y: Any, nose: int, label: str) -> None:
    """Solid up to the nose, and dashed on the unstable side."""
    colour = axes.plot(x[: nose + 1], y[: nose + 1], "o-", markevery=[nose], label=named(label))[
        0
    ].get_color()
    axes.plot(x[nose:], y[nose:], "--", color=colour)
    axes.legend()
