"""`phasord transformer`: the model that a test report gives, or the ratio and reactance that PMUs show."""

from pathlib import Path
from typing import Annotated, Any

import typer

from phasord.cli._output import JsonOption, naming_from, print_json, print_table, print_text

_REPORT, _MEASUREMENTS = "For a test report", "For measurements"


def transformer(
    file: Annotated[
        Path,
        typer.Argument(help="A factory test report; or, with --network, measurements as for `estimate`."),
    ],
    base_mva: Annotated[
        float, typer.Option(min=1e-3, help="The system base.", rich_help_panel=_REPORT)
    ] = 100.0,
    tap: Annotated[
        float | None, typer.Option(help="Show this tap position alone.", rich_help_panel=_REPORT)
    ] = None,
    ltc: Annotated[
        float | None, typer.Option(help="Show this LTC position alone.", rich_help_panel=_REPORT)
    ] = None,
    network: Annotated[
        Path | None, typer.Option(help="The network that was measured.", rich_help_panel=_MEASUREMENTS)
    ] = None,
    accuracy_class: Annotated[
        float,
        typer.Option("--class", min=0, max=20, help="The instruments' class.", rich_help_panel=_MEASUREMENTS),
    ] = 0.5,
    step_percent: Annotated[
        float, typer.Option(min=0.01, max=20, help="The size of a tap step.", rich_help_panel=_MEASUREMENTS)
    ] = 0.625,
    as_json: JsonOption = False,
) -> None:
    """Model a transformer from its test report, or estimate ratio, tap step and reactance from PMUs."""
    from phasord.grid import read_network
    from phasord.grid.audit import read_snapshots
    from phasord.grid.transformers import estimate_transformers, read_report
    from phasord.grid.transformers._positions import model_fields

    if network is None:
        fields = model_fields(read_report(file), base_mva, tap, ltc)
        (print_json if as_json else _print_report)(fields)
        return
    model = read_network(network)
    estimates = estimate_transformers(model, read_snapshots(file, model), accuracy_class, step_percent)
    with naming_from(model):
        (print_json if as_json else _print_estimates)(
            {"transformers": [one.as_message() for one in estimates]}
        )


def _print_report(fields: dict[str, Any]) -> None:
    rows = fields["positions"]
    title = f"Per unit on {fields['base_mva']:g} MVA, at each position"
    print_table(title, list(rows[0]), [list(row.values()) for row in rows])
    if arms := fields["arms"]:
        print_table("Each arm with the other tap changer at nominal", list(arms), [list(arms.values())])
    for warning in fields["warnings"]:
        print_text(f"Warning: {warning}.", "bold yellow")


def _print_estimates(fields: dict[str, Any]) -> None:
    def shown(interval: dict[str, float] | None, digits: int) -> str | None:
        return (
            f"{interval['value']:.{digits}g} ± {interval['high'] - interval['value']:.2g}"
            if interval
            else None
        )

    rows = [
        (
            one["branch"],
            one["model_ratio"],
            shown(one["ratio"], 5),
            one["step"],
            "yes" if one["step_is_certain"] else "no",
            one["model_x_pu"],
            shown(one["x_pu"], 4),
            one["reason"] or "",
        )
        for one in fields["transformers"]
    ]
    columns = ("branch", "model ratio", "ratio", "nearest step", "certain", "model x_pu", "x_pu", "note")
    print_table("Transformers, with 95 % intervals", columns, rows)
