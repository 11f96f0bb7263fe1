"""The service against asyncua's server and against node-opcua, on loopback."""

import re
import time
from datetime import UTC, datetime, timedelta

import pytest

from ingest.samples import DAY_NS, Flag
from ingest.store.store import SampleStore
from service.plant.loading import load_plant
from service.simulator.example import write_plant
from service.simulator.field import SimulatedField
from service.simulator.night import Recording
from tests.support.certificates import certificate
from tests.support.node_opcua import node_server
from tests.support.opc_server import OpcPlant
from tests.support.processes import eventually, free_port, serving, stored, troubles

TAG = "NW02_TA"
pytestmark = pytest.mark.slow


@pytest.mark.parametrize("secured", [False, True])
def test_opc_ua_resumes_after_a_restart_and_refills_the_gap(small, tmp_path, secured):
    """Open, it is browsed; secured, the node ids are given."""
    data, start = tmp_path / "data", datetime.now(UTC).replace(microsecond=0) - timedelta(minutes=30)
    keys = (certificate(tmp_path, "client"), certificate(tmp_path, "localhost")) if secured else None
    server, env, options = OpcPlant(free_port(), small.plant.tags[1:], keys), {}, []
    if secured:
        env = {
            "USERNAME": "plant",
            "PASSWORD": "hunter2-secret",
            "CERTIFICATE_FILE": keys[0][0],
            "KEY_FILE": keys[0][1],
            "SERVER_CERTIFICATE_FILE": keys[1][0],
        }
        options = ["--opcua-node", "ns=2;s=Field.{tag}"]

    def write(number):
        server.write(TAG, 100.0 + number, start + timedelta(minutes=10 * number))

    def values():
        return [
            (time_s - start.timestamp(), value) for tag, time_s, value in stored(data) if tag == TAG and value >= 100
        ]

    with serving(
        small.path,
        data,
        "--opcua",
        server.url,
        *options,
        env={f"TROUGHWATCH_OPCUA_{k}": str(v) for k, v in env.items()},
    ) as client:
        with server.up(start):
            eventually(
                lambda: "86 of 87 subscribed; missing: NW01_TA" in client.get("/readyz").text,
                "it names the missing tag",
            )
            write(0)
            eventually(values, "the first value is stored")
        eventually(lambda: client.get("/readyz").status_code == 503, "/readyz tells of the outage")
        with server.up(start, missed=lambda: (write(1), write(2))):
            eventually(lambda: len(values()) == 3, "the gap is refilled")
            write(3)
            eventually(lambda: len(values()) == 4, "live data resumes")
    assert values() == [(600 * number, 100 + number) for number in range(4)]
    assert "hunter2" not in (tmp_path / "data.log").read_text()


def held(data):
    """Our tag's values, and None for the mark of an outage."""
    series = SampleStore(data / "samples").read(time.time_ns() - DAY_NS, time.time_ns() + DAY_NS, [TAG]).get(TAG)
    return [None if f == Flag.OUTAGE else v for v, f in zip(series.value, series.flag, strict=True)] if series else []


def says(client, text, ready):
    return eventually(lambda: text in (r := client.get("/readyz")).text and r.is_success == ready, f"it says {text}")


def test_a_servers_limits_are_kept_and_all_tags_come_back_after_a_cut(tmp_path):
    plant = write_plant(SimulatedField(1), Recording(), tmp_path)
    limits = {"maxMonitoredItems": 1000, "operationLimits": {"maxMonitoredItemsPerCall": 100}}
    with (
        node_server(tmp_path, load_plant(plant).tags, capabilities=limits) as server,
        serving(plant, tmp_path / "data", "--opcua", server.url) as client,
    ):
        says(client, "767 of 767 subscribed", ready=True)
        eventually(lambda: len({tag for tag, *_ in stored(tmp_path / "data")}) == 767, "every tag is stored")
        with server.cut():
            says(client, "no working connection", ready=False)
        says(client, "233 of 767 subscribed", ready=False)
        says(client, "767 of 767 subscribed", ready=True)


