import csv
import io
import json
import shutil
import socket

import httpx
import pandas as pd
import pytest

from service.web.app import listen
from service.web.pages.lab import MODELS
from tests.support.processes import eventually, serving

READ, WRITE = "read-secret-1", "write-secret-2"
PAGES = [
    "/",
    "/loops/NE02",
    "/planner",
    "/planner/sheet",
    "/quadrants",
    "/data",
    *(f"/lab/{model}" for model in MODELS),
]


@pytest.fixture(scope="module")
def client(small, analysed, tmp_path_factory):
    data = shutil.copytree(analysed, tmp_path_factory.mktemp("api") / "data")
    (data.parent / "token").write_text(WRITE + "\n")
    env = {"TROUGHWATCH_READ_TOKEN": READ, "TROUGHWATCH_WRITE_TOKEN_FILE": str(data.parent / "token")}
    with serving(small.path, data, env=env) as client:
        client.headers["Authorization"] = f"Bearer {WRITE}"
        client.data = data
        yield client


def test_routes_give_what_analyze_gives(client, small):
    expected = json.loads(small.analysis.to_json())

    def get(path):
        return client.get(f"/api/v1/{path}").raise_for_status().json()

    assert (get("ranking")["date"], get("ranking")["ranking"]) == ("2025-09-10", expected["ranking"])
    assert [row["loop"] for row in get("flags")["flags"]] == ["NE02", "SE03"]
    assert [row["loop"] for row in get("flags?date=2025-09-06")["flags"]] == ["NE02"]
    assert (get("ranking?offset=1&limit=2")["ranking"], get("ranking?limit=1")["total"]) == (
        expected["ranking"][1:3],
        16,
    )
    assert [night["usable"] for night in get("nights")["nights"]] == [night["usable"] for night in expected["nights"]]
    assert get("nights/2025-09-01")["loops"] == expected["nights"][0]["loops"]
    assert (get("loops/NE02")["finding"], len(get("loops/NE02")["nights"])) == (expected["ranking"][0], 10)
    assert get("sensors")["sensors"] == expected["sensors"]


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("ranking?date=2020-01-01", 404),
        ("ranking?date=x", 422),
        ("nights/2020-01-01", 404),
        ("loops/XX", 404),
        ("ranking?limit=0", 422),
    ],
)
def test_bad_requests_get_a_sentence(client, path, status):
    answer = client.get(f"/api/v1/{path}")
    assert (answer.status_code, type(answer.json()["detail"])) == (status, str)


@pytest.mark.parametrize(
    "table", ["ranking", "flags", "nights", "nights/2025-09-03", "loops/NE02", "sensors", "alerts"]
)
def test_every_table_comes_as_csv(client, table):
    rows = list(csv.DictReader(io.StringIO(client.get(f"/api/v1/{table}?format=csv").text)))
    assert len(rows) == client.get(f"/api/v1/{table}").json()["total"] > 0


def test_acknowledging_and_recording_and_text_stays_text(client):
    alert = client.get("/api/v1/alerts?open=true").json()["alerts"][0]
    assert client.post(f"/api/v1/alerts/{alert['id']}/acknowledge").json()["acknowledged_at"]
    assert alert["id"] not in [other["id"] for other in client.get("/api/v1/alerts?open=true").json()["alerts"]]
    assert client.post("/api/v1/alerts/999/acknowledge").status_code == 404
    note = '=HYPERLINK("x")<script>alert(1)</script>'
    assert (
        client.post("/api/v1/inspections", json={"loop": "NE02", "finding": "broken_glass", "note": note}).status_code
        == 201
    )
    listed = client.get("/api/v1/inspections").json()
    assert (listed["inspections"][0]["note"], listed["tally"]["confirmed"]) == (note, 1)
    assert next(csv.DictReader(io.StringIO(client.get("/api/v1/inspections?format=csv").text)))["note"] == f"'{note}"
    assert "&lt;script&gt;alert" in client.get("/planner").text
    for wrong in (
        {"loop": "XX"},
        {"finding": "receivers_replaced"},
        {"finding": "sensor_replaced"},
        {"span": "Z"},
        {"date": "2090-01-01"},
    ):
        assert (
            client.post("/api/v1/inspections", json={"loop": "NE02", "finding": "nothing_found"} | wrong).status_code
            == 422
        )


