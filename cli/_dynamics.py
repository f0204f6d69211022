"""`phasord dynamics`: stability, observability and both DAE filters on one case."""

import math
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from phasord.cli._output import JsonOption, figure, print_json, print_table, print_text, progress

if TYPE_CHECKING:
    from phasord.grid.dae._study_experiment import FilterKind
    from phasord.grid.dae._study_report import DynamicsStudy

_MOST_SAMPLES = 20_000
_MOST_MODES_SHOWN = 30
_MOST_PLOTS = 16
_UNITS = {"delta": "rad", "theta": "rad", "omega": "rad/s"}


class _Family(StrEnum):
    TYPE_A = "type-a"
    TYPE_B = "type-b"
    FULL = "full"


class _Filters(StrEnum):
    BOTH = "both"
    EKF = "ekf"
    UKF = "ukf"
    NONE = "none"


_KINDS: "dict[str, list[FilterKind]]" = {"both": ["ekf", "ukf"], "ekf": ["ekf"], "ukf": ["ukf"], "none": []}


def dynamics(
    case: Annotated[
        str,
        typer.Argument(
            help="A network file, or a published system: `3bus-type-a`, `3bus-type-b`, `5bus-type-a` or "
            "`3bus-full`. Add `-as-published` to the first, third or last for the source's own variant."
        ),
    ],
    machines: Annotated[
        Path | None, typer.Option(help="The network's machine data: a table or a .dyr.")
    ] = None,
    model: Annotated[
        _Family | None, typer.Option(help="The family of equations.", show_default="full")
    ] = None,
    zip_shares: Annotated[
        tuple[float, float, float] | None,
        typer.Option(
            "--zip", help="Loads' shares of constant impedance, current, power.", show_default="1 0 0"
        ),
    ] = None,
    nominal_hz: Annotated[
        float | None, typer.Option(min=1, show_default="the file's, or 60", help="The grid's frequency.")
    ] = None,
    measure: Annotated[
        list[str] | None,
        typer.Option(
            help="Measurements, such as `v:7,theta:7,p:7-8-2,qg:3`; may be repeated.",
            show_default="voltage phasor and powers at each machine",
        ),
    ] = None,
    load_factor: Annotated[
        float | None, typer.Option(min=0, help="Multiplies every load at time zero.", show_default="0.98")
    ] = None,
    duration: Annotated[
        float | None, typer.Option(min=0.001, max=3600, help="Seconds to simulate.", show_default="5")
    ] = None,
    rate: Annotated[
        float | None, typer.Option(min=0.1, help="Samples per second.", show_default="60")
    ] = None,
    sigma: Annotated[
        float | None,
        typer.Option(min=1e-7, help="Noise of each reading, in pu or rad.", show_default="0.001"),
    ] = None,
    filters: Annotated[_Filters, typer.Option("--filter", help="Which filters to try.")] = _Filters.BOTH,
    seed: Annotated[int, typer.Option(min=0, help="Of the noise.")] = 0,
    plot: Annotated[
        Path | None, typer.Option(help="Draw truth against estimate in this .png, .svg or .pdf.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Study a whole grid's dynamics: stability, observability, and a trial of the EKF and the UKF.

    A published system brings its own measurements, load step, sampling and noise as the defaults.
    """
    from phasord.grid import InputError
    from phasord.grid.dae import Diverged
    from phasord.grid.dae._study_cases import open_case
    from phasord.grid.dae._study_report import run_study

    if not all(math.isfinite(value or 0) for value in (nominal_hz, load_factor, duration, rate, sigma)):
        raise InputError("--nominal-hz, --load-factor, --duration, --rate and --sigma must be finite numbers")
    experiment = open_case(case, machines, model.value if model else None, zip_shares, nominal_hz)
    step_s = 1 / rate if rate else experiment.step_s
    steps = round((duration or experiment.step_s * experiment.steps) / step_s)
    if not 2 <= steps <= _MOST_SAMPLES:
        raise InputError(f"--duration and --rate give {steps:,} samples; a run takes 2 to {_MOST_SAMPLES:,}")
    named = tuple(name.strip() for names in measure or () for name in names.split(",") if name.strip())
    experiment = replace(
        experiment,
        measurements=named or experiment.measurements,
        step_s=step_s,
        steps=steps,
        load_factor=experiment.load_factor if load_factor is None else load_factor,
        reading_variance=sigma**2 if sigma else experiment.reading_variance,
    )
    try:
        with progress("Filtering") as show:
            study = run_study(experiment, _KINDS[filters], seed, show)
    except Diverged as error:
        raise InputError(f"{case}: {error}") from error
    if plot:
        _draw(study, case, plot)
    report = {"case": case, **study.report()}
    (print_json if as_json else _show)(report)
    if any(run["failure"] for run in (report["truth"], *report["filters"].values())):
        raise typer.Exit(1)


def _show(report: dict[str, Any]) -> None:
    states, size = report["state_count"], len(report["variables"])
    print_text(
        f"{report['case']}: {states} states, {size - states} algebraic variables, "
        f"{len(report['measurements'])} measured",
        "bold",
    )
    _show_stability(report)
    _show_observability(report)
    _show_trial(report)


def _show_stability(report: dict[str, Any]) -> None:
    modes = [mode for mode in report["eigenvalues"] if mode["imaginary_rad_s"] >= 0]
    print_text(f"The equilibrium is {'stable' if report['stable'] else 'UNSTABLE'}.")
    title = "Eigenvalues of the reduced Jacobian"
    if len(modes) > _MOST_MODES_SHOWN:
        title += f": the {_MOST_MODES_SHOWN} least damped of {len(modes)}"
        modes = sorted(modes, key=lambda mode: mode["damping_percent"] or 0)[:_MOST_MODES_SHOWN]
    print_table(
        title,
        ("Eigenvalue, 1/s", "Frequency, Hz", "Damping, %", "Leading state"),
        (
            [_eigenvalue(mode), mode["frequency_hz"], mode["damping_percent"], mode["leading_state"]]
            for mode in modes
        ),
    )


def _eigenvalue(mode: dict[str, float]) -> str:
    swing = mode["imaginary_rad_s"]
    return f"{mode['real_per_s']:.5g}" + (f" ± {swing:.5g}j" if swing else "")


def _show_observability(report: dict[str, Any]) -> None:
    hidden = [_eigenvalue(mode) for mode in report["hidden_modes"] if mode["imaginary_rad_s"] >= 0]
    verdict = (
        f"NOT observable: the measurements miss the modes at {', '.join(hidden)}" if hidden else "observable"
    )
    print_text(f"The equilibrium is {verdict}.")
    if not report["rank_tests"]:
        print_text("The model is too large for the rank test; the verdict is that of its cheaper equivalent.")
        return
    rows = (
        [
            test["order"],
            "{} x {}".format(*test["shape"]),
            test["rank"],
            f"{test['variable_count']} + {test['rank_of_derivatives']}",
            "passes" if test["passes"] else "proves nothing",
        ]
        for test in report["rank_tests"]
    )
    print_table("Rank test for smooth observability", ("Order", "Matrix", "Rank", "Needed", "Result"), rows)


def _show_trial(report: dict[str, Any]) -> None:
    columns = {"Equilibrium": report["equilibrium"], "Truth at end": report["truth"]["final"]}
    for kind, run in report["filters"].items():
        columns |= {f"{kind.upper()} at end": run["final"], f"{kind.upper()} error": run["rms_error"]}
    rows = (
        [name, *(_number(values[at], title) for title, values in columns.items())]
        for at, name in enumerate(report["variables"])
    )
    print_table(f"{report['steps']} samples, {report['step_s']:.4g} s apart", ("Variable", *columns), rows)
    print_text("In rad, rad/s and pu. An error is the RMS over the second half of the run.")
    if report["angle_reference"]:
        print_text(
            f"Nothing fixes the common angle, so the run's angles are against {report['angle_reference']}."
        )
    for name, run in {"truth": report["truth"], **report["filters"]}.items():
        if run["failure"]:
            print_text(f"The {name if name == 'truth' else name.upper()} stopped {run['failure']}.", "red")


def _number(value: float, column: str) -> str | None:
    return None if math.isnan(value) else format(value, ".1e" if column.endswith("error") else "z.4f")


def _draw(study: "DynamicsStudy", case: str, path: Path) -> None:
    experiment = study.experiment
    names = experiment.model.names
    shown = [at for at, name in enumerate(names) if name != experiment.reference]
    if len(shown) > _MOST_PLOTS:
        shown = [at for at in shown if names[at].startswith(("delta", "omega"))][:_MOST_PLOTS]
    across = 2 if len(shown) <= 8 else 4
    down = math.ceil(len(shown) / across)
    with figure(path, 4.5 * across, 2.1 * down + 0.8) as drawing:
        for place, at in enumerate(shown, start=1):
            axes = drawing.add_subplot(down, across, place)
            truth = experiment.comparable(study.truth.points)[:, at]
            axes.plot(experiment.times_s, truth, color="0.7", linewidth=3.5, label="truth")
            for (kind, track), dashes in zip(study.estimates.items(), ("-", "--"), strict=False):
                estimate = experiment.comparable(track.points)[:, at]
                axes.plot(experiment.times_s, estimate, dashes, linewidth=1.1, label=kind.upper())
            axes.set_ylabel(f"{names[at]}, {_UNITS.get(names[at].split(':')[0], 'pu')}")
            axes.set_xlabel("time, s" if place > len(shown) - across else "")
            axes.ticklabel_format(axis="y", useOffset=False)
        drawing.axes[0].legend()
        drawing.suptitle(case + (f" (angles against {experiment.reference})" if experiment.reference else ""))
