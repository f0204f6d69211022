from pathlib import Path
from typing import Annotated, Any

import typer

from phasord.cli._output import JsonOption, naming_from, print_json, print_text


def check(
    config: Annotated[Path, typer.Argument(help="The daemon's configuration.")], as_json: JsonOption = False
) -> None:
    """Validate a configuration and its files; report observability and which analytics are on."""
    from phasord.daemon._alarms.receivers import make_receivers
    from phasord.daemon._history.keeper import checked_history
    from phasord.daemon._history.sizing import capacities
    from phasord.daemon._loading import load_site, state_folder
    from phasord.daemon._outputs.stream import check_outputs
    from phasord.daemon._pipeline import Pipeline
    from phasord.daemon._sources.checks import check_sources
    from phasord.daemon._web.access import Access
    from phasord.grid._channels import repeated_points
    from phasord.grid._network_solution import compare_with_stored
    from phasord.grid._wording import listed

    site = load_site(config)
    check_sources(site.settings.source, site.path)
    check_outputs(site)
    receivers = make_receivers(site.settings.notify, site.settings.prefix)
    pipeline = Pipeline(site, lambda topic, message: None, lambda alarm: None, topics=())
    analytics, warnings = pipeline.analytics, site.idle_alarm_rules(pipeline.alarms)
    warnings += Access(site.settings.http).warnings()
    reports: dict[str, dict[str, Any]] = {}
    for topic in site.analytics:
        if running := analytics.running.get(topic):
            summary, notes, details, can_compute = running.analytic.report()
            summary = summary if can_compute else f"it can compute nothing: {summary}"
            reports[topic] = {"on": can_compute, "summary": summary, "notes": list(notes), **details}
        else:
            reports[topic] = {"on": False, "summary": analytics.off[topic], "notes": []}
    counts = {"sources": len(site.settings.source), "outputs": len(site.settings.output)}
    if receivers:
        counts["receivers"] = len(receivers)
    if grid := site.grid:
        warnings += repeated_points(grid.channels, grid.network)
        if unfilled := grid.channels.unfilled:
            warnings.append(f"the channel map has no `bus` or `to_bus` yet for {listed(unfilled)}")
        network = grid.network
        counts |= {
            "buses": len(network.buses),
            "branches": len(network.branches),
            "generators": len(network.generators),
        }
        counts |= {"pmus": len(grid.channels.pmus), "channels": len(grid.channels.channels)}
    of_network = [compare_with_stored(grid.network), *grid.network.notices] if grid else []
    holds = capacities(site, analytics.running)
    if settings := site.settings.history:
        checked_history(settings, state_folder(site.settings, site.path))
    if as_json:
        storage = {name: capacity._asdict() for name, capacity in holds.items()}
        print_json({**counts, **storage, "network": of_network, "analytics": reports, "warnings": warnings})
        return
    print_text(f"{config} is valid.", "bold green")
    print_text(", ".join(f"{name}: {count:,}" for name, count in counts.items()).replace("pmus", "PMUs"))
    if of_network:  # its notices have been logged
        print_text(f"The network is read, and {of_network[0]}.")
    for name, capacity in holds.items():
        print_text(capacity.sentence(name))
    with naming_from(grid.network if grid else None):
        _print_findings(warnings, reports)


def _print_findings(warnings: list[str], reports: dict[str, dict[str, Any]]) -> None:
    for warning in warnings:
        print_text(f"warning: {warning}", "yellow")
    for topic, report in reports.items():
        print()
        print_text(
            f"{topic} is {'on' if report['on'] else 'off'}: {report['summary']}",
            "bold" if report["on"] else "dim",
        )
        for note in report["notes"]:
            print_text(f"  - {note}")
