"""The few kinds of panel that the dashboards are made of. Each query is confined to the chosen daemon."""

import re
from collections.abc import Mapping
from typing import Any, Literal

from grafana_foundation_sdk.builders import bargauge, common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.models import common as options
from grafana_foundation_sdk.models import dashboard as model

_DATASOURCE = model.DataSourceRef("prometheus", "${datasource}")
_SERIES = re.compile(r"((?:\w+:)?phasord_[\w:]+)(?:\{([^}]*)\})?")
_LEGEND_SUBJECT = re.compile(r"\{\{(bus|branch|generator)\}\}")
_WIDTH = 24
_PER_UNIT_DECIMALS = 4
"""Left to itself Grafana shows two, which hides a per cent of voltage and the whole of a resistance."""

Panel = timeseries.Panel | stat.Panel | bargauge.Panel
Steps = Mapping[float | None, str]
"""The colour from each value upward. None stands for the lowest."""


ANY_IS_BAD: Steps = {None: "text", 1: "orange"}
RECENT = "The extremes cover every frame, also between scrapes."


def rate(counter: str) -> str:
    return f"rate({counter}[$__rate_interval])"


def top(expression: str, operator: str = "topk") -> str:
    """Ten series at a time keep a graph legible on a large grid."""
    return f"{operator}(10, {expression})"


def recent(stem: str, unit: str) -> dict[str, str]:
    """A fast signal between its extremes, which survive zooming out."""
    return {
        "highest": f"max_over_time({stem}_max_{unit}[$__rate_interval])",
        "at the scrape": f"{stem}_{unit}",
        "lowest": f"min_over_time({stem}_min_{unit}[$__rate_interval])",
    }


def board(
    name: str,
    title: str,
    *rows: list[Panel],
    choose: tuple[str, str, str] | None = None,
    at_first: Literal["all", "one"] = "all",
) -> dashboard.Dashboard:
    """The panels of a row share its width. `choose` is a filter's name, and the metric and label that fill it."""
    # The history's data source is of the same type, and has none of these series.
    source = dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus")
    built = dashboard_of(name, title, *rows).with_variable(source.regex("/^(?!Signal history)/"))
    built.with_variable(_variable("instance", "phasord_build_info", "instance"))
    if choose:
        filter_name, metric, label = choose
        variable = _variable(filter_name, _confined(metric), label).multi(True)
        if at_first == "all":
            variable.include_all(True).all_value(".*").current(
                model.VariableOption(True, ["All"], ["$__all"])
            )
        built.with_variable(variable)
    return built


