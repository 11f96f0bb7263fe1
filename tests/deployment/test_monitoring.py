import json
import re
import shutil
import subprocess
import time

import httpx
import pandas as pd
import pytest
import yaml

from scripts import dashboards
from tests.support.brokers import StandIn
from tests.support.processes import ROOT, TROUGHWATCH, eventually, free_port, program, running, serving


def test_the_rules_fire_when_they_should():
    tested = subprocess.run(
        [program("promtool"), "test", "rules", ROOT / "tests/deployment/rules-test.yml"],
        capture_output=True,
        text=True,
        check=False,
    )
    assert tested.returncode == 0, tested.stdout + tested.stderr


def test_the_dashboards_are_what_their_script_writes():
    assert {path: path.read_text(encoding="utf-8") for path in ROOT.glob("dashboards/*.json")} == dashboards.texts()


def test_names_have_no_unit_rates_allow_for_slow_scrapes_and_each_title_is_translated():
    panels = dashboards.field()["panels"] + dashboards.service()["panels"]
    assert {"unit" in one["fieldConfig"]["defaults"] for one in panels if one["type"] == "table"} == {False}
    targets = [target for one in panels for target in one.get("targets", ())]
    assert {target.get("interval") for target in targets if "rate(" in target["expr"]} == {"1m"}
    assert {one["title"] for one in dashboards.field()["panels"]} <= dashboards.SPANISH.keys()


@pytest.mark.xdist_group("demo")
@pytest.mark.slow
def test_prometheus_scrapes_the_demo_plant_and_every_query_has_data(demo, tmp_path):
    prometheus, promtool = program("prometheus"), program("promtool")
    broker, port, data = (
        StandIn(tmp_path / "broker").start(),
        free_port(),
        shutil.copytree(demo.data, tmp_path / "data"),
    )
    kafka = ["--kafka", broker.address, "--topic", "demo"]
    try:
        late = pd.read_parquet(demo.files[-1]).iloc[-120:-117]  # so that the job has a night to work out again
        late.assign(timestamp=late.timestamp + pd.Timedelta("1s")).to_parquet(tmp_path / "end.parquet")
        subprocess.run([*TROUGHWATCH, "replay", tmp_path / "end.parquet", "--plant", demo.path, *kafka], check=True)
        with serving(demo.path, data, *kafka) as client:
            instance = f"127.0.0.1:{client.base_url.port}"
            config = {
                "global": {"scrape_interval": "1s"},
                "scrape_configs": [{"job_name": "troughwatch", "static_configs": [{"targets": [instance]}]}],
            }
            (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(config))
            options = [
                f"--config.file={tmp_path}/prometheus.yml",
                f"--storage.tsdb.path={tmp_path}/tsdb",
                f"--web.listen-address=127.0.0.1:{port}",
            ]
            with running([prometheus, *options], tmp_path / "prometheus.log"):
                for query in queries(
                    {"$instance": instance, "$loop": "SW08", "$subfield": "SW", "$__rate_interval": "1m"}
                ):
                    eventually(lambda query=query: answered(port, query), query)
                assert loops_of_the_map(port, instance) == [f"SW{number:02}" for number in range(1, 11)]
            checked = subprocess.run(
                [promtool, "check", "metrics"],
                input=client.get("/metrics").text,
                capture_output=True,
                text=True,
                check=False,
            )
    finally:
        broker.stop()
    assert checked.returncode == 0, checked.stdout + checked.stderr


def queries(variables):
    """Of every panel and variable, and each metric that a rule reads."""
    found = re.findall(r"troughwatch_\w+", (ROOT / "dashboards/rules.yml").read_text())
    for board in (json.loads(path.read_text(encoding="utf-8")) for path in ROOT.glob("dashboards/*.json")):
        found += [target["expr"] for panel in board["panels"] for target in panel.get("targets", ())]
        found += [
            re.sub(r"label_values\((.*), (\w+)\)", r"count by (\2) (\1)", one["query"])
            for one in board["templating"]["list"][1:]
        ]
    return sorted({re.sub(r"\$\w+", lambda name: variables[name[0]], query) for query in found})


def loops_of_the_map(port, instance):
    """Grafana escapes a variable that may have several values, as for a regular expression."""
    (target,) = next(panel for panel in dashboards.field()["panels"] if "repeat" in panel)["targets"]
    query = target["expr"].replace("$instance", instance).replace("$subfield", r"\\x53W")
    period = {"start": time.time() - 1, "end": time.time(), "step": 1}
    assert target["range"]
    answer = httpx.get(f"http://127.0.0.1:{port}/api/v1/query_range", params={"query": query} | period)
    return [series["metric"]["loop"] for series in answer.json()["data"]["result"]]


def answered(port, query):
    answer = httpx.get(f"http://127.0.0.1:{port}/api/v1/query", params={"query": query})
    return answer.status_code != 503 and answer.raise_for_status().json()["data"]["result"]