def test_a_tag_that_appears_later_is_picked_up_and_refilled(small, tmp_path):
    with (
        node_server(tmp_path, set(small.plant.tags) - {TAG}, history=True) as server,
        serving(small.path, tmp_path / "data", "--opcua", server.url) as client,
    ):
        eventually(lambda: f"missing: {TAG}" in troubles(client), "it tells of the tag")
        server.do("add", TAG)
        server.do("write", TAG, 101)
        client.get("/metrics")  # so that the two stamps differ
        server.do("write", TAG, 102)
        eventually(lambda: {101, 102} <= set(held(tmp_path / "data")), "both values are stored")
        eventually(lambda: TAG not in troubles(client), "the trouble ends")


@pytest.mark.parametrize(("history", "expected"), [(True, [50, 101, 102]), (False, [50, None, 102])])
def test_a_cut_is_refilled_by_a_fast_clock_or_else_stored_as_an_outage(small, tmp_path, history, expected):
    with (
        node_server(tmp_path, small.plant.tags, history=history, ahead_s=600) as server,
        serving(small.path, tmp_path / "data", "--opcua", server.url) as client,
    ):
        eventually(lambda: 50 in held(tmp_path / "data"), "the first value is stored")
        assert "clock is 10 minutes ahead" in troubles(client)
        with server.cut():
            server.do("write", TAG, 101)
            says(client, "no working connection", ready=False)
            server.do("write", TAG, 102)
        eventually(lambda: 102 in held(tmp_path / "data"), "it resumes")
        assert held(tmp_path / "data")[-3:] == expected
        assert ("the server has no history" in troubles(client)) != history


def test_a_clock_two_hours_fast_is_not_ready(small, tmp_path):
    with (
        node_server(tmp_path, small.plant.tags, ahead_s=7200) as server,
        serving(small.path, tmp_path / "data", "--opcua", server.url) as client,
    ):
        says(client, "clock is 120 minutes ahead", ready=False)


def test_the_first_secure_connection_says_what_to_trust_where(small, tmp_path, cli):
    with node_server(tmp_path, small.plant.tags, secured=True) as server:
        with serving(small.path, tmp_path / "data", "--opcua", server.url) as client:
            says(client, "troughwatch certificate", ready=False)
        printed = cli("certificate", tmp_path / "keys", "--opcua", server.url).out
        env = dict(re.findall(r"(TROUGHWATCH_\w+)=(\S+)", printed))
        with serving(small.path, tmp_path / "data", "--opcua", server.url, env=env) as client:
            says(client, "does not trust our certificate", ready=False)
            (rejected,) = (tmp_path / "pki" / "rejected").iterdir()
            rejected.rename(tmp_path / "pki" / "trusted" / "certs" / rejected.name)
            says(client, "87 of 87 subscribed", ready=True)


@pytest.mark.parametrize(
    ("mishap", "pattern"), [("zero time", "nsu=urn:plant"), ("dead node", "ns=2"), ("empty history", "ns=2")]
)
def test_what_a_server_does_not_say_is_noticed(small, tmp_path, mishap, pattern):
    data, start, other = tmp_path / "data", datetime.now(UTC) - timedelta(minutes=30), "NW03_TA"
    server = OpcPlant(free_port(), small.plant.tags, None)
    with serving(small.path, data, "--opcua", server.url, "--opcua-node", pattern + ";s=Field.{tag}") as client:
        with server.up(start):
            eventually(lambda: "87 of 87" in client.get("/readyz").text, "all are subscribed")
            server.write(TAG, 100.0, start)
            eventually(lambda: 100 in held(data), "a value is stored")
            if mishap == "zero time":
                server.write_without_source_time(TAG, 101.0)
                eventually(lambda: 101 in held(data), "it is stored at the server's time")
            if mishap == "dead node":
                server.remove(other)
                eventually(lambda: f"{other} (BadNodeIdUnknown)" in troubles(client), "the node is named")
        if mishap == "empty history":
            with server.up(start):
                eventually(lambda: "are missing" in troubles(client), "the gap is reported")
            assert held(data)[-2:] == [100, None]
