"""Writes the Grafana dashboards: python scripts/dashboards.py"""

import json
from pathlib import Path
from typing import Any

Json = dict[str, Any]
FOLDER = Path(__file__).parents[1] / "dashboards"
SOURCE = {"type": "prometheus", "uid": "${datasource}"}
HERE = 'instance="$instance"'
EXCESS = f"troughwatch_loop_excess_loss_watts{{{HERE}}}"
SCRAPE_INTERVAL = "1m"  # Grafana takes 15 s unless it is told, and a rate needs two scrapes
ONE_LOOP = f'{{{HERE},loop="$loop"}}'


def panel(kind: str, title: str, size: tuple[int, int], unit: str, *queries: tuple[str, str], **more: Any) -> Json:
    over_time = kind == "timeseries"
    in_order = over_time or "repeat" in more  # Prometheus sorts the series of a range query only
    targets = [
        {"refId": "ABCD"[at], "expr": query, "legendFormat": legend, "instant": not in_order, "range": in_order}
        | {"format": "table" if kind == "table" else "time_series", "datasource": SOURCE}
        | ({"interval": SCRAPE_INTERVAL} if "$__rate_interval" in query else {})
        for at, (query, legend) in enumerate(queries)
    ]
    steps = [{"color": colour, "value": value} for value, colour in more.pop("steps", [(None, "text")])]
    colour = {"mode": "palette-classic" if over_time else "thresholds"}
    defaults = {"unit": unit, "color": colour, "thresholds": {"mode": "absolute", "steps": steps}}
    overrides = []
    if kind == "table":  # a unit for all columns would show a loop named 101 as "101 W"
        of_numbers = [{"id": "unit", "value": defaults.pop("unit")}]
        overrides = [
            {"matcher": {"id": "byType", "options": "number"}, "properties": of_numbers},
            {"matcher": {"id": "byType", "options": "string"}, "properties": [{"id": "unit", "value": "string"}]},
        ]
    return {
        "type": kind,
        "title": title,
        "datasource": SOURCE,
        "gridPos": {"w": size[0], "h": size[1]},
        "targets": targets,
        "fieldConfig": {"defaults": defaults, "overrides": overrides},
    } | more


def row(title: str) -> Json:
    return {"type": "row", "title": title, "collapsed": False, "gridPos": {"w": 24, "h": 1}}


def columns(names: dict[str, str], value: str | None) -> list[Json]:
    shown = names | ({"Value": value} if value else {})
    order = {name: at for at, name in enumerate(shown)}
    return [
        {"id": "filterFieldsByName", "options": {"include": {"names": list(shown)}}},
        {"id": "organize", "options": {"renameByName": shown, "indexByName": order}},
    ]


def variable(name: str, query: str, **more: Any) -> Json:
    return {"type": "query", "name": name, "datasource": SOURCE, "query": query, "refresh": 2, "sort": 1} | more


def dashboard(name: str, since: str, variables: list[Json], panels: list[Json]) -> Json:
    x = y = 0
    for number, one in enumerate(panels, 1):
        one["id"], one["gridPos"] = number, one["gridPos"] | {"x": x, "y": y}
        x = (x + one["gridPos"]["w"]) % 24
        y += 0 if x else one["gridPos"]["h"]
    source = {"type": "datasource", "name": "datasource", "label": "Data source", "query": "prometheus"}
    instance = variable("instance", "label_values(troughwatch_ready_boolean, instance)")
    return {
        "uid": f"troughwatch-{name}",
        "title": f"troughwatch: {name}",
        "tags": ["troughwatch"],
        "schemaVersion": 39,
        "refresh": "5m",
        "time": {"from": f"now-{since}", "to": "now"},
        "templating": {"list": [source, instance, *variables]},
        "panels": panels,
    }


def account() -> list[Json]:
    def series(title: str, unit: str, metric: str, label: str) -> Json:
        return panel("timeseries", title, (12, 7), unit, (f"troughwatch_{metric}{{{HERE}}}", f"{{{{{label}}}}}"))

    return [
        row("Heat account"),
        series("Heat of the last day (MWh)", "none", "field_day_heat_mwh", "part"),
        series("Heat of this month (MWh)", "none", "field_month_heat_mwh", "part"),
        series("Loss by night, for a metre of receiver", "suffix: W/m", "night_loss_watts_per_meter", "subfield"),
        series("Usable share of more light", "percentunit", "usable_share_ratio", "period"),
    ]