def dashboard_of(name: str, title: str, *rows: list[Panel]) -> dashboard.Dashboard:
    """With no variables yet."""
    others = dashboard.DashboardLink("phasord").type(model.DashboardLinkType.DASHBOARDS).tags(["phasord"])
    built = (
        dashboard.Dashboard(f"phasord: {title}")
        .uid(f"phasord-{name}")
        .tags(["phasord"])
        .timezone("utc")
        .time("now-30m", "now")
        .refresh("10s")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .link(others.include_vars(True).keep_time(True))
    )
    panels = [panel.span(_WIDTH // len(row)) for row in rows for panel in row]
    for number, panel in enumerate(panels, 1):
        built.with_panel(panel.id(number))
    return built


def graph(title: str, unit: str, queries: Mapping[str, str], about: str, limit: float | None = None) -> Panel:
    """`queries` maps each legend to its expression. `limit` is drawn as a dashed line."""
    panel = (
        described(timeseries.Panel(), title, unit, about)
        .height(8)
        .targets(
            [
                _query(legend, expression, index).range()
                for index, (legend, expression) in enumerate(queries.items())
            ]
        )
        .show_points(options.VisibilityMode.AUTO)
        .legend(common.VizLegendOptions().show_legend(True).display_mode(options.LegendDisplayMode.LIST))
        .tooltip(common.VizTooltipOptions().mode(options.TooltipDisplayMode.MULTI))
    )
    if limit is not None:
        dashed = common.GraphThresholdsStyleConfig().mode(options.GraphThresholdsStyleMode.DASHED)
        panel.thresholds(_thresholds({None: "transparent", limit: "orange"})).thresholds_style(dashed)
    return panel


def intervals(title: str, unit: str, metric: str, about: str) -> Panel:
    """For the chosen lines: each estimate as a line, between its dashed bounds."""
    queries = {
        "{{branch}}": f'{metric}{{branch=~"$line",bound="value"}}',
        "{{branch}} {{bound}}": f'{metric}{{branch=~"$line",bound!="value"}}',
    }
    bounds = {
        "custom.lineStyle": {"fill": "dash", "dash": [4, 6]},
        "custom.hideFrom": {"legend": True, "tooltip": False, "viz": False},
        "color": {"mode": "fixed", "fixedColor": "gray"},
    }
    panel = graph(title, unit, queries, f"{about} The dashed lines bound its 95 % interval.")
    return panel.override_by_query("B", [model.DynamicConfigValue(*setting) for setting in bounds.items()])


def figure(
    title: str, unit: str, expression: str, about: str, steps: Steps | None = None, label: str = ""
) -> Panel:
    """The value now; or with `label`, that label of the series."""
    return (
        described(stat.Panel(), title, unit, about)
        .height(4)
        .with_target(_query(f"{{{{{label}}}}}" if label else title, expression).instant())
        .reduce_options(common.ReduceDataOptions().calcs(["last"]))
        .text_mode(options.BigValueTextMode.NAME if label else options.BigValueTextMode.VALUE)
        .graph_mode(options.BigValueGraphMode.NONE)
        .thresholds(_thresholds(steps or {None: "text"}))
        .no_value("unknown")
    )


def ranking(
    title: str, unit: str, legend: str, expression: str, about: str, steps: Steps | None = None
) -> Panel:
    """A bar for each series, as it is now."""
    return (
        described(bargauge.Panel(), title, unit, about)
        .height(8)
        .with_target(_query(legend, expression).instant())
        .reduce_options(common.ReduceDataOptions().calcs(["last"]))
        .display_name(_labels_of_field(_legend_with_name(legend)))  # or a lone bar has no name
        .orientation(options.VizOrientation.HORIZONTAL)
        .display_mode(options.BarGaugeDisplayMode.BASIC)
        .thresholds(_thresholds(steps or {None: "blue"}))
    )


def described(panel: Any, title: str, unit: str, about: str) -> Any:
    if unit == "suffix: pu":
        panel.decimals(_PER_UNIT_DECIMALS)
    return panel.title(title).description(about).unit(unit).datasource(_DATASOURCE)


def _query(legend: str, expression: str, index: int = 0) -> prometheus.Dataquery:
    expression, legend = _with_name(expression, legend), _legend_with_name(legend)
    query = prometheus.Dataquery().ref_id(chr(ord("A") + index)).datasource(_DATASOURCE)
    return query.expr(_confined(expression)).legend_format(legend)


def _legend_with_name(legend: str) -> str:
    return _LEGEND_SUBJECT.sub(r"\g<0> {{name}}", legend, count=1)


def _labels_of_field(legend: str) -> str:
    return re.sub(r"\{\{(\w+)\}\}", r"${__field.labels.\1}", legend)


def _with_name(expression: str, legend: str) -> str:
    """Where the legend shows a bus, a branch or a generator, its series gain the label `name`, if it has one."""
    if not (subject := _LEGEND_SUBJECT.search(legend)):
        return expression
    kind = subject[1]
    return f"({expression}) * on ({kind}) group_left (name) phasord_{kind}_info or ignoring (name) ({expression})"


def _confined(expression: str) -> str:
    def selector(match: re.Match[str]) -> str:
        return match[1] + "{" + ",".join(filter(None, ['instance="$instance"', match[2]])) + "}"

    return _SERIES.sub(selector, expression)


def _variable(name: str, selector: str, label: str) -> dashboard.QueryVariable:
    return (
        dashboard.QueryVariable(name)
        .label(name.title())
        .datasource(_DATASOURCE)
        .query(f"label_values({selector}, {label})")
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(model.VariableSort.NATURAL_ASC)
    )


def _thresholds(steps: Steps) -> dashboard.ThresholdsConfig:
    config = dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE)
    return config.steps([model.Threshold(value, colour) for value, colour in steps.items()])
