import base64
import json
import re
import subprocess
import sys
from pathlib import Path

import httpx
import pytest
import yaml

from tests.support.brokers import Broker
from tests.support.kubernetes import api_server
from tests.support.processes import ROOT, eventually, free_port, program, running

FULL = ["--values", Path(__file__).with_name("full-values.yaml")]
PLANT = ["--set-file", f"plant={ROOT}/tests/service/format-2/plant.toml"]


def run(name, *arguments, status=0):
    done = subprocess.run([program(name), *map(str, arguments)], capture_output=True, text=True, cwd=ROOT, check=False)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout if status == 0 else done.stderr


def rendered(*options):
    return {
        (one["kind"], one["metadata"]["name"]): one
        for one in yaml.safe_load_all(run("helm", "template", "troughwatch", "helm", *PLANT, *options))
    }


@pytest.mark.parametrize("options", [[], FULL])
def test_the_chart_lints_and_its_manifests_are_valid(options, tmp_path):
    run("helm", "lint", "--strict", "helm", *PLANT, *options)
    manifests = rendered(*options)
    (tmp_path / "all.yaml").write_text(
        yaml.safe_dump_all(one for one in manifests.values() if "coreos" not in one["apiVersion"])
    )
    run("kubernetes-validate", "--strict", tmp_path / "all.yaml")
    assert manifests["StatefulSet", "troughwatch"]["spec"]["replicas"] == 1
    assert manifests["PersistentVolumeClaim", "troughwatch"]["metadata"]["annotations"] == {
        "helm.sh/resource-policy": "keep"
    }


def test_the_monitoring_manifests_carry_the_rules_and_dashboards():
    """No schema for these kinds is at hand, so their content is checked here."""
    manifests = rendered(*FULL)
    assert manifests["PrometheusRule", "troughwatch"]["spec"] == yaml.safe_load(
        (ROOT / "dashboards/rules.yml").read_text()
    )
    assert manifests["ConfigMap", "troughwatch-dashboards"]["data"] == {
        p.name: p.read_text() for p in ROOT.glob("dashboards/*.json")
    }
    monitor, service = manifests["ServiceMonitor", "troughwatch"]["spec"], manifests["Service", "troughwatch"]
    assert monitor["selector"]["matchLabels"].items() <= service["metadata"]["labels"].items()
    assert monitor["endpoints"][0]["port"] == service["spec"]["ports"][0]["name"]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("replicas=2", "replicas"),
        ("credentialsSecret=", "behindProxy"),
        ("kafka.topic=a", "Set both"),
        ("behindProxy=true", "networkPolicy.proxy"),
    ],
)
def test_wrong_values_are_refused(setting, message):
    assert message in run("helm", "template", "helm", *PLANT, "--set", setting, status=1)


def test_behind_a_proxy_only_it_and_prometheus_may_connect_and_the_scrape_has_its_token():
    manifests = rendered(*FULL)
    (rule,) = manifests["NetworkPolicy", "troughwatch"]["spec"]["ingress"]
    assert [next(iter(peer)) for peer in rule["from"]] == ["podSelector", "namespaceSelector"]
    sent = manifests["ServiceMonitor", "troughwatch"]["spec"]["endpoints"][0]["authorization"]["credentials"]
    (container,) = manifests["StatefulSet", "troughwatch"]["spec"]["template"]["spec"]["containers"]
    assert {"name": "TROUGHWATCH_READ_TOKEN", "valueFrom": {"secretKeyRef": sent}} in container["env"]
    without_tokens = rendered(*FULL, "--set", "credentialsSecret=")["ServiceMonitor", "troughwatch"]
    assert "authorization" not in without_tokens["spec"]["endpoints"][0]
    closed = ("--set", "networkPolicy.prometheus=null")
    assert "networkPolicy.prometheus" in run("helm", "template", "helm", *PLANT, *FULL, *closed, status=1)


def test_the_plant_files_tables_lie_beside_it_and_a_changed_one_restarts_the_pod(tmp_path):
    (tmp_path / "tags.xlsx").write_bytes(content := bytes(range(256)))
    manifests = rendered("--set-file", rf"files.tags\.xlsx={tmp_path}/tags.xlsx")
    assert base64.b64decode(manifests["ConfigMap", "troughwatch"]["binaryData"]["tags.xlsx"]) == content
    pods = [one["StatefulSet", "troughwatch"]["spec"]["template"] for one in (manifests, rendered())]
    assert pods[0]["metadata"]["annotations"] != pods[1]["metadata"]["annotations"]