def field() -> Json:
    verdicts = f'troughwatch_loop_verdict_info{{{HERE},verdict=~"vacuum_loss|watch"}}'
    flagged = f"{EXCESS} * on (instance, loop) group_left (verdict, span) {verdicts}"
    excess, u95 = (f"troughwatch_loop_excess_loss{part}_watts{ONE_LOOP}" for part in ("", "_u95"))
    panels = [
        panel(
            "table",
            "Ranking of the flagged loops",
            (14, 10),
            "watt",
            (f"sort_desc({flagged})", ""),
            transformations=columns({"loop": "Loop", "verdict": "Verdict", "span": "Span"}, "Excess loss"),
        ),
        panel(
            "table",
            "Sensor faults",
            (10, 10),
            "none",
            (f"troughwatch_sensor_fault_info{{{HERE}}}", ""),
            transformations=columns({"tag": "Tag", "loop": "Loop", "fault": "Fault"}, None),
        ),
        panel(
            "timeseries",
            "$loop: excess loss and its 95% interval",
            (8, 8),
            "watt",
            (excess, "excess"),
            (f"{excess} + {u95}", "upper"),
            (f"{excess} - {u95}", "lower"),
        ),
        panel(
            "timeseries",
            "$loop: mass flow",
            (8, 8),
            "suffix: kg/s",
            (f"troughwatch_loop_mass_flow_kg_per_second{ONE_LOOP}", "flow"),
        ),
        panel(
            "timeseries",
            "A sound loop at 200 °C",
            (8, 8),
            "watt",
            (f"troughwatch_sound_loop_loss_watts{{{HERE}}}", "{{subfield}}"),
        ),
        panel(
            "timeseries",
            "Hydrogen: loss at 350 °C over the receiver model's, from hours out of focus",
            (12, 7),
            "none",
            (f"troughwatch_span_hot_loss_ratio{{{HERE}}}", "{{span}}"),
        ),
        panel(
            "timeseries",
            "Hydrogen: spans",
            (12, 7),
            "none",
            (f"troughwatch_hot_spans{{{HERE}}}", "{{finding}}"),
        ),
        panel(
            "timeseries",
            "By day: heat lost in this month (MWh)",
            (12, 7),
            "none",
            (f"troughwatch_month_lost_heat_mwh{{{HERE}}}", "{{cause}}"),
        ),
        panel(
            "timeseries",
            "By day: faulty collectors",
            (12, 7),
            "none",
            (f"troughwatch_faulty_collectors{{{HERE}}}", "{{finding}}"),
        ),
        panel(
            "stat",
            "Map of $subfield: excess loss of the flagged loops",
            (24, 7),
            "watt",
            (
                f"(max by (loop) ({flagged}) or max by (loop) (0 * {EXCESS})) "
                f'and on (loop) {EXCESS[:-1]},subfield=~"$subfield"}}',
                "{{loop}}",
            ),
            steps=[(None, "transparent"), (1, "#fdbe85"), (1500, "#f07f2e"), (5000, "#a63603")],
            options={"colorMode": "background_solid", "graphMode": "none", "textMode": "value_and_name"},
            timeFrom="10m",
            hideTimeOverride=True,
            repeat="subfield",
            repeatDirection="h",
            maxPerRow=2,
        ),
        *account(),
    ]
    subfields = variable(
        "subfield",
        f"label_values({EXCESS}, subfield)",
        multi=True,
        includeAll=True,
        current={"text": "All", "value": "$__all"},
    )
    return dashboard("field", "30d", [subfields, variable("loop", f"label_values({EXCESS}, loop)")], panels)


