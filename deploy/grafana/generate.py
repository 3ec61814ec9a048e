"""Writes the dashboard with Grafana's Foundation SDK: `python -m deploy.grafana.generate`."""

from pathlib import Path

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as styles
from grafana_foundation_sdk.models.dashboard import (
    DashboardCursorSync,
    DataSourceRef,
    DynamicConfigValue,
    FieldColorModeId,
    VariableOption,
    VariableRefresh,
)

from deploy.grafana.panels import ROWS, THIS_CACHE, Panel
from policies.colours import BOUND, colour_of
from policies.registry import POLICIES

OUTPUT = Path(__file__).parent / "dashboards" / "parsicache.json"
PROMETHEUS = DataSourceRef(type_val="prometheus", uid="parsicache-prometheus")


def _colour_by_policy(built: timeseries.Panel) -> None:
    """Grafana chooses for a policy with parameters or a user's own, which are not known here."""
    built.color_scheme(dashboard.FieldColor().mode(FieldColorModeId.PALETTE_CLASSIC_BY_NAME))
    legends = {name: f"({THIS_CACHE})?{name}" for name in POLICIES}
    legends |= {"belady": "Belady.*", BOUND: "lower bound.*"}
    for name, legend in legends.items():
        colour = {"mode": "fixed", "fixedColor": colour_of(name)}
        built.override_by_regexp(f"/^{legend}$/", [DynamicConfigValue("color", colour)])
    built.override_by_regexp(f"/^{THIS_CACHE}.*$/", [DynamicConfigValue("custom.lineWidth", 4)])


def _panel(panel: Panel, number: int) -> stat.Panel | timeseries.Panel:
    built: stat.Panel | timeseries.Panel
    if panel.stat:
        built = (
            stat.Panel()
            .height(5)
            .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
            .color_mode(styles.BigValueColorMode.NONE)
            .text_mode(styles.BigValueTextMode.VALUE_AND_NAME)
        )
    else:
        legend = common.VizLegendOptions().show_legend(True)
        built = timeseries.Panel().height(8).legend(legend).show_points(styles.VisibilityMode.NEVER)
        if panel.by_policy:
            _colour_by_policy(built)
    built.id(number).title(panel.title).description(panel.help).unit(panel.unit)
    built.span(panel.width).datasource(PROMETHEUS)
    for place, (name, expression) in enumerate(panel.series.items()):
        query = prometheus.Dataquery().expr(expression).legend_format(name).ref_id(chr(65 + place))
        built.with_target(query.instant() if panel.stat else query.range())
    return built


def render() -> str:
    replicas = (
        dashboard.QueryVariable("proxy")
        .label("Proxy")
        .datasource(PROMETHEUS)
        .query("label_values(parsicache_budget, proxy)")
        .refresh(VariableRefresh.ON_TIME_RANGE_CHANGED)
        .multi(True)
        .include_all(True)
        .all_value(".*")
        .current(VariableOption(selected=True, text="All", value="$__all"))
    )
    board = (
        dashboard.Dashboard("parsicache")
        .uid("parsicache")
        .time("now-10m", "now")
        .refresh("5s")
        .tooltip(DashboardCursorSync.CROSSHAIR)
        .with_variable(replicas)
    )
    number = 0
    for title, panels in ROWS.items():
        board.with_row(dashboard.Row(title).id(number := number + 1))
        for panel in panels:
            board.with_panel(_panel(panel, number := number + 1))
    return JSONEncoder(sort_keys=True, indent=1).encode(board.build()) + "\n"


if __name__ == "__main__":
    OUTPUT.write_text(render())
