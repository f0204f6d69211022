"""The dashboards that read the daemon's history, and zoom from a month to single frames."""

from grafana_foundation_sdk.builders import common, dashboard, prometheus, timeseries
from grafana_foundation_sdk.models import common as options
from grafana_foundation_sdk.models import dashboard as model

from deploy.monitoring.panels import Panel, dashboard_of, described

_HISTORY = model.DataSourceRef("prometheus", "${history}")
_BAND = (
    "The thin lines are the least and the greatest value in each step, so that no dip is hidden at any zoom. "
    "They close on the mean as you zoom in to single frames."
)
_EXTREMES = {
    "custom.lineWidth": 1,
    "custom.showPoints": "never",
    "custom.hideFrom": {"legend": True, "tooltip": False, "viz": False},
}
_ANNOTATIONS = (
    ("Incidents", "incident", "red", "Incident {{id}}", "{{summary}}", ""),
    (
        "Alarms",
        'alarm{cause="",kind!="incident",kind!="shelf"}',
        "orange",
        "{{kind}}",
        "{{message}}",
        "severity",
    ),
)


def history_documents() -> dict[str, dict[str, object]]:
    """By the names of their files."""
    return {
        build.__name__: _with_annotations(build().build().to_json()) for build in (history_grid, history_pmus)
    }


def history_grid() -> dashboard.Dashboard:
    bus, branch, generator = '{name=~"$bus"}', '{name=~"$branch"}', '{name=~"$generator"}'
    return _board(
        "history-grid",
        "History of the grid",
        {"bus": "vm_pu", "branch": "p_from_mw", "generator": "speed_pu"},
        [_band("Voltage", "suffix: pu", f"vm_pu{bus}", "As estimated.")],
        [
            _band(
                "Frequency", "suffix: Hz", 'frequency_hz{subject="system"}', "The median of the PMUs."
            ).decimals(3),
            _band("ROCOF", "suffix: Hz/s", 'rocof_hz_s{subject="system"}', "Of the system."),
        ],
        [
            _band("Active power", "suffix: MW", f"p_from_mw{branch}", "Into the branch at its first bus."),
            _band(
                "Reactive power", "suffix: Mvar", f"q_from_mvar{branch}", "Into the branch at its first bus."
            ),
        ],
        [
            _band("Rotor speed", "suffix: pu", f"speed_pu{generator}", "1 is nominal."),
            _band(
                "Rotor swing", "degree", f"swing_deg{generator}", "Against the other machines of its island."
            ),
        ],
    )


def history_pmus() -> dashboard.Dashboard:
    pmu = '{pmu=~"$pmu"}'
    return _board(
        "history-pmus",
        "History of the PMUs",
        {"pmu": "stat"},
        [
            _band("Voltages", "volt", 'magnitude{pmu=~"$pmu",unit="V"}', "As the PMU sent them."),
            _band("Currents", "amp", 'magnitude{pmu=~"$pmu",unit="A"}', "As the PMU sent them."),
        ],
        [
            _band("Frequency", "suffix: Hz", f"frequency_hz{pmu}", "As the PMU sent it.").decimals(3),
            _lines(
                "Angles",
                "degree",
                f"angle_deg{pmu}",
                "The latest in each step. They turn off nominal frequency.",
            ),
        ],
        [
            _lines("Invalid frames", "none", f"max_over_time(invalid_frames{pmu}[$__interval])", "In 10 s."),
            _lines(
                "Longest gap", "s", f"max_over_time(longest_gap_s{pmu}[$__interval])", "With no usable frame."
            ),
            _lines(
                "Noise", "percent", f"avg_over_time(noise_percent{pmu}[$__interval])", "On the first voltage."
            ),
        ],
    )


def _board(name: str, title: str, choices: dict[str, str], *rows: list[Panel]) -> dashboard.Dashboard:
    """`choices` gives, for each filter, the quantity whose subjects fill it. The first is chosen at first."""
    built = dashboard_of(name, title, *rows).time("now-5m", "now")
    built.with_variable(
        dashboard.DatasourceVariable("history").label("History").type("prometheus").regex("/history/")
    )
    for kind, quantity in choices.items():
        query = f"label_values({quantity}, {'pmu' if kind == 'pmu' else 'name'})"
        variable = (
            dashboard.QueryVariable(kind).label("PMU" if kind == "pmu" else kind.title()).datasource(_HISTORY)
        )
        variable.query(query).refresh(model.VariableRefresh.ON_DASHBOARD_LOAD).multi(True)
        built.with_variable(variable.sort(model.VariableSort.NATURAL_ASC))
    return built


def _with_annotations(document: dict[str, object]) -> dict[str, object]:
    """The SDK has no fields for those of a Prometheus annotation."""
    annotations = [
        {
            "name": name,
            "datasource": _HISTORY.to_json(),
            "enable": True,
            "iconColor": colour,
            "expr": expression,
            "step": "10ms",  # the least; left out, it is a minute
            "titleFormat": title,
            "textFormat": text,
            "tagKeys": tags,
        }
        for name, expression, colour, title, text, tags in _ANNOTATIONS
    ]
    return document | {"annotations": {"list": annotations}}


def _lines(title: str, unit: str, expression: str, about: str, *more: str) -> Panel:
    queries = [
        prometheus.Dataquery().ref_id(ref).datasource(_HISTORY).expr(each).legend_format("{{name}}").range()
        for ref, each in zip("ABC", (expression, *more), strict=False)
    ]
    return (
        described(timeseries.Panel(), title, unit, about)
        .datasource(_HISTORY)
        .height(8)
        .targets(queries)
        .color_scheme(dashboard.FieldColor().mode(model.FieldColorModeId.PALETTE_CLASSIC_BY_NAME))
        .show_points(options.VisibilityMode.AUTO)
        .legend(common.VizLegendOptions().show_legend(True).display_mode(options.LegendDisplayMode.LIST))
        .tooltip(common.VizTooltipOptions().mode(options.TooltipDisplayMode.MULTI))
    )


def _band(title: str, unit: str, selector: str, about: str) -> Panel:
    """The three lines of a signal share its name, and so its colour."""
    mean, least, greatest = (f"{part}_over_time({selector}[$__interval])" for part in ("avg", "min", "max"))
    panel = _lines(title, unit, mean, f"{about} {_BAND}", least, greatest).line_width(2)
    for ref in "BC":
        panel.override_by_query(ref, [model.DynamicConfigValue(*setting) for setting in _EXTREMES.items()])
    return panel