def service() -> Json:
    def metric(name: str) -> str:
        return f"troughwatch_{name}{{{HERE}}}"

    panels = [
        panel(
            "stat",
            "Age of the newest sample",
            (6, 4),
            "s",
            (metric("last_sample_age_seconds"), ""),
            steps=[(None, "text"), (3600, "orange")],
        ),
        panel(
            "stat",
            "Age of the last usable night",
            (6, 4),
            "s",
            (metric("last_usable_night_age_seconds"), ""),
            steps=[(None, "text"), (7 * 86400, "orange")],
        ),
        panel(
            "stat",
            "Working (1) or not (0)",
            (6, 4),
            "none",
            (metric("ready_boolean"), "{{part}}"),
            steps=[(None, "orange"), (1, "text")],
        ),
        panel(
            "stat",
            "Alerts",
            (6, 4),
            "none",
            (metric("open_alerts"), "open"),
            (metric("undelivered_alerts"), "undelivered"),
        ),
        panel(
            "timeseries",
            "Samples stored",
            (12, 8),
            "suffix: /s",
            (f"rate({metric('stored_samples_total')}[$__rate_interval])", "{{source}}"),
        ),
        panel(
            "timeseries",
            "Dropped, by cause",
            (12, 8),
            "suffix: /s",
            (f"rate({metric('dropped_samples_total')}[$__rate_interval])", "{{source}} {{cause}}"),
        ),
        panel("timeseries", "Kafka lag", (12, 8), "suffix: messages", (metric("consumer_lag_messages"), "lag")),
        panel("timeseries", "Time of the nightly job", (12, 8), "s", (metric("job_duration_seconds"), "last run")),
        panel("timeseries", "Troubles, by kind", (8, 8), "none", (metric("troubles"), "{{kind}}")),
        panel("timeseries", "Losses of samples, by kind", (8, 8), "none", (metric("losses_total"), "{{kind}}")),
        panel("timeseries", "Free disk", (8, 8), "bytes", (metric("disk_free_bytes"), "data folder")),
    ]
    return dashboard("service", "2d", [], panels)


SPANISH = {
    "troughwatch-field": "troughwatch-field-es",
    "troughwatch: field": "troughwatch: campo",
    "Data source": "Fuente de datos",
    "Ranking of the flagged loops": "Clasificación de los lazos señalados",
    "Loop": "Lazo",
    "Verdict": "Veredicto",
    "Span": "Tramo",
    "Excess loss": "Pérdida en exceso",
    "Sensor faults": "Fallos de sensores",
    "Tag": "Señal",
    "Fault": "Fallo",
    "$loop: excess loss and its 95% interval": "$loop: pérdida en exceso y su intervalo del 95%",
    "excess": "exceso",
    "upper": "superior",
    "lower": "inferior",
    "$loop: mass flow": "$loop: caudal másico",
    "flow": "caudal",
    "A sound loop at 200 °C": "Un lazo sano a 200 °C",
    "Hydrogen: loss at 350 °C over the receiver model's, from hours out of focus": (
        "Hidrógeno: pérdida a 350 °C sobre la del modelo del receptor, en horas desenfocadas"
    ),
    "Hydrogen: spans": "Hidrógeno: tramos",
    "By day: heat lost in this month (MWh)": "De día: calor perdido este mes (MWh)",
    "By day: faulty collectors": "De día: colectores con fallo",
    "Map of $subfield: excess loss of the flagged loops": "Mapa de $subfield: pérdida en exceso de los lazos señalados",
    "Heat account": "Balance de calor",
    "Heat of the last day (MWh)": "Calor del último día (MWh)",
    "Heat of this month (MWh)": "Calor de este mes (MWh)",
    "Loss by night, for a metre of receiver": "Pérdida nocturna, por metro de receptor",
    "Usable share of more light": "Fracción aprovechable de más luz",
}


def in_spanish(part: Any) -> Any:
    if isinstance(part, dict):
        return {key: in_spanish(value) for key, value in part.items()}
    if isinstance(part, list):
        return list(map(in_spanish, part))
    return SPANISH.get(part, part)


def texts() -> dict[Path, str]:
    return {
        FOLDER / f"{made['uid']}.json": json.dumps(made, indent=1, ensure_ascii=False) + "\n"
        for made in (field(), in_spanish(field()), service())
    }


if __name__ == "__main__":
    for path, text in texts().items():
        path.write_text(text, encoding="utf-8")