@pytest.mark.parametrize("model", MODELS)
def test_lab_routes(client, model):
    example = MODELS[model].example()
    answer = client.post(f"/api/v1/lab/{model}", json=example, headers={"Authorization": f"Bearer {READ}"})
    assert answer.json()["warnings"] == list(MODELS[model](**example).run().warnings)
    for wrong in ("{}", '{"absorber_c": NaN}', '{"table": {"a": [1]}}', "[" * 5000):
        assert client.post(
            f"/api/v1/lab/{model}", content=wrong, headers={"Content-Type": "application/json"}
        ).status_code in (400, 422)


def test_reading_and_writing_are_separate_rights(client):
    def status(method, path, token, **headers):
        return client.request(method, path, headers={"Authorization": token, **headers}).status_code

    assert [
        status("GET", path, "") for path in ("/", "/api/v1/ranking", "/metrics", "/docs", "/healthz", "/readyz")
    ] == [401] * 4 + [200] * 2
    assert (
        status("GET", "/metrics", "Bearer wrong")
        == status("GET", "/", "Basic !")
        == status("GET", "/", "", Cookie="troughwatch=99999999999.00")
        == 401
    )
    assert client.get("/metrics", auth=("prometheus", READ)).status_code == 200
    path = "/api/v1/alerts/1/acknowledge"
    assert [status("POST", path, f"Bearer {token}") for token in (READ, WRITE)] == [403, 200]
    assert status("POST", path, f"Bearer {WRITE}", Origin="https://other.example") == 403
    assert status("POST", path, f"Bearer {WRITE}", **{"Sec-Fetch-Site": "same-site"}) == 403
    assert (
        httpx.post(client.base_url.join("/login"), data={"token": READ, "next": "//other.example"}).headers["location"]
        == "/"
    )
    assert "secret" not in client.data.with_suffix(".log").read_text()


def test_a_connection_that_comes_before_the_server_runs_sends_without_delay():
    with (
        listen("127.0.0.1", 0) as listener,
        socket.create_connection(listener.getsockname()),
        listener.accept()[0] as ours,
    ):
        assert ours.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


def test_oversized_requests_are_refused(client):
    assert client.post("/api/v1/inspections", content=b" " * 70_000).status_code == 413
    assert (
        client.post(
            "/api/v1/inspections", content=iter([b" " * 70_000]), headers={"Content-Type": "application/json"}
        ).status_code
        == 413
    )


def test_it_does_not_start_unguarded_on_another_address_or_twice_on_one_folder(cli, small, client, tmp_path):
    assert (
        "--behind-proxy" in cli("serve", "--plant", small.path, "--data", tmp_path, "--host", "0.0.0.0", status=2).err
    )
    assert (
        "Another `troughwatch serve`"
        in cli("serve", "--plant", small.path, "--data", client.data, "--port", 0, status=2).err
    )


def test_a_loop_without_a_value_has_no_series(small, tmp_path, cli):
    cli("import", *small.files[:3], "--plant", small.path, "--data", tmp_path / "data")
    with serving(small.path, tmp_path / "data") as client:
        eventually(lambda: client.get("/api/v1/ranking").json()["date"] == "2025-09-03", "it catches up")
        metrics = client.get("/metrics").text
        assert all(client.get(path).status_code == 200 for path in [*PAGES, "/loops/NE02?date=2025-09-03"])
    assert 'troughwatch_loop_excess_loss_watts{loop="NE02"' in metrics
    assert "troughwatch_loop_mass_flow_kg_per_second{" not in metrics


def test_an_export_that_ends_at_midnight_does_not_take_over_the_morning_page(small, data, tmp_path, cli):
    evening = pd.read_parquet(small.files[2])[:600]
    evening.assign(timestamp=evening.timestamp + pd.Timedelta(days=8)).to_parquet(tmp_path / "a.parquet")
    cli("import", tmp_path / "a.parquet", "--plant", small.path, "--data", data)
    with serving(small.path, data) as client:
        eventually(lambda: client.get("/api/v1/ranking").json()["date"] == "2025-09-11", "the stub is analysed")
        assert "ends before the middle of this night, at 23:" in client.get("/?date=2025-09-11").text
        assert "Night of Wednesday, 2025-09-10" in client.get("/").text


def test_with_no_data_every_page_says_what_to_do(small, tmp_path):
    with serving(small.path, tmp_path / "data") as client:
        assert all("Upload an export" in client.get(path).text for path in PAGES[:6])
        assert client.get("/api/v1/ranking").json()["ranking"] == []
        assert client.get("/", headers={"Host": "other.example"}).status_code == 421