def test_the_chart_demands_the_plant_file():
    assert "--set-file plant=" in run("helm", "template", "helm", status=1)


@pytest.mark.slow
def test_it_installs_and_upgrades_on_a_real_api_server(small, tmp_path):
    with api_server(tmp_path) as (client, config):
        labels, ours = {"pod-security.kubernetes.io/enforce": "restricted"}, "/api/v1/namespaces/plant"
        client.post("/api/v1/namespaces", json={"metadata": {"name": "plant", "labels": labels}}).raise_for_status()
        release = ("troughwatch", "helm", "--kubeconfig", config, "--namespace", "plant")
        run("helm", "install", *release, *PLANT)
        claim = client.get(f"{ours}/persistentvolumeclaims/troughwatch").json()["metadata"]["uid"]
        assert "--set-file plant=" in run("helm", "upgrade", *release, "--set", "image.tag=next", status=1)
        run(
            "helm",
            "upgrade",
            *release,
            "--set-file",
            f"plant={small.path}",
            "--set",
            "pi.url=https://pi.example/piwebapi",
        )
        assert client.get(f"{ours}/configmaps/troughwatch").json()["data"]["plant.toml"] == small.path.read_text(
            encoding="utf-8"
        )
        assert client.get(f"{ours}/persistentvolumeclaims/troughwatch").json()["metadata"]["uid"] == claim
        pod = client.get("/apis/apps/v1/namespaces/plant/statefulsets/troughwatch").json()["spec"]["template"]["spec"]
        admitted = client.post(f"{ours}/pods", json={"metadata": {"name": "troughwatch-0"}, "spec": pod})
        assert admitted.status_code == 201, admitted.text


def test_the_dockerfile_lints():
    assert run("hadolint", "Dockerfile") == ""


@pytest.mark.slow
def test_the_containers_command_line_answers_its_probes(small, tmp_path):
    """Paths move under a folder of the test's, and the address to loopback; all else is as rendered."""
    broker, port, dockerfile = Broker(tmp_path / "broker").start(), free_port(), (ROOT / "Dockerfile").read_text()
    try:
        manifests = rendered(
            "--set-file", f"plant={small.path}", "--set", f"kafka.servers={broker.address},kafka.topic=probe"
        )
        (container,) = manifests["StatefulSet", "troughwatch"]["spec"]["template"]["spec"]["containers"]
        mounts = {mount["name"]: tmp_path / mount["mountPath"][1:] for mount in container["volumeMounts"]}
        for folder in mounts.values():
            folder.mkdir(parents=True)
        for name, text in manifests["ConfigMap", "troughwatch"]["data"].items():
            (mounts["plant"] / name).write_text(text, encoding="utf-8")
        env = dict(re.findall(r"^ +(\w+)=(\S+)", dockerfile, re.MULTILINE)) | {
            one["name"]: one["value"] for one in container["env"]
        }
        env = {name: f"{tmp_path}{value}" for name, value in env.items()} | {
            "TROUGHWATCH_READ_TOKEN": "from-the-secret"
        }
        assert f"--port={container['ports'][0]['containerPort']}" in container["args"]
        (entry,) = json.loads(re.search(r"ENTRYPOINT (.*)", dockerfile)[1])
        arguments = [
            argument.replace("0.0.0.0", "127.0.0.1").replace("=8000", f"={port}") for argument in container["args"]
        ]
        subprocess.run(
            [
                sys.executable,
                "-m",
                "service",
                "replay",
                small.files[0],
                "--plant",
                small.path,
                "--kafka",
                broker.address,
                "--topic",
                "probe",
            ],
            check=True,
        )
        with running([program(entry), *arguments], tmp_path / "log", env) as process:
            for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
                url = f"http://127.0.0.1:{port}{container[probe]['httpGet']['path']}"
                eventually(lambda url=url: httpx.get(url).status_code == 200, probe)
            assert httpx.get(f"http://127.0.0.1:{port}/").status_code == 401
        assert process.returncode == 0
        assert (mounts["data"] / "troughwatch.sqlite").exists()
    finally:
        broker.stop()
